"""A trained linear model, as the library passes it on. Users get a `ps.Model`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_INDEX, MAX_MODEL_WEIGHTS
from ..base.threads import ThreadTeam, available_cpus
from ..data.labels import type_of_labels
from ..data.notes import EXTRA_FEATURE, INDEX_0, MORE_FEATURES, Note, Notes, warn_of
from ..data.schema import Schema
from ..data.summary import column_shift
from ..errors import InputError
from ..objective.losses import Loss, make_loss
from .archive import FORMAT, FORMAT_VERSION
from .links import log_probabilities
from .spreading import spread

if TYPE_CHECKING:
    from ..data.record import DataRecord
    from ..data.renumbering import Renumbering

_MOST_COUNTED = 500_000
_SIGNS = np.array([-1.0, 1.0])


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelRecord:
    """Scores a row x as x.coef + intercept, after any scaling, plus any offset. See `Model`."""

    coef: Floats
    intercept: float | Floats
    classes: Array | None
    loss: str
    index_base: int | None
    scale: Floats | None = None
    normalize: bool = False
    table: Schema | None = None
    tie_order: tuple[int, ...] = ()
    """The classes' places, by which wins a tie; empty for ascending."""
    loss_parameter: float | None = None
    """Kept only if the loss has a measure of its own. None for the default."""
    precision: Floats | None = None
    """Of each weight. 0 stands for `plain_precision`, where training left no trace."""
    settings: dict[str, Any] = field(default_factory=dict)
    """With precisions: those of the job's `KEPT_SETTINGS` that had a value."""

    @property
    def plain_precision(self) -> float:
        cost = self.settings.get("C")
        return float(1 - self.settings.get("l1_ratio", 0)) / cost if cost else 0.0

    def without_precision(self) -> ModelRecord:
        """For whoever only scores with it, or starts from it."""
        return self if self.precision is None else replace(self, precision=None, settings={})

    @property
    def loss_function(self) -> Loss:
        return make_loss(self.loss, self.loss_parameter)

    @property
    def offset_column(self) -> str:
        return self.table.offset if self.table else ""

    @property
    def full_width(self) -> int:
        """The features as users count them, with the buckets that are not in use."""
        return self.table.full_width if self.table else int(self.coef.shape[-1])

    def full(self, reader: str) -> ModelRecord:
        """With a weight for every bucket, for a `reader` that knows no other layout."""
        if not (self.table and self.table.buckets):
            return self
        numbers, width = self.table.feature_numbers(), self.full_width
        if width > MAX_INDEX or np.size(self.intercept) * width > MAX_MODEL_WEIGHTS:
            cause = f"needs a weight for each of {width:,} features, which are too many"
            raise InputError(f"{reader} {cause}; train with a lower --hash-bits")
        scale = None if self.scale is None else spread(self.scale, numbers, width, 1.0)
        coef = spread(self.coef, numbers, width)
        return replace(self.without_precision(), coef=coef, scale=scale, table=self.table.full)

    def scores(self, X: Any, extra: ExtraFeatures | None = None) -> Floats:
        """Of a `DataRecord`, array, SciPy matrix or data frame.

        Features that the model lacks are noted in `extra`, or else warned of. A bucket that
        training did not meet is none of those: it has the weight 0 and the scale 1.
        """
        from ..io.matrices import collected, raw_batches

        noted = extra or ExtraFeatures()
        batches = raw_batches(X := collected(X), self.table) or [self._as_data(X)]
        scores = [self._batch_scores(batch, noted) for batch in batches]
        warn_of(() if extra else noted.notes())
        return scores[0] if len(scores) == 1 else np.concatenate(scores)

    def _batch_scores(self, X: DataRecord, extra: ExtraFeatures) -> Floats:
        renumbering = self.renumbering(X.index_base, X.table)
        rows, lost = renumbering.apply(X.rows, X.n_features)
        is_unseen = renumbering.full.of(lost) >= 0
        extra.add(lost[~is_unseen], X.table, X.index_base)
        factors = None if self.scale is None else 1 / self.scale
        weights = np.atleast_2d(self.coef if factors is None else self.coef * factors)
        team, weights = ThreadTeam(available_cpus()), np.ascontiguousarray(weights, np.float64)
        scores = np.column_stack([rows.times(w, team) for w in weights])
        if self.normalize:
            squares = (rows.exact_values() * (1 if factors is None else factors[rows.columns])) ** 2
            sums = np.bincount(rows.row_numbers(), squares, rows.n_rows)
            if is_unseen.any():
                unseen = X.rows.exact_values() * np.isin(X.rows.columns, lost[is_unseen])
                sums = sums + np.bincount(X.rows.row_numbers(), unseen**2, rows.n_rows)
            norms = np.sqrt(sums)[:, None]
            np.divide(scores, norms, scores, where=norms > 0)
        scores += self.intercept
        if self.offset_column:
            scores += X.score_offsets[:, None]
        return scores if self.coef.ndim == 2 else scores[:, 0]

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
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
            "table": self.table.to_plain() if self.table else None,
            "has_buckets": bool(self.table and self.table.buckets),
            "tie_order": self.tie_order,
        }
        if self.loss_parameter is not None:
            header["loss_parameter"] = self.loss_parameter
        if self.precision is not None:
            header["settings"] = dict(sorted(self.settings.items()))
        buckets = self.table and self.table.buckets
        return header, self.arrays() | ({"buckets": buckets.unpacked()} if buckets else {})

    def arrays(self) -> dict[str, Floats]:
        """Those with a number for each feature."""
        arrays = {"coef": self.coef, "scale": self.scale, "precision": self.precision}
        return {name: array for name, array in arrays.items() if array is not None}

    def winners(self, scores: Floats) -> Array:
        """The place of each row's class."""
        if not self.tie_order:
            return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        order = np.array(self.tie_order)
        return np.asarray(order[_per_class(scores)[:, order].argmax(axis=1)])

    def log_probabilities(self, scores: Floats) -> Floats:
        return log_probabilities(self.loss, _per_class(scores))

    def _as_data(self, X: Any) -> DataRecord:
        from ..data.matrices import csr_for_model, rows_from_csr
        from ..data.record import DataRecord
        from ..io.matrices import as_matrix

        if isinstance(X, DataRecord):
            if self.table:
                X.check_readable_as(self.table)
            return X
        rows, width = rows_from_csr(csr_for_model(as_matrix(X, self.table)[0], self.full_width))
        return DataRecord(stored=rows, n_features=width)

    def renumbering(self, index_base: int | None, table: Schema | None) -> Renumbering:
        """From the columns of such data to the model's features. Tables match by name."""
        from ..data.renumbering import Renumbering

        if table and self.table:
            return Renumbering.between(table, self.table)
        if table and table.buckets:
            return Renumbering(table.feature_numbers(), 0, self.coef.shape[-1])
        shift, buckets = (
            column_shift(index_base, self.index_base),
            self.table and self.table.buckets,
        )
        return Renumbering.shifting(shift, self.coef.shape[-1], buckets or None)

    def coef_for(self, index_base: int | None, width: int, table: Schema | None) -> Floats:
        """Its weights for such data, which may be its own array."""
        return _picked(self.coef, self.renumbering(index_base, table), width, 0.0)

    def scale_for(self, index_base: int | None, width: int, table: Schema | None) -> Floats | None:
        if self.scale is None:
            return None
        return _picked(self.scale, self.renumbering(index_base, table), width, 1.0)


def _picked(values: Floats, renumbering: Renumbering, width: int, rest: float) -> Floats:
    if renumbering.keeps(width):
        return values[..., :width]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)], constant_values=rest)
    return padded.take(renumbering.of(np.arange(width)), axis=-1)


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
    return scores if scores.ndim == 2 else scores[:, None] * _SIGNS
