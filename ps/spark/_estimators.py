"""The estimators. They share MLlib's parameters, but do not descend from its estimators: a
`Pipeline` would save such a stage through the JVM, and load it as MLlib's own."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, ClassVar, Self

from pyspark import StorageLevel
from pyspark.ml import classification, regression
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable

from ..base.limits import MAX_CLASSES
from ..errors import InputError
from ._cluster import Cluster
from ._fitted import Fitted
from ._models import LinearRegressionModel, LinearSVCModel, LogisticRegressionModel
from ._objectives import Objective
from ._params import with_params_of, with_setters
from ._stage import Trainer
from ._survey import Columns, survey

_BOUNDS = (
    *("lowerBoundsOnCoefficients", "upperBoundsOnCoefficients"),
    *("lowerBoundsOnIntercepts", "upperBoundsOnIntercepts"),
)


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

    def _fit(self, dataset: Any) -> Any:
        if not hasattr(type(dataset), "rdd") or ".connect." in type(dataset).__module__:
            given = f"{type(dataset).__module__}.{type(dataset).__name__}"
            raise InputError(f"expected a DataFrame of Spark without Spark Connect, not {given}")
        self._check_params()
        twin = with_params_of(self, self._mllib())  # Its Java object lives only as long as it does.
        twin._java_obj.transformSchema(dataset._jdf.schema())  # noqa: SLF001
        cluster = Cluster(dataset.sparkSession)
        weight = self.getWeightCol() if self.isDefined("weightCol") else None
        names = Columns(self.getFeaturesCol(), self.getLabelCol(), weight or None)
        rows = names.of(dataset)
        share = self.getElasticNetParam() if self.hasParam("elasticNetParam") else 0.0
        with ExitStack() as stack:
            trainer = stack.enter_context(Trainer(cluster, rows))
            if dataset.storageLevel == rows.storageLevel == StorageLevel.NONE:
                stack.callback(rows.persist().unpersist)  # The rows are read twice.
            objective = Objective(
                survey(rows, names, classifies=self.hasParam("rawPredictionCol")),
                l1=self.getRegParam() * share,
                l2=self.getRegParam() * (1 - share),
                intercept=self.getFitIntercept(),
                standardises=self.getStandardization(),
                is_weighted=bool(weight),
                tol=self.getTol(),
                max_iter=self.getMaxIter(),
                train=trainer.train,
            )
            fitted = self._solve(objective, dataset)
        return self._copyValues(self._model(fitted, dataset)._resetUid(self.uid))  # noqa: SLF001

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
