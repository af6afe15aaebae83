"""Data for a model to score, a batch of rows at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ..base.arrays import Floats
from ..base.threads import available_cpus
from ..data.matrices import weights_from_array
from ..data.notes import BLANK, READ, Notes, summed, warn_of
from ..data.record import DataRecord
from ..errors import InputError
from ..io.encoding.joining import join
from ..io.formats.weight_file import read_weights
from ..io.options import ReadOptions
from ..io.reading import Files, check_has_rows, check_width, names_of, read_batches
from .record import ExtraFeatures, ModelRecord


class Scorer:
    """It scores batches, and keeps their notes."""

    def __init__(self, model: ModelRecord, options: ReadOptions, needs_labels: bool) -> None:
        if options.zero_based is not None:  # It says which index is the model's first feature.
            model = replace(model, index_base=0 if options.zero_based else 1)
        self.model, self.options = model, options.for_model(model.table, needs_labels)
        self._extra, self._notes = ExtraFeatures(), Notes()
        self.rows_read = 0
        """As the readers counted them, before any was left out."""

    @property
    def notes(self) -> Notes:
        return self._notes + self._extra.notes()

    def scored(self, data: DataRecord, source: str) -> tuple[DataRecord, Floats]:
        """Each batch has its own label names, and may lack labels or rows."""
        if self.options.id_column and data.ids is None and data.n_samples:
            raise InputError(f"--id-column is for tables, but {source} is not one")
        check_width(source, data, self.model.table, self.model.full_width)
        self.rows_read += sum(note.count for note in data.notes if note.kind in (READ, BLANK))
        self._notes = summed(self._notes + data.notes)
        if not data.n_samples:
            return data, np.empty((0, *self.model.coef.shape[:-1]))
        return data, self.model.scores(data, self._extra)

    def of_files(self, files: Files) -> Iterator[tuple[DataRecord, Floats]]:
        """It tells the notes at the end."""
        path, count, source = self.options.weight_file, 0, names_of(files)
        weights = None if path is None else read_weights(path, None)
        batches = read_batches(files, self.options, available_cpus())
        for data in batches if self.model.index_base is not None else _with_text_whole(batches):
            (rows, scores), count = self.scored(data, source), count + data.n_samples
            if weights is not None:
                if count > len(weights):  # Only the count is still wanted, for the error.
                    continue
                rows.weights = weights[count - data.n_samples : count]
            yield rows, scores
        warn_of(self.notes)
        check_has_rows(source, count)
        if weights is not None:
            weights_from_array(weights, count, str(path))


def _with_text_whole(batches: Iterable[DataRecord]) -> Iterator[DataRecord]:
    """If the model has no index base the data decide, and only all of them can."""
    for data in (rest := iter(batches)):
        is_text = data.index_base is not None and data.n_samples
        yield join(chain([data], rest), "the data") if is_text else data
