"""The damped rule: nodes take nearly full steps, and the model z moves only part of the way.

It is consensus ADMM with a penalty for each feature; docs/methods.md derives it. With v the sum of
all pushes, and `pull` t times the mean of the nodes' own models after their sweeps,

    z = argmin g(z) + t z^2/2 - (pull + v) z,    t = sqrt(1 + c H),    sigma' = holders / t.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, Vector, narrowed
from ...base.codes import as_codes
from ...base.threads import Backlog
from ...objective.regulariser import Regulariser
from ..core.feature_map import MIN_WIDE, loops
from ..core.nodes import Script
from ..dual.exchange import Exchange
from ..messages import Configure, Push, Resync
from .blocks import Blocks
from .certificate import Review, certify, certify_start
from .exchanged_features import ExchangedFeatures
from .news_filter import NewsFilter
from .over_relaxation import OverRelaxation
from .stiffness import Stiffness
from .tuner import Moves, Tuner

# A shorter push is added sooner than another thread could be woken for it.
_MIN_LONG_PUSH = 50_000
# In non-zeros and entries, which take about ten seconds. A job that is cut off loses no more.
_MAX_UNCERTIFIED_WORK = 1e9


class DampedVector(Exchange):
    """For synchronous rounds. Its vectors cover only the features that travel."""

    gap_falls_steadily = False
    _sigma: Array
    _round_total: Floats

    def __init__(
        self, exchanged: ExchangedFeatures, squares: Floats, most: float = math.inf
    ) -> None:
        """`squares` and `most` are for `Stiffness`."""
        super().__init__(exchanged.features, exchanged.whole.run.problem.cost)
        run, features = self.run, self.features
        self._exchanged, self._regulariser = exchanged, exchanged.regulariser
        self._blocks = Blocks(self._regulariser, features.width, run.team)
        self._holders = np.maximum(exchanged.holders, 1)
        self._stiffness = Stiffness(run.problem, self._holders, squares, most)
        self.tuner = Tuner(run, features.is_compact)
        self._start = run.w if run.ahead is None else run.ahead
        self.v, self._z = np.zeros(features.width), exchanged.of(self._start).copy()
        self._z[exchanged.holders == 0] = 0.0
        self._coupling_part, self._swept, self._relaxation = 0.0, 0.0, OverRelaxation(self._z)
        self._moves: Moves | None = None
        self._common = [np.empty(0, np.uint32)] * len(self.shards)
        if self.tuner.goes_by_moves:
            self._moves = Moves(self._blocks, self._z, self._stiffness.common)
            self._common = features.places_of(self._stiffness.common)
        self._additions = Backlog(run.team)
        self._is_new, self._reviewed, self._rho = True, math.inf, 1.0
        self._review = Review()
        self.is_narrow = features.width >= MIN_WIDE and run.problem.tolerates_float32
        self._filter: NewsFilter | None = None
        self._may_filter = features.is_compact and tuning.LEAVE_OUT > 0
        if self._may_filter:
            sent = sum(map(exchanged.whole.size_of, range(len(self.shards))))
            swept = max(1, *(shard.n_nonzeros for shard in self.shards))
            self.least_passes_between_certificates = min(
                tuning.CERTIFICATE_COST * sent / swept, _MAX_UNCERTIFIED_WORK / (swept + sent)
            )
        self._t, self._pull = np.empty(features.width), np.empty(features.width)
        self._set_damping(self.tuner.c)

    @property
    def w(self) -> Floats:
        return self._z

    def live_weights(self) -> Floats:
        """The nodes' own are those of the best certificate."""
        return self._exchanged.joined(self._z, self.run.w.copy())

    def news_for_all(self) -> list[Vector]:
        self._retune_if_wanted()
        news = self._filter and self._filter.for_all(self._z)
        return news or super().news_for_all()

    def _options_for(self, node: int) -> dict[str, Any]:
        """A new c rides with the order."""
        if node in self._unconfigured:
            self._unconfigured.remove(node)
            sigma = self.features.restrict(node, self._sigma)
            setup = Configure(
                1.0, sigma, True, damped=True, scale=self._scale, common=self._common[node]
            )
            self.run.nodes.tell(node, setup)
        leave_out = tuning.LEAVE_OUT if self._filter else 0.0
        return {"narrow": self.is_narrow, "leave_out": leave_out, "review": self._review.asks(node)}

    def apply(self, node: int, push: Push, step: float, staleness: int = 0) -> None:
        add = partial(self.features.add_to, self._round_total, node, push.delta_v, step)
        self._additions.add(add, is_long=len(push.delta_v.values) >= _MIN_LONG_PUSH)
        self._swept += self._share_swept(push)
        self._count(node, push, step, staleness)

    def end_cycle(self) -> None:
        """A node's own model is z + sigma' delta_v. After part of a sweep it moves part way."""
        self._additions.finish()
        vectors = self._round_total, self._t, self._pull, self.v, self._z
        share = self._swept / len(self.shards)
        self._rho = self._relaxation.rho if self._filter and share == 1 else 1.0
        self._blocks.step(share, self._rho, *vectors)
        self._relaxation.note(self._z, self._t)
        self._swept = 0.0
        self._changes.forget()
        self._balance()

    def is_blowing_up(self) -> bool:
        estimate = self.cost * float(np.nansum(self.gap_estimates)) + self._coupling_part
        return self.tuner.is_blowing_up(self.run.problem.lambda_ * estimate)

    def gap_estimate(self) -> float:
        return super().gap_estimate() + self._coupling_part / self.cost

    def likely_primal(self, gap: float) -> float:
        return min(self.run.primal, self._reviewed)

    def review(self) -> None:
        if self.run.nodes.is_compact:
            self._review = Review(node for node, it in enumerate(self.shards) if it.n_samples)

    def certify(self) -> Script[float]:
        run = self.run
        run.nodes.generation += 1
        if run.patience.is_stalling or self.tuner.back_offs:
            self.is_narrow, self._may_filter, self._filter = False, False, None
        self._review, self._round_total = Review(), np.empty(0)  # The shares need the room.
        if self._is_new:
            gap, v = yield from certify_start(self._exchanged, self._rounded(self._start))
        else:
            resyncs = [Resync(share, self._keeps_v) for share in self.accepted]
            gap, v = yield from certify(self._exchanged, resyncs, *self._model_to_certify())
        self._is_new, self.v = False, self.v if v is None else v
        self._round_total = np.zeros(len(self.v))
        if run.problem.penalty.strong_convexity:
            self.tuner.watch(gap)
        return gap

    @property
    def _keeps_v(self) -> bool:
        """May a certificate send only the v of the balanced alpha, which an intercept needs?

        The private weights then come from that too, which at a kink costs P at first order. And
        only a fresh v repairs what rounding has done to it, which may be why a run is stuck.
        """
        run = self.run
        is_harmless = not (run.problem.loss.has_kink or run.patience.is_stuck)
        return self._filter is not None and run.problem.has_intercept and is_harmless

    def _model_to_certify(self) -> tuple[list[Vector], Floats]:
        """With the news of it. Filtered news would not keep weights at 0, or within bounds."""
        copies = self.features.copies
        may_filter = self.run.problem.penalty.is_ridge and not copies.apart
        if may_filter and self._filter and (news := self._filter.for_all(self._z)):
            return news, copies.told
        return copies.news_for_all(z := self._rounded(self._z, self._regulariser)), z

    def _rounded(self, w: Floats, regulariser: Regulariser | None = None) -> Floats:
        regulariser = regulariser or self.run.problem.regulariser
        return rounded if self.is_narrow and regulariser.allows(rounded := narrowed(w)) else w

    def _count(self, node: int, push: Push, step: float, staleness: int) -> None:
        super()._count(node, push, step, staleness)
        if self._moves:
            self._moves.note(push)
        if (total := self._review.total_with(node, push.objective)) is not None:
            self._reviewed = self.run.problem.lambda_ * (total + self._regulariser.value(self._z))

    def _retune_if_wanted(self) -> None:
        if self.tuner.wants_change:
            self._set_damping(self.tuner.change())

    def _set_damping(self, c: float) -> None:
        """`_pull` serves as room for sigma', since a wide model has none to spare."""
        self.run.damping, self._filter = c, None
        t = self._stiffness.damping(c, self.tuner.boost, out=self._t)
        sigma = np.divide(self._holders, t, self._pull)
        self._sigma, self._scale = as_codes(sigma) if self._may_filter else (sigma, 0.0)
        if self._scale:
            self._filter = NewsFilter(self.features, self._sigma)
            np.divide(self._holders, loops().decoded(self._sigma, self._scale, out=t), t)
        else:
            self._sigma = (narrowed(sigma) if self.is_narrow else sigma).copy()
        np.multiply(t, self._z, self._pull)
        self._unconfigured = set(range(len(self.shards)))

    @staticmethod
    def _share_swept(push: Push) -> float:
        return min(push.steps / push.sweep_length, 1.0) if push.sweep_length else 1.0

    @property
    def _balance_of_moves(self) -> float:
        return tuning.BALANCE_OF_MOVES

    def _balance(self) -> None:
        # Certificates correct an outsize column's error, so it counts less.
        at, v = self._stiffness.outsize, self.v
        exact = v[at]
        slope = self._pull[at] + exact - self._t[at] * self._rho**-2 * self._z[at]
        v[at] = slope + (exact - slope) / np.sqrt(self._stiffness.excess)
        self._coupling_part = self._blocks.mismatch(self._z, v)
        v[at] = exact
        if self._moves:
            whole, common = self._moves.take(self._z, self._t)
            self.tuner.balance(*whole, self._balance_of_moves)
            self.tuner.balance_common(whole, common)
        else:
            self.tuner.balance(self.cost * super().gap_estimate(), self._coupling_part)
