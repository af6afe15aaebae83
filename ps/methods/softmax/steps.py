"""Where a Newton step should lead: which weights it moves, and how it solves for them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, index_type
from ...messages import ChooseWeights
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..newton.hessians import DenseHessian, RemoteHessian
from ..newton.quadratic_model import OrthantModel
from ..primal.objective import Point
from ..primal.orthants import L1Term
from .preconditioners import ClassBlocks, Diagonal, Preconditioner
from .remote_orthants import RemoteOrthants
from .shifts import least_penalised, whole_features, without_shifts
from .ways import Way, Ways

_ACCURACY, _FIRST_WEIGHTS_PER_CLASS = 0.01, 10


class Steps:
    def __init__(self, features: FeatureMap) -> None:
        self._features, self._run, problem = features, features.run, features.run.problem
        self._count, self.l1 = problem.stacked_classes, L1Term(problem.regulariser, features.width)
        self._ways = Ways(self.l1.is_present)
        self._describe(None)

    def propose(self, point: Point, pulls: Floats, added: Floats) -> Script[tuple[Floats, float]]:
        """Where to go, and the gain that the gradient predicts there.

        `pulls` are the sizes of the least subgradient, and H gets the diagonal `added`.
        """
        if not self.l1.is_present:
            system = point.w, point.gradient, added
            every = np.arange(len(point.w), dtype=np.uint32)
            target = yield from self._minimise(self._features, self.l1, every, *system)
        elif len(chosen := self._working_set(point.w, pulls)):
            features, target = self._choose(chosen), point.w.copy()
            l1 = L1Term(self._run.problem.regulariser.part(chosen), len(chosen))
            system = point.w[chosen], point.gradient[chosen], added[chosen]
            target[chosen] = yield from self._minimise(features, l1, chosen, *system)
        else:
            target = point.w
        target = least_penalised(target, self._run.problem)
        return target, -OrthantModel(self.l1, _ACCURACY).change(point.w, point.gradient, target)

    def _minimise(
        self,
        features: FeatureMap,
        l1: L1Term,
        chosen: Array,
        w: Floats,
        gradient: Floats,
        added: Floats,
    ) -> Script[Floats]:
        classes = (chosen % (count := self._count)).astype(np.int16)
        way, rounds = self._best_way(features, classes), self._run.rounds
        self._describe(way)
        if way is Way.DENSE:
            dense = yield from DenseHessian.fetch(features, added)
            return OrthantModel(l1, _ACCURACY).minimise(dense, w, gradient)
        inverse: Preconditioner
        if way is Way.BLOCKS:
            inverse = yield from ClassBlocks.fetch(features, classes, added)
            hessian = RemoteHessian(features, added, inverse.diagonal)
        else:
            hessian = yield from RemoteHessian.fetch(features, added)
            inverse = Diagonal(hessian.diagonal)
        if self.l1.is_present:

            def on_face(face: Array) -> Callable[[Floats], Floats]:
                return without_shifts(inverse.on(face), whole_features(chosen, face, count), count)

            orthants = RemoteOrthants(hessian, on_face, l1)
            target = yield from orthants.minimise(w, gradient)
            share_done = orthants.share_done
        else:
            precondition = without_shifts(inverse.on(np.ones(len(w), np.bool_)), slice(None), count)
            target, share_done = w + (yield from hessian.solve(-gradient, precondition)), 1.0
        self._ways.products[way] = (self._run.rounds - rounds) / share_done
        return target

    def _best_way(self, features: FeatureMap, classes: Array) -> Way:
        if self._run.config.lambda_ == 0:  # The certificate is dense anyway.
            return Way.DENSE
        return self._ways.cheapest(features, classes)

    def _working_set(self, w: Floats, pulls: Floats) -> Array:
        """The weights that are not 0, and those that are pulled hardest to leave it."""
        is_chosen = (w != 0) | ~self.l1.has_corner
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

    def _describe(self, way: Way | None) -> None:
        text = "sync " * (self._run.config.mode == "async") + "Newton's method on all classes"
        text += ", on a working set" * self.l1.is_present
        self._run.method = f"{text}, by {way.value}" if way else text
