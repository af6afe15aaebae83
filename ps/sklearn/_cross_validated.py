"""What the estimators that choose their own penalty share: a walk on each fold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from ..base.arrays import Floats
from ..errors import InputError
from ..selection.path import Scores, walk_here
from ._base import Fit, LabelledRows, LinearEstimator

Fitting = AbstractContextManager[Callable[[float], Fit]]
"""It gives a function of C, each of whose fits starts from the one before."""


class CrossValidated(LinearEstimator):
    warm_start, workers = False, None
    _cross_validates = True

    def _scores_by_fold(
        self,
        training: LabelledRows,
        test: LabelledRows,
        paths: Sequence[tuple[dict[str, Any], Floats]],
        fitter_of: Callable[[LabelledRows, dict[str, Any]], Fitting],
        scores_of: Callable[[LabelledRows, Sequence[Fit]], Scores],
    ) -> Floats:
        """With the axes fold, path and C. A path is a penalty's settings and its values of C.

        `training` and `test` are the same rows, with their labels as fits and scores take them.
        """
        X, y, weights = test
        if not (folds := list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y))):
            raise InputError("cv gave no folds")
        if weights is not None and not all(weights[rows].any() for fold in folds for rows in fold):
            raise InputError("every sample weight is zero in a fold; use fewer folds, or shuffle")
        scores = np.empty((len(folds), len(paths), len(paths[0][1])))
        for fold, (rest, held_out) in enumerate(folds):
            own, score = training.take(rest), partial(scores_of, test.take(held_out))
            for place, (form, costs) in enumerate(paths):
                scores[fold, place] = walk_here(fitter_of(own, form), score, costs)
        return scores
