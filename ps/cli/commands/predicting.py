"""The commands that use a model: predict, evaluate and export."""

from __future__ import annotations

import logging
import shutil
import sys
import tempfile
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import ps

from ...errors import InputError
from ...io.options import ReadOptions
from ...io.storage.files import check_writable, replace_atomically
from ...io.storage.urls import file_name
from .. import on_server
from ..data_options import file_flags
from ..options import Outputs, json_flag

if TYPE_CHECKING:
    from ...io.storage.input_file import InputFile
    from ...model.batches import Scorer

_MAX_HELD_BYTES = 16 << 20
_log = logging.getLogger(__name__)
_model_argument = click.argument("model_file", metavar="MODEL")
_data_argument = click.argument("data", nargs=-1)


def _load(
    model_file: str,
    data: tuple[str, ...],
    flags: dict[str, Any],
    needs_labels: bool,
    output: str | None = None,
    id_column: str | None = None,
) -> tuple[Scorer, list[InputFile]]:
    from ...io.storage.finding import find_files
    from ...model.batches import Scorer
    from ...model.loading import read_model

    on_server.require_data(data)
    model, files, options = read_model(model_file), find_files(data), ReadOptions.pop_from(flags)
    if output is not None:
        check_writable(output, inputs=[model_file, *files])
    return Scorer(model, replace(options, id_column=id_column or None), needs_labels), files


@click.command()
@_model_argument
@_data_argument
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Write here. With --server, a new folder below the --output-root.",
)
@click.option(
    "--probability",
    is_flag=True,
    help="Write the probability of the larger label or, as CSV, of each of more classes.",
)
@click.option(
    "--id-column", metavar="COLUMN", help="Write CSV, with this column before each prediction."
)
@on_server.optional_server_flags
@file_flags
def predict(
    model_file: str,
    data: tuple[str, ...],
    output: str | None,
    probability: bool,
    id_column: str | None,
    detach: bool,
    **flags: Any,
) -> int:
    """Write one prediction for each row. MODEL is ours or LIBLINEAR's."""
    from ...model.scoring import Tally
    from ..prediction_lines import PredictionLines
    from ..summary import describe_scores

    if how := on_server.pop_connection(flags, detach):
        from ..following import run_job

        on_server.require_data(data)
        if output is None:
            raise click.UsageError("with --server, -o must name a folder for the predictions")
        flags |= {"probability": probability, "id_column": id_column}
        return run_job(
            lambda client: client.predict(ps.load_model(model_file), data, output, **flags),
            how,
            Outputs(None, None, as_json=False),
            detach,
        )
    scorer, files = _load(
        model_file, data, flags, needs_labels=False, output=output, id_column=id_column
    )
    is_csv = file_name(output or "").lower().endswith((".csv", ".tsv"))
    lines = PredictionLines(scorer.model, probability, is_csv, id_column or "")
    tally, has_labels = Tally(scorer.model), True
    # The last row may be bad, and what has gone down a pipe cannot be taken back.
    with tempfile.SpooledTemporaryFile(_MAX_HELD_BYTES) as spool:
        spool.write(lines.header)
        for rows, scores in scorer.of_files(files):
            spool.write(lines.of(scores, rows.is_kept, rows.ids))
            if has_labels := has_labels and rows.has_labels:
                tally.add(rows, scores)
        lines.check_count(scorer.rows_read, ", ".join(data))
        spool.seek(0)
        target = nullcontext(sys.stdout.buffer) if output is None else replace_atomically(output)
        with target as file:
            shutil.copyfileobj(spool, file)
    if has_labels and tally.word is None:
        try:
            tally.check_labels(", ".join(data))
        except InputError as error:  # Rows to predict often carry a stand-in for a label.
            _log.warning("warning: %s", error)
        else:
            _log.info("test %s", describe_scores(tally.measures()))
    return 0


@click.command()
@_model_argument
@_data_argument
@json_flag
@on_server.optional_server_flags
@file_flags
@click.option("--weight-file", metavar="FILE", help="Each row's weight, one number a line.")
def evaluate(
    model_file: str, data: tuple[str, ...], as_json: bool, detach: bool, **flags: Any
) -> int:
    """Measure a model on labelled rows: accuracy and areas, or RMSE and R^2, and its own loss.

    Beside each measure is the best that a constant prediction scores on the same rows.
    A table then compares the predictions with the labels, for each tenth of the rows.
    With --server and no DATA, the rows are those of its ranked workers.
    """
    from ...model.scoring import Tally
    from ..reports import report_measures

    if how := on_server.pop_connection(flags, detach):
        from ..following import run_job

        return run_job(
            lambda client: client.evaluate(ps.load_model(model_file), data, **flags),
            how,
            Outputs(None, None, as_json),
            detach,
        )
    scorer, files = _load(model_file, data, flags, needs_labels=True)
    tally = Tally(scorer.model)
    for rows, scores in scorer.of_files(files):
        tally.add(rows, scores)
    report_measures(tally.evaluation(", ".join(data)), as_json)
    return 0


@click.command()
@_model_argument
@click.option("--format", "kind", type=click.Choice(["liblinear", "onnx"]), required=True)
@click.option("-o", "--output", metavar="FILE", required=True, help="Write it here.")
def export(model_file: str, kind: str, output: str) -> None:
    """Write a model in another program's format."""
    from ...model import model_record
    from ...model.liblinear import write_liblinear_model

    check_writable(output, inputs=[model_file])
    model = ps.load_model(model_file)
    if kind == "onnx":
        model.to_onnx(output)
    else:
        write_liblinear_model(model_record(model), output)
