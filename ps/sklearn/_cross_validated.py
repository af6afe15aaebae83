"""What the regressors that choose their own alpha share: their folds."""

from __future__ import annotations

from typing import Any

from sklearn.model_selection import check_cv

from ..base.arrays import Array, Floats
from ..errors import InputError
from ._regressors import _Regressor


class PathRegressor(_Regressor):
    warm_start, workers = False, None
    _cross_validates = True

    def _folds(self, X: Any, y: Array, weights: Floats | None) -> list[tuple[Array, Array]]:
        if not (folds := list(check_cv(self.cv).split(X, y))):
            raise InputError("cv gave no folds")
        if weights is not None and not all(weights[rows].any() for fold in folds for rows in fold):
            raise InputError("every sample weight is zero in a fold; use fewer folds, or shuffle")
        return folds
