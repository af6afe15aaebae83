"""`ps.Model`, the public face of a `ModelRecord`, and `ps.load_model`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import migrations
from ..base.arrays import Array, Floats
from ..base.container import check_fits
from ..data.schema import Schema
from ..errors import InputError
from ..io.storage.files import PathLike
from .archive import write_archive
from .links import check_has_probabilities, estimates_of, probabilities_of_one
from .record import ModelRecord
from .spreading import spread

if TYPE_CHECKING:
    from .single_rows import RowScorer


class Model:
    """Scores a row x as x.coef + intercept, after any scaling, plus any offset. Thread-safe."""

    __module__ = "ps"  # A pickle names it so, and must outlive the names of modules.

    def __init__(self, record: ModelRecord) -> None:
        """Training and `load_model` make models."""
        self._record = record

    @cached_property
    def coef(self) -> Floats:
        """Shape (d,), or (classes, d) for softmax or over two. A one-based feature 1 is at 0."""
        return self._spread("coef", 0.0)

    @property
    def intercept(self) -> float | Floats:
        return self._record.intercept

    @property
    def classes(self) -> Array | None:
        """The labels, ascending, or None for regression. Of two, a score above 0 is the second."""
        return self._record.classes

    @property
    def loss(self) -> str:
        return self._record.loss

    @property
    def index_base(self) -> int | None:
        """The index that the training files gave to the first feature; None if they had none."""
        return self._record.index_base

    @cached_property
    def scale(self) -> Floats | None:
        """With --scale, what each feature is first divided by."""
        return None if self._record.scale is None else self._spread("scale", 1.0)

    @cached_property
    def precision(self) -> Floats | None:
        """How firmly the training rows and the penalty hold each weight, if that was kept."""
        if self._record.precision is None:
            return None
        return self._spread("precision", self._record.plain_precision)

    @property
    def normalize(self) -> bool:
        """Each row is then given unit length."""
        return self._record.normalize

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """If it was trained on a table."""
        return table.all_names() if (table := self._record.table) else None

    def in_use(self, name: str = "coef") -> tuple[Array, Array]:
        """The features' ascending numbers, and their part of the attribute of that name.

        That is `coef`, `scale`, `precision` or `feature_names`.
        It leaves out the hashed features that training never met, and so fits where those may not.
        """
        model = self._record
        numbers = model.table.feature_numbers() if model.table else np.arange(model.full_width)
        if name == "feature_names" and model.table:
            return numbers, np.array([*map(model.table.name_of, range(len(numbers)))], object)
        return numbers, self._held(name)

    def _held(self, name: str) -> Floats:
        if name not in (arrays := self._record.arrays()):
            raise InputError(f"this model has no {name!r}, but only {' and '.join(arrays)}")
        own = arrays[name]
        return np.where(own > 0, own, self._record.plain_precision) if name == "precision" else own

    def _spread(self, name: str, rest: float) -> Floats:
        values = self._held(name)
        if not ((table := self._record.table) and table.buckets):
            return values
        if rest:  # Zeros take no memory until they are written.
            table.check_fillable(name)
        size = 8 * len(np.atleast_2d(values)) * table.full_width
        check_fits(name, size, f"the model's in_use({name!r}) has only the features in use")
        whole = spread(values, table.feature_numbers(), table.full_width, rest)
        whole.flags.writeable = False  # The model would not see a change.
        return whole

    def decision_function(self, X: Any) -> Floats:
        """The scores of a `Dataset`, array, SciPy matrix or data frame: one a row, or one a class.

        A dict is one raw row of a table, and a list of dicts is several.
        Sparse input may be narrower than the model. Its extra features are ignored, with a warning.
        A model with an offset column takes only rows that have it.
        """
        if _are_dicts(X) or (self._record.table and isinstance(X, list) and not X):
            return self._row_scorer.scores(X)
        from ..io.dataset import Dataset, data_record

        return self._record.scores(data_record(X) if isinstance(X, Dataset) else X)

    @cached_property
    def _row_scorer(self) -> RowScorer:
        from .single_rows import RowScorer

        return RowScorer(self._record)

    def predict(self, X: Any) -> Array:
        """The label of each row, as the training data spelled it, or the regression estimate."""
        scores = self.decision_function(X)
        if self.classes is None:
            return estimates_of(self.loss, scores)
        return self.classes[self._record.winners(scores)]

    def predict_proba(self, X: Any) -> Floats:
        """For logistic and softmax models: the probabilities, shape (rows, classes)."""
        check_has_probabilities(self.loss, "predict_proba")
        if type(X) is dict:
            return probabilities_of_one(self.loss, self._row_scorer.of_row(X))
        return np.exp(self._record.log_probabilities(self.decision_function(X)))

    def save(self, path: PathLike) -> None:
        """Write the model to exactly `path`, replacing any file there atomically."""
        write_archive(*self._record.describe(), path)

    def to_onnx(self, path: PathLike) -> None:
        """Write an ONNX model that predicts as this one does. It needs the `onnx` extra."""
        from .onnx_export import OnnxExport

        OnnxExport(**vars(self._record)).write(path)

    def __repr__(self) -> str:
        return f"<{self.loss} Model of {self._record.full_width:,} features>"

    def __getstate__(self) -> dict[str, Any]:
        table = self._record.table
        return migrations.stamped(vars(self._record) | {"table": table and table.pickled()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_model(state)
        state["table"] = state["table"] and Schema.unpickled(state["table"])
        self._record = ModelRecord(**{it.name: state[it.name] for it in fields(ModelRecord)})


def _are_dicts(X: Any) -> bool:
    """A sparse matrix of SciPy's may be a dict too."""
    first = X[0] if isinstance(X, (list, tuple)) and X else X
    return type(first) is dict or (isinstance(first, Mapping) and not hasattr(first, "tocsr"))


def model_record(model: Model) -> ModelRecord:
    return model._record  # noqa: SLF001


def load_model(path: PathLike) -> Model:
    """Read a model of ours or of LIBLINEAR's. Raises `InputError` if it is anything else."""
    from .loading import read_model

    return Model(read_model(path))
