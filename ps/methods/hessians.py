"""The Hessian at the nodes' latest point: fetched whole if it is small, or else left with them."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ..arrays import Array, Floats, Vector, dot
from ..messages import MultiplyHessian, SendHessian, Values
from .feature_map import FeatureMap
from .nodes import Script

_MAX_CG_STEPS = 250


class Hessian(Protocol):
    """The losses' Hessian, plus a diagonal that makes it positive definite."""

    diagonal: Floats
    is_dense: bool
    accuracy: float
    """The share of the model's gradient that one Newton step may leave."""
    max_faces: int
    """How many systems are worth solving for one Newton step under an L1 term."""

    def times(self, vector: Floats) -> Script[Floats]: ...

    def solve(self, free: Array, target: Floats) -> Script[Floats]:
        """x, zero outside the mask `free`, with H x = target inside it."""


class DenseHessian:
    max_faces, is_dense, accuracy = 200, True, 0.01

    def __init__(self, matrix: Floats) -> None:
        self._matrix, self.diagonal = matrix, matrix.diagonal()

    @classmethod
    def fetch(cls, features: FeatureMap, added: Floats) -> Script[DenseHessian]:
        parts = yield from features.run.nodes.ask_all(lambda _: SendHessian(False), Values)
        lower = np.zeros((features.width, features.width))
        for shard, part in zip(features.shards, parts, strict=True):
            rows, columns = np.tril_indices(len(shard.features))
            at = part.vector.positions
            lower[shard.features[rows[at]], shard.features[columns[at]]] += part.vector.values
        features.run.epochs += 1
        return cls(lower + np.tril(lower, -1).T + np.diag(added))

    def times(self, vector: Floats) -> Script[Floats]:
        yield from ()
        product: Floats = np.einsum("ij,j", self._matrix, vector)
        return product

    def solve(self, free: Array, target: Floats) -> Script[Floats]:
        yield from ()
        scale, solution = self.diagonal[free] ** -0.5, np.zeros(len(target))
        balanced = scale[:, None] * self._matrix[np.ix_(free, free)] * scale
        solution[free] = scale * np.linalg.solve(balanced, scale * target[free])
        return solution


class RemoteHessian:
    """Each product is a round. Systems are solved by conjugate gradients on the scaled features."""

    max_faces, is_dense, accuracy = 3, False, 0.1

    def __init__(self, features: FeatureMap, added: Floats, diagonal: Floats) -> None:
        self._features, self._added, self.diagonal = features, added, diagonal

    @classmethod
    def fetch(cls, features: FeatureMap, added: Floats) -> Script[RemoteHessian]:
        return cls(
            features, added, added + (yield from features.ask_total(lambda _: SendHessian(True)))
        )

    def times(self, vector: Floats) -> Script[Floats]:
        features = self._features
        if features.run.must_stop:
            return self.diagonal * vector
        product = yield from features.ask_total(
            lambda node: MultiplyHessian(Vector.nonzeros(features.restrict(node, vector)))
        )
        features.run.epochs += 1
        features.run.end_round()
        return product + self._added * vector

    def solve(self, free: Array, target: Floats) -> Script[Floats]:
        inverse = free / self.diagonal
        solution, residual, direction = np.zeros(len(target)), target.copy(), np.zeros(len(target))
        size, enough = math.inf, self.accuracy**2 * dot(target, inverse * target)
        for _ in range(_MAX_CG_STEPS):
            previous, size = size, dot(residual, scaled := inverse * residual)
            if size <= enough or self._features.run.must_stop:
                break
            direction = scaled + size / previous * direction
            product = yield from self.times(direction)
            if not (curvature := dot(direction, product)) > 0:
                break
            solution += size / curvature * direction
            residual -= size / curvature * product
        return solution
