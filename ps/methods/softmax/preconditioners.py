"""Rough inverses of the Hessian, for conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.arrays import Array, Floats
from ...base.blas import blas_threads
from ...messages import SendClassHessians
from ..core.feature_map import FeatureMap
from ..core.nodes import Script

# Of the diagonal. It keeps the inverse of collinear columns positive definite.
_RIDGE = 1e-10


class Diagonal:
    """It makes the features' scales harmless."""

    def __init__(self, diagonal: Floats) -> None:
        self.diagonal = diagonal

    def on(self, face: Array) -> Callable[[Floats], Floats]:
        """For the weights in that mask. The others do not move."""
        return partial(np.multiply, face / self.diagonal)


class ClassBlocks:
    """The Hessian within each class, which makes the features' correlations harmless too."""

    def __init__(self, members: list[Array], blocks: list[Floats]) -> None:
        self._members, self._blocks = members, blocks
        self.diagonal = np.zeros(sum(map(len, members)))
        for own, block in zip(members, blocks, strict=True):
            self.diagonal[own] = block.diagonal()

    @classmethod
    def fetch(cls, features: FeatureMap, classes: Array, added: Floats) -> Script[ClassBlocks]:
        """`classes` has each weight's."""
        parts = yield from features.run.nodes.ask_all(lambda _: SendClassHessians())
        features.run.epochs += 1
        count = features.run.problem.stacked_classes
        members = _by_class(np.arange(features.width), classes, count)
        blocks = [np.diag(added[own]) for own in members]
        for shard, part in zip(features.shards, parts, strict=True):
            held = _by_class(shard.features, classes[shard.features], count)
            ends = np.cumsum([len(own) * (len(own) + 1) // 2 for own in held])
            triangles = np.split(part.vector.dense(ends[-1]), ends[:-1])
            for block, whole, own, triangle in zip(blocks, members, held, triangles, strict=True):
                lower, at = np.zeros((len(own), len(own))), whole.searchsorted(own)
                lower[np.tri(len(own), dtype=np.bool_)] = triangle
                block[np.ix_(at, at) if len(at) < len(whole) else ...] += (
                    lower + np.tril(lower, -1).T
                )
        return cls(members, blocks)

    def on(self, face: Array) -> Callable[[Floats], Floats]:
        inverses = []
        with blas_threads(1):
            for own, block in zip(self._members, self._blocks, strict=True):
                kept = face[own]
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


Preconditioner = Diagonal | ClassBlocks


def _by_class(places: Array, classes: Array, count: int) -> list[Array]:
    ends = np.bincount(classes, minlength=count).cumsum()
    return np.split(places[classes.argsort(kind="stable")], ends[:-1])
