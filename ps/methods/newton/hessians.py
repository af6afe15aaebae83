"""The Hessian at the nodes' latest point: fetched whole if it is small, or else left with them.

Either way it has a diagonal `added`, which makes it positive definite.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.arrays import Array, Floats, Vector, dot, narrowed
from ...base.blas import blas_for_solving
from ...base.triangles import add_triangle, mirrored
from ..core.conjugate_gradients import solve_by_products
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..messages import MultiplyHessian, SendHessian, triangle

_MAX_CG_STEPS, _CG_ACCURACY = 250, 0.1


class DenseHessian:
    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal()

    @classmethod
    def fetch(
        cls, features: FeatureMap, added: Floats | None = None, one_in: int = 1
    ) -> Script[DenseHessian]:
        """An estimate, if `one_in` asks for a sample of the rows."""
        parts = yield from features.run.nodes.ask_all(lambda _: SendHessian(False, one_in))
        lower = np.zeros((features.width, features.width))
        for shard, part in zip(features.shards, parts, strict=True):
            add_triangle(lower, shard.features, part.vector.dense(triangle(len(shard.features))))
        features.run.epochs += 1 / one_in
        whole = cls(mirrored(lower))
        return whole if added is None else whole.plus(added)

    def plus(self, added: Floats) -> DenseHessian:
        (matrix := self.matrix.copy()).flat[:: len(added) + 1] += added
        return DenseHessian(matrix)

    def updated(self, move: Floats, bend: Floats) -> DenseHessian | None:
        """By BFGS, for a `move` that changed the gradient by `bend`. None if that tells nothing."""
        expected = self.times(move)
        found, foreseen = dot(move, bend), dot(move, expected)
        if not (found > 0 and foreseen > 0):
            return None
        matrix = self.matrix - np.outer(expected, expected / foreseen)
        # A move that found less curvature than foreseen would have in most directions.
        matrix *= min(found / foreseen, 1.0)
        matrix += np.outer(bend, bend / found)
        return DenseHessian(matrix)

    def times(self, vector: Floats) -> Floats:
        product: Floats = np.einsum("ij,j", self.matrix, vector)
        return product

    def diagonal_bound(self) -> Floats:
        """A diagonal matrix that is at least H, and follows the features' scales."""
        scale = self.diagonal**-0.5
        with blas_for_solving(len(scale)):
            largest = np.linalg.eigvalsh(scale[:, None] * self.matrix * scale)[-1]
        bound: Floats = max(largest, 1.0) * self.diagonal
        return bound

    def solve(self, free: Array, target: Floats) -> Floats:
        """x, zero outside the mask `free`, with H x = target inside it."""
        if free.all():
            return self.solve_all(target)
        solution = np.zeros(len(target))
        solution[free] = DenseHessian(self.matrix[free][:, free]).solve_all(target[free])
        return solution

    def solve_all(self, targets: Floats) -> Floats:
        """x with H x = target, for one target or for each row of them."""
        scale = self.diagonal**-0.5
        with blas_for_solving(len(scale)):
            found = np.linalg.solve(scale[:, None] * self.matrix * scale, (scale * targets).T)
        return np.asarray(scale * found.T)


class RemoteHessian:
    def __init__(self, features: FeatureMap, added: Floats, diagonal: Floats) -> None:
        self._features, self._added, self.diagonal = features, added, diagonal
        self.run = features.run

    @classmethod
    def fetch(cls, features: FeatureMap, added: Floats) -> Script[RemoteHessian]:
        diagonal = added + (yield from features.ask_total(lambda _: SendHessian(True)))
        return cls(features, added, diagonal)

    def times(self, vector: Floats) -> Script[Floats]:
        """It takes a round."""
        product = yield from self._product(vector)
        self.run.epochs += 1
        self.run.end_round()
        return product

    def preconditioner(self, free: Array) -> Callable[[Floats], Floats]:
        """A rough inverse, for the weights in that mask. The diagonal makes scales harmless."""
        return partial(np.multiply, free / self.diagonal)

    def solve(
        self, target: Floats, free: Array | None = None, steps: int = _MAX_CG_STEPS
    ) -> Script[Floats]:
        """As `DenseHessian.solve`, but roughly, by conjugate gradients."""
        precondition = self.preconditioner(np.ones(len(target), np.bool_) if free is None else free)
        how = self._product, precondition, target, _CG_ACCURACY, steps
        return (yield from solve_by_products(self.run, *how))[0]

    def _product(self, vector: Floats) -> Script[Floats]:
        """Codes would be too coarse: they made solving take far more rounds."""
        features = self._features
        is_narrow = features.is_compact and self.run.problem.tolerates_float32
        sent = narrowed(vector) if is_narrow else vector
        product = yield from features.ask_total(
            lambda node: MultiplyHessian(Vector.nonzeros(features.restrict(node, sent)))
        )
        return self._added * vector + product
