"""The classifiers. Both minimise C sum_i s_i loss_i + (1 - rho)/2 |w|^2 + rho |w|_1."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import issparse
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from ..base.arrays import Array, Floats
from ..data.labels import find_labels
from ..errors import InputError
from ..objective.class_weights import key_text
from ._base import (
    Fit,
    LabelledRows,
    LinearEstimator,
    lazy_on_dask,
    one_of,
    positive,
    rounds_of,
    strength,
    strength_of_alpha,
)

if TYPE_CHECKING:
    from ._dask import OnCluster

# The score of a class that has no weight. The probability that it gives is lost in rounding.
_ABSENT = -37.0


class _Classifier(ClassifierMixin, LinearEstimator):  # type: ignore[misc]
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        objective = self._objective()
        if rows := self._on_cluster(X, y, sample_weight):
            self._adopt(self._fit_on_cluster(rows, objective), np.float64)
            return self
        X, y, weights = self._checked(X, y, sample_weight)
        codes, weights = self._encoded(y, weights)
        self._adopt(self._fitter(LabelledRows(X, codes, weights))(objective), X.dtype)
        return self

    def _fit_on_cluster(self, rows: OnCluster, objective: dict[str, Any]) -> Fit:
        """Two rows of each class, with all its weight, stand for the labels.

        Given only one of each, scikit-learn would warn that they look like a regression's.
        """
        labels, totals = rows.count_labels()
        codes, weights = self._encoded(labels.repeat(2), totals.repeat(2) / 2)
        factors = np.bincount(codes, weights) / np.where(totals > 0, totals, 1)
        rows = rows.coded(labels, None if self.class_weight is None else factors)
        return self._fitter(LabelledRows(rows, codes, weights))(objective)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        y, predicted, weights = self._labels_and_predictions(X, y, sample_weight)
        return float(accuracy_score(y, predicted, sample_weight=weights))

    def _encoded(self, y: Array, weights: Floats | None) -> tuple[Array, Floats | None]:
        """Sets `classes_`. Returns each row's place in it, and its weight times its class's."""
        classes, codes = _classes_and_codes(y)
        if self.class_weight is not None:
            of_rows = _class_weights(self.class_weight, classes, y, weights)[codes]
            weights = of_rows if weights is None else weights * np.where(weights > 0, of_rows, 0)
        if len(classes) < 2:
            raise InputError(f"a classifier needs two classes, but y has one class ({classes[0]})")
        self.classes_ = classes
        return codes, weights

    def _fitter(
        self, rows: LabelledRows, is_on_path: bool = False
    ) -> Callable[[dict[str, Any]], Fit]:
        """It takes an objective. Each fit has all of `classes_`, even those that these rows lack.

        X is a matrix, or rows that are on a cluster and have their labels there.
        """
        X, codes, weights = rows
        data, present = (
            self._dataset(X, codes, weights) if isinstance(X, np.ndarray) or issparse(X) else X,
            np.flatnonzero(np.bincount(codes, weights)),
        )
        if len(present) == 1:
            sure = Fit(np.zeros((1, X.shape[1])), np.array([-_ABSENT]), rounds=1, gap=0.0)
            return lambda _: self._for_all_classes(sure, present)
        train = self._path_trainer(data) if is_on_path else partial(self._train, data)

        def fit_to(objective: dict[str, Any]) -> Fit:
            model = (result := train(objective)).model
            coef, intercept = np.atleast_2d(model.coef), np.atleast_1d(model.intercept)
            fit = Fit(coef, intercept, rounds_of(result), result.relative_gap)
            return self._for_all_classes(fit, present)

        return fit_to

    def _for_all_classes(self, fit: Fit, present: Array) -> Fit:
        if len(present) == (count := len(self.classes_)):
            return fit
        signs = np.array([-1.0, 1.0] if len(present) == 2 > len(fit.coef) else [1.0])
        coef, intercept = np.zeros((count, fit.coef.shape[1])), np.full(count, _ABSENT)
        coef[present], intercept[present] = signs[:, None] * fit.coef, signs * fit.intercept
        return fit._replace(coef=coef[count == 2 :], intercept=intercept[count == 2 :])

    def _adopt(self, fit: Fit, precision: DTypeLike) -> None:
        self.coef_, self.intercept_ = fit.coef.astype(precision), fit.intercept.astype(precision)
        self.n_iter_: Any = fit.rounds
        self.dual_gap_ = fit.gap

    @lazy_on_dask
    def decision_function(self, X: Any) -> Floats:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @lazy_on_dask
    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        places = (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[places])


def _class_weights(setting: Any, classes: Array, y: Array, weights: Floats | None) -> Floats:
    """scikit-learn would look up the label "1" as the number 1, and so miss the key "1"."""
    if not isinstance(setting, Mapping):
        how = {"classes": classes, "y": y, "sample_weight": weights}
        with np.errstate(divide="ignore", invalid="ignore"):  # A class may weigh nothing.
            return np.asarray(compute_class_weight(setting, **how))
    labels = list(map(key_text, classes))
    places, found = find_labels(map(key_text, setting), labels), dict[int, Any]()
    for place, weight in zip(places, setting.values(), strict=True):
        if place >= 0 and found.setdefault(place, weight) != weight:
            raise InputError(f"class_weight gives the class {labels[place]} two weights")
    # A fold may lack a class, so a spare key is a mistake only if a class is left without one.
    if -1 in places and len(found) < len(labels):
        key, listed = list(setting)[places.index(-1)], ", ".join(map(str, classes[:10]))
        raise InputError(f"class_weight names {key!r}, but the classes are {listed}")
    return np.array([found.get(place, 1) for place in range(len(labels))], np.float64)


def _classes_and_codes(y: Array) -> tuple[Array, Array]:
    """Two whole numbers, the usual case, need neither a sort nor scikit-learn's slow check."""
    if y.dtype.kind in "iuf":
        ends = np.array([y.min(), y.max()])
        is_high = y == ends[1]
        if ends[0] < ends[1] and not (ends % 1).any() and (is_high | (y == ends[0])).all():
            return ends, is_high.astype(np.intp)
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


class LinearSVC(_Classifier):
    """As `sklearn.svm.LinearSVC`, but its intercept is not penalised."""

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: Any = "auto",
        tol: float = 1e-4,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int = 1000,
        warm_start: bool = False,
        n_jobs: int | None = None,
        workers: int | None = None,
    ) -> None:
        self._keep(locals())

    def _objective(self) -> dict[str, Any]:
        one_of("penalty", self.penalty, ["l1", "l2"])
        one_of("loss", self.loss, ["hinge", "squared_hinge"])
        one_of("multi_class", self.multi_class, ["ovr"])
        form = {"loss": self.loss.replace("_", "-"), "l1_ratio": float(self.penalty == "l1")}
        return form | {"C": positive("C", self.C)}


class _Logistic(_Classifier):
    multi_class: str
    _is_multinomial: bool
    _usual_max_iter = 100

    def _encoded(self, y: Array, weights: Floats | None) -> tuple[Array, Floats | None]:
        one_of("multi_class", self.multi_class, ["auto", "ovr", "multinomial"])
        encoded = super()._encoded(y, weights)
        is_default = self.multi_class == "auto" and len(self.classes_) > 2
        self._is_multinomial = is_default or self.multi_class == "multinomial"
        return encoded

    def _fitter(
        self, rows: LabelledRows, is_on_path: bool = False
    ) -> Callable[[dict[str, Any]], Fit]:
        # By default two classes get the logistic model, even beside others that weigh nothing.
        present = np.count_nonzero(np.bincount(rows.y, rows.weights))
        is_two = self.multi_class == "auto" and present == 2
        loss = {"loss": "softmax" if self._is_multinomial and not is_two else "logistic"}
        fit_to = super()._fitter(rows, is_on_path)
        return lambda objective: fit_to(objective | loss)

    def _for_all_classes(self, fit: Fit, present: Array) -> Fit:
        """Two multinomial classes each get half of the difference between their scores."""
        if len(fit.coef) == len(self.classes_) == 2:
            coef, intercept = (np.diff(part, axis=0) / 2 for part in fit[:2])
            return fit._replace(coef=coef, intercept=intercept)
        if self._is_multinomial and len(present) == 2 > len(fit.coef):
            fit = fit._replace(coef=fit.coef / 2, intercept=fit.intercept / 2)
        return super()._for_all_classes(fit, present)

    @lazy_on_dask
    def predict_log_proba(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        per_class = scores if scores.ndim == 2 else np.column_stack([-scores, scores])
        logs = per_class if self._is_multinomial else log_expit(per_class)
        return np.asarray(log_softmax(logs, axis=1))

    @lazy_on_dask
    def predict_proba(self, X: Any) -> Floats:
        return np.asarray(np.exp(self.predict_log_proba(X)))


class LogisticRegression(_Logistic):
    """As `sklearn.linear_model.LogisticRegression`: multinomial, unless multi_class="ovr"."""

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        alpha: float | None = None,
        l1_ratio: float = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        multi_class: str = "auto",
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        workers: int | None = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        super().fit(X, y, sample_weight)
        self.n_iter_ = np.array([self.n_iter_])
        return self

    def _objective(self) -> dict[str, Any]:
        one_of("penalty", self.penalty, ["deprecated", "l1", "l2", "elasticnet", None])
        if self.penalty is None:
            return strength(math.inf)
        l1_ratio = {"l1": 1.0, "l2": 0.0}.get(self.penalty, self.l1_ratio)
        if self.alpha is None:
            return {"l1_ratio": l1_ratio} | strength(self.C)
        if self.C != 1:
            raise InputError("give C or alpha, which is 1/C, but not both")
        return {"l1_ratio": l1_ratio} | strength_of_alpha(self.alpha)
