"""Measuring a model on a part, or writing its predictions, a batch at a time as it is read."""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace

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
            yield scorer.scored(run, file.path)
