"""Measuring a model on a part, or writing its predictions, a batch at a time as it is read."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ps.base.arrays import Floats
from ps.base.threads import available_cpus
from ps.cli.prediction_lines import PredictionLines
from ps.data.division import Part
from ps.data.notes import Notes
from ps.data.record import DataRecord
from ps.errors import InputError
from ps.io.options import ReadOptions
from ps.model import ModelRecord
from ps.model.batches import Scorer
from ps.model.scoring import Tally

from .data_root import DataRoot
from .output_root import OutputRoot

# Scores and their probabilities then take about 100 MB, however many classes there are.
_SCORES_AT_ONCE, _ROWS_AT_ONCE = 2**21, 2**18


def rows_at_once(model: ModelRecord) -> int:
    return min(_SCORES_AT_ONCE // np.size(model.intercept), _ROWS_AT_ONCE)


def tally_part(
    root: DataRoot,
    part: Part,
    options: ReadOptions,
    model: ModelRecord,
    on_batch: Callable[[], None],
) -> tuple[Tally, Notes]:
    """Whatever `on_batch` raises ends the work."""
    tally, scorer = Tally(model), Scorer(model, options, needs_labels=True)
    with closing(_scored(root, part, scorer, on_batch)) as batches:
        for rows, scores in batches:
            tally.add(rows, scores)
    return tally, scorer.notes


def predict_part(
    root: DataRoot,
    output_root: OutputRoot,
    part: Part,
    options: ReadOptions,
    model: ModelRecord,
    job_id: str,
    output: str,
    id_column: str,
    probability: bool,
    on_batch: Callable[[], None],
) -> tuple[int, Notes]:
    """Into a folder that the job has claimed. Counts the rows, with any that were left blank."""
    lines = PredictionLines(model, probability, is_csv=True, id_column=id_column, has_header=True)
    scorer = Scorer(model, replace(options, id_column=id_column or None), needs_labels=False)
    with (
        output_root.publishing(output, job_id, part.number) as file,
        closing(_scored(root, part, scorer, on_batch)) as batches,
    ):
        file.write(lines.header)
        for rows, scores in batches:
            file.write(lines.of(scores, rows.is_kept, rows.ids))
        lines.check_count(scorer.rows_read, part.name)
    return lines.count, scorer.notes


def _scored(
    root: DataRoot, part: Part, scorer: Scorer, on_batch: Callable[[], None]
) -> Generator[tuple[DataRecord, Floats]]:
    """It ends only once the files are known not to have changed."""
    with root.reading(part, scorer.options, available_cpus(), True, lambda _: on_batch()) as runs:
        for file, run in runs:
            on_batch()
            # One part cannot tell whether another has index 0.
            if run.index_base is not None and run.n_samples and scorer.model.index_base is None:
                cause = "has LIBSVM indices, and the model was trained without any"
                raise InputError(f"{file.path} {cause}; give --zero-based or --one-based")
            for batch in _in_batches(run, rows_at_once(scorer.model)):
                yield scorer.scored(batch, file.path)


def _in_batches(run: DataRecord, most: int) -> Iterator[DataRecord]:
    """Each has the ids of its own rows, and of those that were left out among them."""
    if run.n_samples <= most:
        yield run
        return
    places = np.arange(run.n_samples) if run.is_kept is None else np.flatnonzero(run.is_kept)
    for start in range(0, run.n_samples, most):
        stop = min(start + most, run.n_samples)
        read = slice(places[start] if start else 0, places[stop] if stop < len(places) else None)
        batch = run.take(np.arange(start, stop))
        batch.is_kept = None if run.is_kept is None else run.is_kept[read]
        batch.ids, batch.notes = run.ids and run.ids[read], () if start else run.notes
        yield batch
