"""Where a Newton step leads: how it is damped, which weights it moves, and how it is solved."""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, index_type
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..messages import ChooseWeights
from ..newton.hessians import DenseHessian
from ..newton.quadratic_model import OrthantModel, RemoteOrthantModel
from ..primal.objective import Point, PrimalObjective
from ..primal.orthants import L1Term
from .forms import Form, FormChoice
from .hessian import StackedHessian, least_penalised

_ACCURACY, _FIRST_WEIGHTS_PER_CLASS = 0.01, 10
# Of the columns' squares. It keeps the Hessian positive definite.
_FLOOR = 1e-13
_LEAST, _GREATEST = 1e-9, 1e3
# Of the gain that the gradient predicts. Newton's own step gains about half of that.
_TOO_TIMID = 0.8


class SoftmaxSteps:
    """The `Steps` of `newton.on_rows`."""

    _limit: _StepLimit

    def __init__(self, objective: PrimalObjective) -> None:
        self._features, self._run, problem = objective.features, objective.run, objective.problem
        self._l2_weights, width = objective.l2_weights, objective.features.width
        self._count, self._l1 = problem.stacked_classes, L1Term(problem.regulariser, width)
        self.is_narrow = width <= tuning.MAX_DENSE_HESSIAN_WIDTH
        self._forms = FormChoice(self._l1.is_present)
        self._describe(None)

    def begin(self) -> Script[None]:
        self._limit = yield from _StepLimit.gather(self._features)

    def propose(self, point: Point, smoothing: float) -> Script[tuple[Floats, float]]:
        pulls = np.abs(self._l1.least_subgradient(point.w, point.gradient))
        added = self._l2_weights + self._limit.curvatures(pulls)
        if not self._l1.is_present:
            system = point.w, point.gradient, added
            every = np.arange(len(point.w), dtype=np.uint32)
            target = yield from self._minimise(self._features, self._l1, every, *system)
        elif len(chosen := self._working_set(point.w, pulls)):
            features, target = self._choose(chosen), point.w.copy()
            l1 = L1Term(self._run.problem.regulariser.part(chosen), len(chosen))
            system = point.w[chosen], point.gradient[chosen], added[chosen]
            target[chosen] = yield from self._minimise(features, l1, chosen, *system)
        else:
            target = point.w
        target = least_penalised(target, self._run.problem)
        return target, -OrthantModel(self._l1, _ACCURACY).change(point.w, point.gradient, target)

    def learn(self, start: Point, end: Point, step: float, gain: float) -> None:
        self._limit.learn(step, start.value - end.value, gain)

    def _minimise(
        self,
        features: FeatureMap,
        l1: L1Term,
        chosen: Array,
        w: Floats,
        gradient: Floats,
        added: Floats,
    ) -> Script[Floats]:
        form, rounds = self._forms.best(features, chosen), self._run.rounds
        self._describe(form)
        if form is Form.DENSE:
            dense = yield from DenseHessian.fetch(features, added)
            return OrthantModel(l1, _ACCURACY).minimise(dense, w, gradient)
        fetch = StackedHessian.with_blocks if form is Form.BLOCKS else StackedHessian.with_diagonal
        model = RemoteOrthantModel((yield from fetch(features, added, chosen)), l1)
        target = yield from model.minimise(w, gradient)
        self._forms.products[form] = (self._run.rounds - rounds) / model.share_done
        return target

    def _working_set(self, w: Floats, pulls: Floats) -> Array:
        """The weights that are not 0, and those that are pulled hardest to leave it."""
        is_chosen = (w != 0) | ~self._l1.has_corner
        keen = np.flatnonzero((pulls > 0) & ~is_chosen)
        room = tuning.WORKING_SET_GROWTH * int(np.count_nonzero(is_chosen))
        if len(keen) > (room := max(room, _FIRST_WEIGHTS_PER_CLASS * self._count)):
            keen = keen[pulls[keen].argpartition(-room)[-room:]]
        is_chosen[keen] = True
        return np.flatnonzero(is_chosen)

    def _choose(self, chosen: Array) -> FeatureMap:
        is_chosen = np.zeros(self._features.width, np.bool_)
        is_chosen[chosen] = True

        def order_for(node: int) -> ChooseWeights:
            own = self._features.restrict(node, is_chosen)
            return ChooseWeights(np.flatnonzero(own).astype(index_type(len(own))))

        self._run.nodes.tell_all(order_for)
        return self._features.only(chosen)

    def _describe(self, form: Form | None) -> None:
        text = "sync " * (self._run.config.mode == "async") + "Newton's method on all classes"
        text += ", on a working set" * self._l1.is_present
        self._run.method = f"{text}, by {form.value}" if form else text


class _StepLimit:
    """Damping that keeps each weight's step to a few units of score.

    Where a class has next to no chance, the loss is nearly straight, and Newton's step is far too
    long. One damping for all weights would have to suit those few, and would stall the rest. So
    weight j gets the extra curvature mu |slope_j| x_j, for a typical entry x_j: by itself it then
    moves a score by at most 1/mu. This fades with the slope, so the last steps are Newton's own.
    """

    def __init__(self, squares: Floats, sizes: Floats) -> None:
        self._squares, self._sizes, self._mu = squares, sizes, tuning.SOFTMAX_DAMPING

    @classmethod
    def gather(cls, features: FeatureMap) -> Script[_StepLimit]:
        problem, profiles = features.run.problem, (yield from features.profiles())
        squares = features.total(profile.squares for profile in profiles)
        counts = features.total(profile.counts for profile in profiles)
        sizes = np.sqrt(squares / (problem.mean_weight * np.maximum(counts, 1)))
        return cls(np.where(squares > 0, problem.cost * squares, 1.0), sizes)

    def curvatures(self, pulls: Floats) -> Floats:
        """`pulls` are the sizes of the slopes."""
        return _FLOOR * self._squares + self._mu * self._sizes * pulls

    def learn(self, step: float, gained: float, predicted: float) -> None:
        if step < 1:
            self._mu = min(self._mu / max(step, 1e-3), _GREATEST)
        elif gained > _TOO_TIMID * predicted:
            self._mu = max(self._mu / 2, _LEAST)
        elif self._mu > tuning.SOFTMAX_DAMPING:
            self._mu = max(self._mu / 2, tuning.SOFTMAX_DAMPING)
