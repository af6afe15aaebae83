"""Where a Newton step leads when each row has one score."""

from __future__ import annotations

import math

import numpy as np

from ... import tuning
from ...base.arrays import Floats
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..primal.objective import Point, PrimalObjective
from .cold_start import first_stretch, first_weights
from .control import Damping
from .hessians import DenseHessian, RemoteHessian
from .on_rows import take_steps
from .quadratic_model import model_for

_LEAST_DAMPING = 1e-13
# A sample can miss what a few rows decide, so a run that drags on, or backtracks, takes all rows.
_MAX_SAMPLED_HESSIANS = 6
# A fresh Hessian that costs less than this is quicker than updating and trying the last one.
_NEGLIGIBLE_PASSES = 0.1
# A smaller sample would save less time than its roughness costs.
_SAMPLE_PASSES, _LEAST_SAMPLE = 0.05, 4000


def run_newton(features: FeatureMap, hessian_passes: float | None) -> Script[None]:
    """`hessian_passes` is what a dense Hessian costs, or None for conjugate gradients.

    A penalty that is not quadratic needs a dense Hessian.
    """
    objective = PrimalObjective(features)
    start = yield from objective.at(first_weights(features.run))
    yield from take_steps(objective, start, _Steps(objective, hessian_passes))


class _Steps:
    """It keeps a dense Hessian while that serves: the squared loss's for good, others' by BFGS."""

    _squares: Floats

    def __init__(self, objective: PrimalObjective, hessian_passes: float | None) -> None:
        self._objective, self._features = objective, objective.features
        self._hessian_passes, problem = hessian_passes, objective.problem
        self.is_narrow = hessian_passes is not None
        self._is_exact = self.is_narrow and problem.loss.is_quadratic
        self._model = model_for(problem.regulariser, self._features.width, self._is_exact)
        self._damping = Damping(_LEAST_DAMPING, _LEAST_DAMPING if self._is_exact else 1e-4)
        self._kept: DenseHessian | None = None
        self._enough_gain = math.inf
        """A kept Hessian serves while its step has no more than this left to gain."""
        self._one_in = 1 if problem.loss.has_kink else _sampling(self._features, hessian_passes)
        self._samples_left = _MAX_SAMPLED_HESSIANS

    def begin(self) -> Script[None]:
        known, cost = self._features.run.curvature, self._objective.problem.cost
        if self.is_narrow and known.hessian is not None:
            self._kept = DenseHessian(cost / known.cost * known.hessian)
        elif self._is_exact:
            self._keep((yield from DenseHessian.fetch(self._features)))
        if self._is_exact and self._kept:
            known.squares = self._kept.diagonal / cost
        elif known.squares is None:
            known.squares = (yield from self._features.column_squares()) / cost
        self._squares = np.where(known.squares > 0, cost * known.squares, 1.0)

    def propose(self, point: Point, smoothing: float) -> Script[tuple[Floats, float]]:
        curvature = 1 / smoothing if smoothing else self._objective.problem.loss.typical_curvature
        added = self._objective.l2_weights + self._damping.value * curvature * self._squares
        if self._hessian_passes is None:
            remote = yield from RemoteHessian.fetch(self._features, added)
            return self._with_gain(point, point.w + (yield from remote.solve(-point.gradient)))
        if self._kept is not None:
            target, gain = self._minimum(point, self._kept.plus(added))
            if gain <= self._enough_gain:
                return target, gain
        self._samples_left -= 1
        self._one_in = self._one_in if self._samples_left >= 0 else 1
        self._keep(fresh := (yield from DenseHessian.fetch(self._features, one_in=self._one_in)))
        target, gain = self._minimum(point, fresh.plus(added))
        if (stretch := first_stretch(self._features.run, gain)) > 1:
            further = point.w + stretch * (target - point.w)
            if self._objective.problem.regulariser.allows(further):
                return self._with_gain(point, further)
        return target, gain

    def learn(self, start: Point, end: Point, step: float, gain: float) -> None:
        self._damping.learn(step)
        if self._is_exact or self._kept is None or self._hessian_passes is None:
            return
        is_steady = step == 1 and not self._objective.problem.loss.has_kink
        self._samples_left *= is_steady
        if is_steady and self._hessian_passes < _NEGLIGIBLE_PASSES:
            self._kept = None
            return
        self._keep(self._kept.updated(end.w - start.w, start.v - end.v) if is_steady else None)
        # For its cost, a step must do as well as one with a fresh Hessian would.
        self._enough_gain = gain * tuning.FRESH_NEWTON_DECAY ** (
            1 / (1 + self._hessian_passes / self._one_in)
        )

    def _keep(self, hessian: DenseHessian | None) -> None:
        self._kept, known = hessian, self._features.run.curvature
        known.hessian = None if hessian is None else hessian.matrix
        known.cost = self._objective.problem.cost

    def _minimum(self, point: Point, hessian: DenseHessian) -> tuple[Floats, float]:
        return self._with_gain(point, self._model.minimise(hessian, point.w, point.gradient))

    def _with_gain(self, point: Point, target: Floats) -> tuple[Floats, float]:
        return target, -self._model.change(point.w, point.gradient, target)


def _sampling(features: FeatureMap, hessian_passes: float | None) -> int:
    """One in how many rows a Hessian needs. Sparse rows have rare features, and so need all."""
    rows, entries = features.total_rows, sum(shard.n_nonzeros for shard in features.shards)
    if hessian_passes is None or 2 * entries < rows * features.width:
        return 1
    enough = max(tuning.SAMPLED_ROWS_PER_FEATURE * features.width, _LEAST_SAMPLE)
    return max(min(rows // enough, round(hessian_passes / _SAMPLE_PASSES)), 1)
