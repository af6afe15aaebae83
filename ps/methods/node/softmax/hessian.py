"""H = C sum_i s_i x_i x_i^T kron (diag(q_i) - q_i q_i^T), in all stacked weights or in some."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from ....base.arrays import Array, Floats
from ....base.blas import blas_threads
from ....base.triangles import lower_triangle
from ....data.rows import SparseRows, many_columns
from ....data.rows.sparse import sum_of_blocks
from ...kernels import softmax
from ...kernels.sampling import thinned
from .rows import ClassRows

# Rows are made dense a block at a time, for BLAS.
_BLOCK_NUMBERS, _MIN_BLOCK_ROWS = 2**18, 512
_MIN_PRODUCTS_PER_THREAD = 4_000_000
# With more of the weights chosen, whole rows of them are quicker than a list.
_MAX_LISTED_SHARE = 0.25
_SAMPLED_ROWS_PER_FEATURE = 40


class Hessian:
    def __init__(self, rows: ClassRows, alpha: Floats, places: Array | None = None) -> None:
        self._rows, self._alpha, self._places = rows, alpha, places
        self._width = rows.shard.n_features * rows.count
        self._listed: softmax.Chosen | None = None
        if places is not None and len(places) <= _MAX_LISTED_SHARE * self._width:
            self._listed = self._by_feature(places)

    def diagonal(self) -> Floats:
        factors = np.abs(self._alpha)
        factors *= 1 - factors
        factors *= self._rows.costs[:, None]
        return self._cut(self._rows.weighted_sum(factors, squared=True))

    def times(self, direction: Floats) -> Floats:
        rows, alpha = self._rows, self._alpha
        direction = np.require(direction, np.float64, ["C", "W"])
        matrix, team = rows.shard.matrix, rows.shard.team
        if self._listed is not None and isinstance(stored := matrix.stored, SparseRows):
            inputs = matrix.constant, self._listed, (alpha, rows.labels, rows.costs), direction
            add = partial(softmax.add_chosen_product, stored, *inputs)
            return sum_of_blocks(add, direction.shape, stored.blocks(team), team)
        if self._places is not None:
            direction, own = np.zeros(self._width), direction
            direction[self._places] = own
        moves = rows.scores(direction)
        rows.in_spans(
            lambda at: softmax.bend_rows(alpha[at], rows.labels[at], rows.costs[at], moves[at])
        )
        return self._cut(rows.weighted_sum(moves))

    def lower_triangle(self) -> Floats:
        """Row by row."""
        order, (*blocks, whole) = self._by_blas(is_whole=True)
        start, slots = 0, order.argsort()
        for block in blocks:
            own = slice(start, start := start + len(block))
            whole[own, own] = block
        return lower_triangle(whole[slots][:, slots])

    def triangles_of_classes(self) -> Floats:
        """They serve only to precondition, so a sample of dense rows will do."""
        shard, costs = self._rows.shard, self._rows.costs
        one_in = shard.n_samples // (_SAMPLED_ROWS_PER_FEATURE * max(shard.n_features, 1))
        if self._places is not None or isinstance(shard.matrix.stored, SparseRows) or one_in < 2:
            return np.concatenate(
                [lower_triangle(block) for block in self._by_blas(is_whole=False)[1]]
            )
        triangles, diagonals = [], self.diagonal().reshape(-1, self._rows.count).T
        for sizes, diagonal in zip(np.abs(self._alpha.T, order="C"), diagonals, strict=True):
            curvatures = costs * np.maximum(sizes * (1 - sizes), 0.0)
            weights = thinned(curvatures, one_in, shard.random.random())
            block = shard.matrix.weighted_gram(weights, shard.team)
            np.fill_diagonal(block, np.maximum(block.diagonal(), diagonal))  # For rare features.
            triangles.append(lower_triangle(block))
        return np.concatenate(triangles)

    def _by_blas(self, is_whole: bool) -> tuple[Array, list[Floats]]:
        """The order that sorts the weights by class, and the matrices of `_sum_span` in it."""
        rows, team = self._rows, self._rows.shard.team
        places = np.arange(self._width) if self._places is None else self._places
        order = (places % rows.count).argsort(kind="stable")
        products = max(len(places), 32) ** 2 // (1 if is_whole else rows.count)
        spans = team.spans(len(rows.labels), 1 + _MIN_PRODUCTS_PER_THREAD // max(products, 1))
        with blas_threads(1):
            parts = team.map(partial(self._sum_span, places[order], is_whole), spans)
        return order, [sum(others, first) for first, *others in zip(*parts, strict=True)]

    def _sum_span(self, places: Array, is_whole: bool, span: slice) -> list[Floats]:
        """H within each class; then a matrix that is H between classes, or else is empty.

        The first sum q (1 - q), because q - q^2 would lose a small one.
        """
        rows, size = self._rows, len(places)
        columns, column_of = np.unique(places // rows.count, return_inverse=True)
        cuts = (places % rows.count).searchsorted(np.arange(rows.count + 1))
        classes = [slice(*ends) for ends in pairwise(cuts)]
        within = [np.zeros((count, count)) for count in np.diff(cuts)]
        between = np.zeros((size * is_whole, size * is_whole))
        step = max(_BLOCK_NUMBERS // max(len(columns), rows.count, len(between)), _MIN_BLOCK_ROWS)
        start = span.start
        for x in many_columns.dense_columns(rows.shard.matrix, columns, span, step):
            at = slice(start, start := start + x.shape[1])
            x *= np.sqrt(rows.costs[at])
            block, sizes = np.empty((len(between), x.shape[1])), np.abs(self._alpha[at].T)
            for k, own in enumerate(classes):
                own_x = x if len(within[k]) == len(x) else x[column_of[own]]
                part = own_x * np.sqrt(np.maximum(sizes[k] * (1 - sizes[k]), 0.0))
                within[k] += part @ part.T
                if is_whole:
                    chances = np.where(rows.labels[at] == k, 1 - sizes[k], sizes[k])
                    np.multiply(own_x, chances, block[own])
            between -= block @ block.T
        return [*within, between]

    def _by_feature(self, places: Array) -> softmax.Chosen:
        count = self._rows.count
        firsts = places.searchsorted(np.arange(0, self._width + 1, count))
        return firsts.astype(np.uint32), (places % count).astype(np.uint16)

    def _cut(self, whole: Floats) -> Floats:
        return whole if self._places is None else whole[self._places]
