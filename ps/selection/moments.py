"""The weighted sums of rows that settle a least-squares fit."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from ..base.arrays import Array, Floats

_BLOCK_ENTRIES = 2**18
# Centring after the product loses the digits that a column's mean shares with its entries.
_MAX_SHARE_OF_MEAN = 0.999


class Centred:
    """X and y, less their weighted means if there is an intercept. X stays as it is."""

    def __init__(self, X: Any, y: Floats, weights: Floats | None, has_intercept: bool) -> None:
        self._is_sparse = bool(sparse.issparse(X))
        self.X = X.astype(np.float64, copy=False) if self._is_sparse else X
        self.weights = np.ones(len(y)) if weights is None else weights
        self._is_weighted = weights is not None
        self.total = float(self.weights.sum())
        shares = self.weights * (has_intercept / self.total)
        with np.errstate(invalid="ignore"):  # The caller looks at the means to find an infinity.
            self.x_mean, self.y_mean = self._summed(shares), shares @ y
        self.y_mean += shares @ (y - self.y_mean)  # The sum of far targets has lost some digits.
        self.y = y - self.y_mean

    def of_columns(self, columns: Array) -> Centred:
        part = copy(self)
        part.X, part.x_mean = self.X[:, columns], self.x_mean[columns]
        return part

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Dense runs of centred rows, each as a new array."""
        count, width = self.X.shape
        step = max(_BLOCK_ENTRIES // max(width, 1), 256)
        for start in range(0, count, step):
            block = self.X[rows := slice(start, start + step)]
            yield rows, (block.toarray() if self._is_sparse else block) - self.x_mean

    def times(self, coef: Floats) -> Floats:
        products = np.concatenate([part @ coef for _, part in self._parts()])
        return np.asarray(products - self.x_mean @ coef)

    def pull(self, y: Floats) -> Floats:
        """X'Sy, for the diagonal matrix S of the weights."""
        weighted = (self.weights * y.T).T if self._is_weighted else y
        return np.asarray(self._summed(weighted) - np.multiply.outer(self.x_mean, weighted.sum(0)))

    def squares(self, y: Floats) -> Floats:
        """y'Sy, for each column of y."""
        return np.asarray(self.weights @ y**2)

    def gram(self) -> Floats:
        """X'SX."""
        if self._is_sparse:
            raw = (self.X.T @ (sparse.diags_array(self.weights) @ self.X)).toarray()
            of_means = self.total * np.outer(self.x_mean, self.x_mean)
            if (of_means.diagonal() <= _MAX_SHARE_OF_MEAN * raw.diagonal()).all():
                return np.asarray(raw - of_means)
        gram = np.zeros((len(self.x_mean),) * 2)
        for rows, block in self.blocks():
            if self._is_weighted:
                block *= np.sqrt(self.weights[rows, None])
            gram += block.T @ block
        return gram

    def kernel(self) -> Floats:
        """XX', without the weights."""
        if not self._is_sparse:
            return np.asarray((rows := self.X - self.x_mean) @ rows.T)
        # Only columns that are mostly full can have a mean that swamps their spread.
        is_full = 2 * np.bincount(self.X.indices, minlength=len(self.x_mean)) > len(self.y)
        full = self.X[:, is_full].toarray() - self.x_mean[is_full]
        rest, mean = self.X[:, ~is_full], self.x_mean[~is_full]
        along = rest @ mean
        of_rest = (rest @ rest.T).toarray() - along - along[:, None] + mean @ mean
        return np.asarray(full @ full.T + of_rest)

    def _summed(self, factors: Floats) -> Floats:
        return np.asarray(sum(part.T @ factors[rows] for rows, part in self._parts()))

    def _parts(self) -> Iterator[tuple[slice, Any]]:
        """Runs of rows, because NumPy would copy all of a float32 X for a product in float64."""
        if self.X.dtype == np.float64:
            yield slice(None), self.X
            return
        step = max(_BLOCK_ENTRIES // max(self.X.shape[1], 1), 1)
        for start in range(0, self.X.shape[0], step):
            yield (rows := slice(start, start + step)), self.X[rows]
