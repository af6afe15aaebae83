"""The script of proximal SDCA, whose one node does all but the certificates.

A round is many sweeps over a working set. Its certificate shows which other features should join.
"""

from __future__ import annotations

import math

from ... import tuning
from ..core.bounds import ask_shares
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..messages import Resync, Solution, SolveAlone
from .by_rows import certify_on_rows

# A run that gets nowhere ends only after dozens of certificates.
_MAX_SWEEPS = 128
# A round's certificate and working set cost about this many.
_SWEEPS_TO_PAY = 4


def solve_alone(features: FeatureMap, most_steps: int) -> Script[None]:
    """`most_steps` keeps a round short, because nothing can stop the node within one."""
    run, rows = features.run, features.total_rows
    most = min(max(most_steps // rows, _SWEEPS_TO_PAY), _MAX_SWEEPS)
    w, sweeps = run.w if run.ahead is None else run.ahead, tuning.FIRST_ROUND_OF_SWEEPS
    run.ahead, enough = None, math.inf
    while True:
        run.nodes.generation += 1
        shares, v = yield from ask_shares(features, lambda _: Resync(0.0))
        yield from certify_on_rows(features, shares, v, w)
        if run.must_stop:
            return
        done = tuning.CHECK_MARGIN * run.config.tol * run.primal
        # The node's estimate may be too low, so each round asks for more than the last did.
        enough = min(max(done, tuning.GAP_LEFT_BY_ROUND * (run.primal - run.dual)), enough / 2)
        if run.config.local_steps:
            sweeps = math.ceil(run.config.local_steps / rows)
        run.nodes.send(0, SolveAlone(sweeps, enough / run.problem.lambda_))
        _, found = yield from run.nodes.receive(Solution)
        w, sweeps = features.total([found.weights]), min(tuning.GROWTH_OF_ROUNDS * sweeps, most)
        run.epochs += found.steps / rows
        run.end_round()
