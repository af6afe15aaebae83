"""A trained linear model, as the library passes it on. Users get a `ps.Model`."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Array, Floats
from ..base.threads import ThreadTeam, available_cpus
from ..data.labels import type_of_labels
from ..data.notes import EXTRA_FEATURE, INDEX_0, MORE_FEATURES, Note, Notes, warn_of
from ..data.schema import Schema
from ..data.summary import column_shift
from ..objective.losses import Loss, make_loss
from .archive import FORMAT, FORMAT_VERSION
from .links import log_probabilities

if TYPE_CHECKING:
    from ..data.renumbering import Renumbering
    from ..data.rows import SparseRows

_MOST_COUNTED = 500_000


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

    @property
    def loss_function(self) -> Loss:
        return make_loss(self.loss, self.loss_parameter)

    @property
    def offset_column(self) -> str:
        return self.table.offset if self.table else ""

    def scores(self, X: Any) -> Floats:
        """Of a `DataRecord`, array, SciPy matrix or data frame."""
        from ..io.matrices import read_if_raw

        rows = self.own_rows(X := read_if_raw(X, self.table), extra := ExtraFeatures())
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
        if self.offset_column:
            scores += X.score_offsets[:, None]
        return scores if self.coef.ndim == 2 else scores[:, 0]

    def describe(self) -> tuple[dict[str, Any], dict[str, Floats]]:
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
            "table": asdict(self.table) if self.table else None,
            "tie_order": self.tie_order,
        }
        if self.loss_parameter is not None:
            header["loss_parameter"] = self.loss_parameter
        return header, {"coef": self.coef} | ({} if self.scale is None else {"scale": self.scale})

    def winners(self, scores: Floats) -> Array:
        """The place of each row's class."""
        order = np.array(self.tie_order or range(_per_class(scores[:0]).shape[1]))
        return np.asarray(order[_per_class(scores)[:, order].argmax(axis=1)])

    def log_probabilities(self, scores: Floats) -> Floats:
        return log_probabilities(self.loss, _per_class(scores))

    def own_rows(self, X: Any, extra: ExtraFeatures) -> SparseRows:
        """On the model's features. Any others are noted in `extra`."""
        from ..data.matrices import csr_for_model, rows_from_csr
        from ..data.record import DataRecord
        from ..io.matrices import as_matrix

        if not isinstance(X, DataRecord):
            rows, width = rows_from_csr(
                csr_for_model(as_matrix(X, self.table)[0], self.coef.shape[-1])
            )
            X = DataRecord(stored=rows, n_features=width)
        elif self.table:
            X.check_readable_as(self.table)
        renumbering = self.renumbering(X.index_base, X.table)
        rows, lost = renumbering.apply(X.rows, X.n_features)
        extra.add(lost, X.table, X.index_base)
        return rows

    def renumbering(self, index_base: int | None, table: Schema | None) -> Renumbering:
        """From the columns of such data to the model's features. Tables match by name."""
        from ..data.renumbering import Renumbering

        if table and self.table:
            return Renumbering.between(table, self.table)
        return Renumbering.shifting(column_shift(index_base, self.index_base), self.coef.shape[-1])

    def coef_for(self, index_base: int | None, width: int, table: Schema | None) -> Floats:
        """Its weights for such data, which may be its own array."""
        renumbering = self.renumbering(index_base, table)
        if renumbering.keeps(width):
            return self.coef[..., :width]
        places = renumbering.of(np.arange(width))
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
