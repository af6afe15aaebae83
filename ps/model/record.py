"""A trained linear model."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import migrations
from ..base.arrays import Array, Floats
from ..base.threads import ThreadTeam, available_cpus
from ..data.labels import type_of_labels
from ..data.notes import EXTRA_FEATURE, INDEX_0, MORE_FEATURES, Note, Notes, warn_of
from ..data.schema import Schema
from ..data.summary import column_shift
from ..io.storage.files import PathLike
from ..objective.losses import Loss, make_loss
from .archive import FORMAT, FORMAT_VERSION, write_archive
from .links import check_has_probabilities, estimates_of, log_probabilities

if TYPE_CHECKING:
    from ..data.renumbering import Renumbering
    from ..data.rows import SparseRows

_MOST_COUNTED = 500_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """Scores a row x as x.coef + intercept, after any scaling, plus any offset. Thread-safe."""

    __module__ = "ps"  # A pickle names it so, and must outlive the names of modules.

    coef: Floats
    """Shape (d,), or (classes, d) for softmax or over two. A one-based file's feature 1 is at 0."""
    intercept: float | Floats
    classes: Array | None
    """The labels, ascending; of two, a positive score means the second. None for regression."""
    loss: str
    index_base: int | None
    """The index that the training files gave to the first feature; None if they had no indices."""
    scale: Floats | None = None
    """With --scale, what each feature is first divided by."""
    normalize: bool = False
    """Each row is then given unit length."""
    _table: Schema | None = field(default=None, repr=False)
    _tie_order: tuple[int, ...] = field(default=(), repr=False)
    """The classes' places, by which wins a tie; empty for ascending."""
    _loss_parameter: float | None = field(default=None, repr=False)
    """Kept only if the loss has a measure of its own. None for the default."""

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """If it was trained on a table."""
        return self._table.all_names() if self._table else None

    @property
    def _loss(self) -> Loss:
        return make_loss(self.loss, self._loss_parameter)

    @property
    def _offset_column(self) -> str:
        return self._table.offset if self._table else ""

    def decision_function(self, X: Any) -> Floats:
        """The scores of a `Dataset`, array, SciPy matrix or data frame: one a row, or one a class.

        Sparse input may be narrower than the model. Its extra features are ignored, with a warning.
        A model with an offset column takes only a frame or a `Dataset` that has it.
        """
        from ..io.matrices import read_if_raw

        rows = self._own_rows(X := read_if_raw(X, self._table), extra := ExtraFeatures())
        warn_of(extra.notes())
        factors = None if self.scale is None else 1 / self.scale
        weights = np.atleast_2d(self.coef if factors is None else self.coef * factors)
        team, weights = ThreadTeam(available_cpus()), np.ascontiguousarray(weights, np.float64)
        scores = np.column_stack([rows.times(w, team) for w in weights])
        if self.normalize:
            squares = (rows.exact_values() * (1 if factors is None else factors[rows.columns])) ** 2
            norms = np.sqrt(np.bincount(rows.row_numbers(), squares, rows.n_rows))[:, None]
            np.divide(scores, norms, scores, where=norms > 0)
        scores += self.intercept
        if self._offset_column:
            scores += X._score_offsets[:, None]
        return scores if self.coef.ndim == 2 else scores[:, 0]

    def predict(self, X: Any) -> Array:
        """The label of each row, as the training data spelled it, or the regression estimate."""
        scores = self.decision_function(X)
        if self.classes is None:
            return estimates_of(self.loss, scores)
        return self.classes[self._winners(scores)]

    def predict_proba(self, X: Any) -> Floats:
        """For logistic and softmax models: the probabilities, shape (rows, classes)."""
        check_has_probabilities(self.loss, "predict_proba")
        return np.exp(self._log_probabilities(self.decision_function(X)))

    def save(self, path: PathLike) -> None:
        """Write the model to exactly `path`, replacing any file there atomically."""
        write_archive(*self._describe(), path)

    def to_onnx(self, path: PathLike) -> None:
        """Write an ONNX model that predicts as this one does. It needs the `onnx` extra."""
        from .onnx_export import OnnxExport

        OnnxExport(
            coef=self.coef,
            intercept=self.intercept,
            classes=self.classes,
            loss=self.loss,
            scale=self.scale,
            normalize=self.normalize,
            table=self._table,
            tie_order=self._tie_order,
        ).write(path)

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        return migrations.stamped(state | {"table": self._table and vars(self._table)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_model(state)
        state["table"] = state["table"] and Schema(**state["table"])
        vars(self).update({field.name: state[field.name.lstrip("_")] for field in fields(self)})

    def _describe(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """The header and the arrays of its file."""
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "loss": self.loss,
            "intercept": np.asarray(self.intercept).tolist(),
            "classes": None if self.classes is None else self.classes.tolist(),
            "label_type": "" if self.classes is None else type_of_labels(self.classes),
            "index_base": self.index_base,
            "has_scale": self.scale is not None,
            "normalize": self.normalize,
            "table": asdict(self._table) if self._table else None,
            "tie_order": self._tie_order,
        }
        if self._loss_parameter is not None:
            header["loss_parameter"] = self._loss_parameter
        return header, {"coef": self.coef} | ({} if self.scale is None else {"scale": self.scale})

    def _winners(self, scores: Floats) -> Array:
        """The place of each row's class."""
        order = np.array(self._tie_order or range(_per_class(scores[:0]).shape[1]))
        return np.asarray(order[_per_class(scores)[:, order].argmax(axis=1)])

    def _log_probabilities(self, scores: Floats) -> Floats:
        return log_probabilities(self.loss, _per_class(scores))

    def _own_rows(self, X: Any, extra: ExtraFeatures) -> SparseRows:
        """On the model's features. Any others are noted in `extra`."""
        from ..data.dataset import Dataset
        from ..data.matrices import csr_for_model, rows_from_csr
        from ..io.matrices import as_matrix

        if not isinstance(X, Dataset):
            rows, width = rows_from_csr(
                csr_for_model(as_matrix(X, self._table)[0], self.coef.shape[-1])
            )
            X = Dataset._of(rows=rows, width=width)
        elif self._table:
            X._check_readable_as(self._table)
        renumbering = self._renumbering(X._index_base, X._table)
        rows, lost = renumbering.apply(X._rows, X.n_features)
        extra.add(lost, X._table, X._index_base)
        return rows

    def _renumbering(self, index_base: int | None, table: Schema | None) -> Renumbering:
        """From the columns of such data to the model's features. Tables match by name."""
        from ..data.renumbering import Renumbering

        if table and self._table:
            return Renumbering.between(table, self._table)
        return Renumbering.shifting(column_shift(index_base, self.index_base), self.coef.shape[-1])

    def _coef_for(self, index_base: int | None, width: int, table: Schema | None) -> Floats:
        places = self._renumbering(index_base, table).of(np.arange(width))
        return np.pad(self.coef, [(0, 0)] * (self.coef.ndim - 1) + [(0, 1)]).take(places, axis=-1)


class ExtraFeatures:
    """It counts the features that data have and a model has not."""

    def __init__(self) -> None:
        self._seen: set[int | str] = set()

    def add(self, columns: Array, table: Schema | None, index_base: int | None) -> None:
        """Of data with that table or index base."""
        if len(self._seen) <= _MOST_COUNTED:
            numbers = (columns[: _MOST_COUNTED + 1].astype(int) + (index_base or 0)).tolist()
            self._seen.update(map(repr, map(table.name_of, numbers)) if table else numbers)

    def notes(self) -> Notes:
        names = sorted(self._seen, key=lambda name: (isinstance(name, str), name))
        more = [Note(MORE_FEATURES)] * (len(names) > _MOST_COUNTED)
        more += [Note(INDEX_0)] * (0 in names[:1])
        return (*(Note(EXTRA_FEATURE, str(name)) for name in names[:_MOST_COUNTED]), *more)


def _per_class(scores: Floats) -> Floats:
    return scores if scores.ndim == 2 else np.column_stack([-scores, scores])
