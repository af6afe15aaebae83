"""The estimators. They share MLlib's parameters, but do not descend from its estimators: a
`Pipeline` would save such a stage through the JVM, and load it as MLlib's own."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Self

from pyspark.ml import classification, regression
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable

from ..base.limits import MAX_CLASSES
from ..errors import InputError
from ._cluster import Cluster
from ._fitted import Fitted
from ._models import LinearRegressionModel, LinearSVCModel, LogisticRegressionModel
from ._objectives import Objective
from ._params import with_params_of, with_setters
from ._stage import Workers, run_on_workers
from ._survey import Columns

_BOUNDS = (
    *("lowerBoundsOnCoefficients", "upperBoundsOnCoefficients"),
    *("lowerBoundsOnIntercepts", "upperBoundsOnIntercepts"),
)
# The driver holds their models until the caller takes them.
_MAX_FITS_AT_ONCE = 16


class _Estimator(DefaultParamsReadable, DefaultParamsWritable):  # type: ignore[misc]
    _mllib: ClassVar[Any]
    _model: ClassVar[Any]

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def setParams(self, **params: Any) -> Self:
        """The keywords are those of MLlib's estimator."""
        if unknown := [name for name in params if not self.hasParam(name)]:
            raise TypeError(f"{type(self).__name__} has no parameter {unknown[0]!r}")
        self._set(**{name: value for name, value in params.items() if value is not None})
        self._check_params()
        return self

    def _check_params(self) -> None:
        """Refuse what MLlib offers, and we do not."""

    def _solve(self, objective: Objective, dataset: Any) -> Fitted:
        raise NotImplementedError

    def fitMultiple(self, dataset: Any, paramMaps: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """As MLlib's. Maps that differ only in the penalty or in when to stop share their workers.

        Those fits all run in the call of `next` that gives the first of them. So no task holds a
        slot while the caller scores a model, or after it has dropped the iterator.
        """
        return _SharedIterator(_fit_each([self.copy(params) for params in paramMaps], dataset))

    def _fit(self, dataset: Any) -> Any:
        ((_, model),) = _fit_each([self], dataset)
        return model

    def _check(self, dataset: Any) -> None:
        if not hasattr(type(dataset), "rdd") or ".connect." in type(dataset).__module__:
            given = f"{type(dataset).__module__}.{type(dataset).__name__}"
            raise InputError(f"expected a DataFrame of Spark without Spark Connect, not {given}")
        self._check_params()
        twin = with_params_of(self, self._mllib())  # Its Java object lives only as long as it does.
        twin._java_obj.transformSchema(dataset._jdf.schema())  # noqa: SLF001

    @property
    def _columns(self) -> Columns:
        weight = self.getWeightCol() if self.isDefined("weightCol") else None
        has_classes = self.hasParam("rawPredictionCol")
        return Columns(self.getFeaturesCol(), self.getLabelCol(), weight or None, has_classes)

    @property
    def _standardises(self) -> bool:
        """Without a penalty the scale makes no difference, except to the solver."""
        return bool(self.getStandardization() or not self.getRegParam())

    def _view_of_rows(self) -> tuple[Any, ...]:
        """Estimators that agree in this give their workers the same rows."""
        others = (self.getOrDefault(name) for name in ("family", "solver") if self.hasParam(name))
        return self._columns, self._standardises, self.getFitIntercept(), *others

    def _fit_on(self, dataset: Any, workers: Workers) -> Any:
        share = self.getElasticNetParam() if self.hasParam("elasticNetParam") else 0.0
        objective = Objective(
            workers.survey,
            l1=self.getRegParam() * share,
            l2=self.getRegParam() * (1 - share),
            intercept=self.getFitIntercept(),
            standardises=self._standardises,
            is_weighted=bool(self._columns.weight),
            tol=self.getTol(),
            max_iter=self.getMaxIter(),
            train=workers.train,
        )
        model = self._model(self._solve(objective, dataset), dataset)
        return self._copyValues(model._resetUid(self.uid))  # noqa: SLF001

    def _class_count(self, objective: Objective, dataset: Any) -> int:
        """As the label's metadata declare, which `StringIndexer` writes, or else as found."""
        found = objective.data.classes[-1] + 1
        label = dataset.select(self.getLabelCol()).schema[0].metadata.get("ml_attr", {})
        declared = 2 if label.get("type") == "binary" else label.get("num_vals")
        count = declared or len(label.get("vals", ())) or found
        if not found <= count <= MAX_CLASSES:
            rule = f"from {found} to {MAX_CLASSES:,} would do for these labels"
            raise InputError(f"{self.getLabelCol()!r} declares {count:,} classes, but {rule}")
        return int(count)


def _fit_each(estimators: list[_Estimator], dataset: Any) -> Iterator[tuple[int, Any]]:
    """Each one's place and model. Nothing runs between two of those."""
    groups = defaultdict[tuple[Any, ...], list[int]](list)
    for place, estimator in enumerate(estimators):
        estimator._check(dataset)  # noqa: SLF001
        groups[estimator._view_of_rows()].append(place)  # noqa: SLF001
    for (names, *_), group in groups.items():
        for first in range(0, len(group), _MAX_FITS_AT_ONCE):
            places = group[first : first + _MAX_FITS_AT_ONCE]
            fits = [partial(estimators[at]._fit_on, dataset) for at in places]  # noqa: SLF001
            models = run_on_workers(Cluster(dataset.sparkSession), dataset, names, fits)
            for place in places:
                yield place, models.pop(0)


class _SharedIterator(Iterator[Any]):
    """For several threads. Each hears of a failure, since a tuner takes a stop for success."""

    def __init__(self, items: Iterator[Any]) -> None:
        self._items, self._lock = items, threading.Lock()
        self._failure: BaseException | None = None

    def __next__(self) -> Any:
        with self._lock:
            if self._failure is not None:
                raise self._failure
            try:
                return next(self._items)
            except BaseException as error:
                self._failure = error
                raise


@with_setters
class LogisticRegression(
    _Estimator,
    classification.ProbabilisticClassifier,  # type: ignore[misc]
    classification._LogisticRegressionParams,  # type: ignore[misc]  # noqa: SLF001
):
    """`pyspark.ml.classification.LogisticRegression`, without bounds. `tol` is a duality gap."""

    _mllib, _model = classification.LogisticRegression, LogisticRegressionModel

    def _check_params(self) -> None:
        self._checkThresholdConsistency()
        for name in filter(self.isSet, _BOUNDS):
            raise InputError(f"ps.spark does not support {name}")

    def _solve(self, objective: Objective, dataset: Any) -> Fitted:
        count, family = self._class_count(objective, dataset), self.getFamily().lower()
        if family == "binomial" and count > 2:
            raise InputError(f"family='binomial' needs two classes, but the data have {count}")
        if self.isSet("thresholds") and len(self.getThresholds()) != max(count, 2):
            raise InputError(f"thresholds needs one number for each of {max(count, 2)} classes")
        if family == "multinomial" or count > 2:
            return objective.fit_multinomial(count)
        return objective.fit_binary("logistic")


@with_setters
class LinearSVC(_Estimator, classification.Classifier, classification._LinearSVCParams):  # type: ignore[misc]  # noqa: SLF001
    """`pyspark.ml.classification.LinearSVC`. `tol` is a duality gap."""

    _mllib, _model = classification.LinearSVC, LinearSVCModel

    def _solve(self, objective: Objective, dataset: Any) -> Fitted:
        if (count := self._class_count(objective, dataset)) > 2:
            raise InputError(f"LinearSVC needs two classes, not {count}; use it in OneVsRest")
        return objective.fit_binary("hinge")


@with_setters
class LinearRegression(_Estimator, regression.Regressor, regression._LinearRegressionParams):  # type: ignore[misc]  # noqa: SLF001
    """`pyspark.ml.regression.LinearRegression`, without Huber's loss. `tol` is a duality gap."""

    _mllib, _model = regression.LinearRegression, LinearRegressionModel

    def _check_params(self) -> None:
        if self.getLoss() != "squaredError":
            raise InputError(f"ps.spark does not support loss={self.getLoss()!r}")

    def _solve(self, objective: Objective, dataset: Any) -> Fitted:
        return objective.fit_regression(self.getSolver())
