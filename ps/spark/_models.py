"""The fitted models.

Each hands its coefficients to MLlib's model of the same name, which then scores rows inside the
executors' JVMs. So output columns, their metadata and thresholds are MLlib's, and no row passes
through Python.
"""

from __future__ import annotations

from typing import Any, ClassVar

from pyspark.ml import classification, regression
from pyspark.ml.linalg import DenseMatrix, DenseVector
from pyspark.ml.util import (
    DefaultParamsReader,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)
from pyspark.ml.wrapper import JavaWrapper

from ..errors import InputError
from ..model import Model
from ..objective.losses import SOFTMAX
from ._fitted import Fitted
from ._jvm import matrix_in_jvm, vector_in_jvm
from ._params import with_params_of, with_setters

_HEADER = "cocoa"


class _Model(MLReadable, MLWritable):  # type: ignore[misc]
    _mllib: ClassVar[Any]

    def __init__(self, fitted: Fitted, training_data: Any = None) -> None:
        super().__init__()
        self._fitted, self._training_data = fitted, training_data
        self._last_twin: tuple[object, Any] = None, None
        self._summary: Any = None

    @property
    def dualityGap(self) -> float:
        """No model's objective is below this one's by more than this share of it."""
        return self._fitted.certificate.relative_gap

    @property
    def converged(self) -> bool:
        """Whether the gap is within `tol`."""
        return self._fitted.certificate.converged

    @property
    def objective(self) -> float:
        """The weighted mean loss on the training data, plus the penalty."""
        return self._fitted.certificate.objective

    @property
    def numFeatures(self) -> int:
        return int(self._fitted.coef.shape[1])

    @property
    def coefficients(self) -> Any:
        self._check_one_row("coefficients", "coefficientMatrix")
        return DenseVector(self._fitted.coef[0].copy())

    @property
    def intercept(self) -> float:
        self._check_one_row("intercept", "interceptVector")
        return float(self._fitted.intercepts[0])

    @property
    def hasSummary(self) -> bool:
        """False once it has been saved and loaded."""
        return self._training_data is not None

    def toModel(self) -> Model:
        """The same coefficients as a `ps.Model`, which needs no Spark and has no thresholds."""
        return self._fitted.as_model()

    def toMLlib(self) -> Any:
        """The same coefficients and parameters as MLlib's model, which needs no cocoa-ps."""
        name = f"{self._mllib.__module__}.{self._mllib.__name__}"
        in_jvm = JavaWrapper._new_java_obj(  # noqa: SLF001
            name.replace("pyspark", "org.apache.spark"), self.uid, *self._jvm_arguments()
        )
        return with_params_of(self, self._mllib(in_jvm))

    def predict(self, value: Any) -> float:
        return float(self._twin().predict(value))

    def evaluate(self, dataset: Any) -> Any:
        """MLlib's summary of the model on these data."""
        return self._twin().evaluate(dataset)

    def write(self) -> Any:
        return _Writer(self)

    @classmethod
    def read(cls) -> Any:
        return _Reader(cls)

    def __repr__(self) -> str:
        return f"{type(self).__name__}: uid={self.uid}, numFeatures={self.numFeatures}"

    def _transform(self, dataset: Any) -> Any:
        return self._twin().transform(dataset)

    def _twin(self) -> Any:
        params = self.uid, self.extractParamMap()
        if (last := self._last_twin)[0] != params:
            last = self._last_twin = params, self.toMLlib()
        return last[1]

    def _jvm_arguments(self) -> tuple[Any, ...]:
        return vector_in_jvm(self._fitted.coef[0]), self.intercept

    def _training_summary(self) -> Any:
        if not self.hasSummary:
            raise RuntimeError("a model that was loaded has no training summary; use `evaluate`")
        if self._summary is None:
            summary = self.evaluate(self._training_data)
            summary.objectiveHistory = list(self._fitted.objectives) or [self.objective]
            summary.totalIterations, self._summary = self._fitted.rounds, summary
        return self._summary

    def _check_one_row(self, name: str, other: str) -> None:
        if self._fitted.loss == SOFTMAX:
            raise InputError(f"a multinomial model has no {name}; use {other}")


class _Classifier(_Model):
    @property
    def numClasses(self) -> int:
        return self._fitted.class_count

    def predictRaw(self, value: Any) -> Any:
        return self._twin().predictRaw(value)


@with_setters
class LogisticRegressionModel(
    _Classifier,
    classification.ProbabilisticClassificationModel,  # type: ignore[misc]
    classification._LogisticRegressionParams,  # type: ignore[misc]  # noqa: SLF001
):
    """What `LogisticRegression` fits."""

    _mllib = classification.LogisticRegressionModel

    @property
    def coefficientMatrix(self) -> Any:
        coef = self._fitted.coef
        return DenseMatrix(*coef.shape, coef.flatten(), isTransposed=True)

    @property
    def interceptVector(self) -> Any:
        return DenseVector(self._fitted.intercepts.copy())

    @property
    def summary(self) -> Any:
        return self._training_summary()

    def predictProbability(self, value: Any) -> Any:
        return self._twin().predictProbability(value)

    def _jvm_arguments(self) -> tuple[Any, ...]:
        is_multinomial = self._fitted.loss == SOFTMAX
        matrix = matrix_in_jvm(self._fitted.coef)
        return matrix, self.interceptVector, self.numClasses, is_multinomial


@with_setters
class LinearSVCModel(
    _Classifier,
    classification.ClassificationModel,  # type: ignore[misc]
    classification._LinearSVCParams,  # type: ignore[misc]  # noqa: SLF001
):
    """What `LinearSVC` fits."""

    _mllib = classification.LinearSVCModel

    def summary(self) -> Any:
        """A method, as in MLlib."""
        return self._training_summary()


@with_setters
class LinearRegressionModel(
    _Model,
    regression.RegressionModel,  # type: ignore[misc]
    regression._LinearRegressionParams,  # type: ignore[misc]  # noqa: SLF001
):
    """What `LinearRegression` fits."""

    _mllib = regression.LinearRegressionModel

    @property
    def scale(self) -> float:
        """Only Huber's loss has another."""
        return 1.0

    @property
    def summary(self) -> Any:
        return self._training_summary()


class _Writer(MLWriter):  # type: ignore[misc]
    def __init__(self, model: _Model) -> None:
        super().__init__()
        self._model = model

    def saveImpl(self, path: str) -> None:
        header = self._model._fitted.save(self.sparkSession, f"{path}/data")  # noqa: SLF001
        DefaultParamsWriter.saveMetadata(self._model, path, self.sc, {_HEADER: header})


class _Reader(MLReader):  # type: ignore[misc]
    def __init__(self, kind: type[_Model]) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str) -> Any:
        metadata = DefaultParamsReader.loadMetadata(path, self.sc)
        if metadata["class"] != (wanted := f"{self._kind.__module__}.{self._kind.__name__}"):
            raise InputError(f"{path} holds a {metadata['class']}, not a {wanted}")
        fitted = Fitted.load(self.sparkSession, f"{path}/data", metadata[_HEADER])
        model = self._kind(fitted)._resetUid(metadata["uid"])  # noqa: SLF001
        DefaultParamsReader.getAndSetParams(model, metadata)
        return model
