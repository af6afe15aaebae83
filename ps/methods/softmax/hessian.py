"""The Hessian of the stacked weights, for conjugate gradients.

A *shift* adds one number to a feature's weights in all classes, which changes no probability. The
losses are flat along it, but a preconditioner takes it for steep, and that stalls conjugate
gradients. So they keep clear of the shifts, and the penalty chooses those exactly.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array, Floats
from ...base.blas import blas_threads
from ...base.triangles import add_triangle, mirrored
from ...objective.problem import Problem
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..messages import SendClassHessians, SendHessian, triangle
from ..newton.hessians import RemoteHessian

# Of the diagonal. It keeps the inverse of collinear columns positive definite.
_RIDGE = 1e-10

_Block = tuple[Array, Floats]
"""The places of one class's weights, and the Hessian within that class."""


class StackedHessian(RemoteHessian):
    """With blocks, its preconditioner makes the features' correlations harmless too."""

    def __init__(
        self,
        features: FeatureMap,
        added: Floats,
        diagonal: Floats,
        chosen: Array,
        blocks: list[_Block],
    ) -> None:
        """`features` is for the weights at the positions `chosen`."""
        super().__init__(features, added, diagonal)
        self._chosen, self._blocks = chosen, blocks

    @classmethod
    def with_diagonal(
        cls, features: FeatureMap, added: Floats, chosen: Array
    ) -> Script[StackedHessian]:
        diagonal = added + (yield from features.ask_total(lambda _: SendHessian(True)))
        return cls(features, added, diagonal, chosen, [])

    @classmethod
    def with_blocks(
        cls, features: FeatureMap, added: Floats, chosen: Array
    ) -> Script[StackedHessian]:
        parts = yield from features.run.nodes.ask_all(lambda _: SendClassHessians())
        features.run.epochs += 1
        count = features.run.problem.stacked_classes
        classes = (chosen % count).astype(np.int16)
        members = _by_class(np.arange(features.width), classes, count)
        lowers = [np.diag(added[own]) for own in members]
        for shard, part in zip(features.shards, parts, strict=True):
            held = _by_class(shard.features, classes[shard.features], count)
            ends = np.cumsum([triangle(len(own)) for own in held])
            triangles = np.split(part.vector.dense(ends[-1]), ends[:-1])
            for lower, whole, own, entries in zip(lowers, members, held, triangles, strict=True):
                add_triangle(lower, whole.searchsorted(own), entries)
        blocks = list(zip(members, map(mirrored, lowers), strict=True))
        diagonal = np.zeros(features.width)
        for own, block in blocks:
            diagonal[own] = block.diagonal()
        return cls(features, added, diagonal, chosen, blocks)

    def preconditioner(self, free: Array) -> Callable[[Floats], Floats]:
        inverse = self._by_blocks(free) if self._blocks else super().preconditioner(free)
        count = self.run.problem.stacked_classes
        # Only a feature whose weights are all free can shift.
        shifting: Array | slice = slice(None)
        if len(self._chosen) < count * self.run.problem.width or not free.all():
            features = self._chosen // count
            shifting = np.flatnonzero(np.bincount(features, free)[features] == count)

        def centred(vector: Floats) -> Floats:
            vector[shifting] = _less_means(vector[shifting].reshape(-1, count))
            return vector

        return lambda residual: centred(inverse(centred(residual.copy())))

    def _by_blocks(self, free: Array) -> Callable[[Floats], Floats]:
        inverses = []
        with blas_threads(1):
            for own, block in self._blocks:
                kept = free[own]
                scale = block.diagonal()[kept] ** -0.5
                balanced = scale[:, None] * block[kept][:, kept] * scale
                balanced.flat[:: len(scale) + 1] += _RIDGE
                inverses.append((own[kept], scale[:, None] * np.linalg.inv(balanced) * scale))

        def apply(residual: Floats) -> Floats:
            solution = np.zeros(len(residual))
            for places, inverse in inverses:
                solution[places] = np.einsum("ij,j", inverse, residual[places])
            return solution

        return apply


def least_penalised(w: Floats, problem: Problem) -> Floats:
    """w, shifted. For L2 the best shift is the mean, for L1 a median, and for both between them."""
    count, terms = problem.stacked_classes, problem.penalty.terms(problem.data.n_features)
    assert terms is not None
    rows = w.reshape(-1, count).copy()
    if problem.penalty.is_quadratic:
        return _less_means(rows)
    # Where most weights are 0, so is the median.
    crowded = np.flatnonzero(2 * np.count_nonzero(rows[: len(terms.l1)], axis=1) >= count)
    own, l1, l2 = rows[crowded], terms.l1[crowded, None], terms.l2[crowded, None]
    if terms.positive:
        rows[crowded] -= own.min(axis=1, keepdims=True)
        return rows.ravel()
    # For m from 0 to K, the minimum if m weights lie below it. The true one is the median of all.
    balance = count - 2 * np.arange(count + 1)
    without_l2 = np.where(l1 > 0, np.where(balance >= 0, np.inf, -np.inf), 0.0)
    offsets = np.divide(l1 * balance, count * l2, without_l2, where=l2 > 0)
    candidates = np.hstack([own, own.mean(axis=1, keepdims=True) + offsets])
    rows[crowded] -= np.partition(candidates, count, axis=1)[:, count, None]
    return rows.ravel()


def _less_means(rows: Floats) -> Floats:
    """Stacked again, from a row for each feature."""
    return np.asarray(rows - np.einsum("jk->j", rows)[:, None] / rows.shape[1]).ravel()


def _by_class(places: Array, classes: Array, count: int) -> list[Array]:
    ends = np.bincount(classes, minlength=count).cumsum()
    return np.split(places[classes.argsort(kind="stable")], ends[:-1])
