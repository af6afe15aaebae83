"""The commands that work on files: train, predict and split."""

from __future__ import annotations

import logging
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from ..config import JobConfig
from ..errors import InputError, Interrupted
from ..files import check_writable, replace_atomically
from ..limits import MAX_WORKERS
from ..losses import LOSSES
from ..urls import is_url
from .options import (
    Outputs,
    history_flag,
    index_base_flag,
    job_flags,
    json_flag,
    local_solver_flag,
    log_flag,
    model_flag,
    split_by_flag,
)

_log = logging.getLogger(__name__)


@click.command()
@click.argument("data", nargs=-1, required=True)
@model_flag
@history_flag
@click.option("--test", metavar="DATA", help="Report accuracy or RMSE on these rows.")
@json_flag
@click.option("--workers", type=int, metavar="K", help="Use a server and K worker processes.")
@click.option(
    "--worker-timeout",
    type=float,
    metavar="SECONDS",
    help="How long each of those may take to join.  [default: 600]",
)
@index_base_flag
@local_solver_flag
@log_flag
@job_flags()
def train(
    data: tuple[str, ...],
    output: str | None,
    history: str | None,
    test: str | None,
    as_json: bool,
    workers: int | None,
    worker_timeout: float | None,
    zero_based: bool | None,
    local_solver: str | None,
    **settings: Any,
) -> int:
    """Train a model on LIBSVM files or binary shards, folders of them, or - for standard input."""
    import ps

    from ..data.sources import find_files
    from .progress import progress_display
    from .summary import score, summarise

    JobConfig.from_keywords(settings)  # A mistyped flag should not wait for the data.
    files, test_files = find_files(data), find_files(test) if test else []
    outputs = Outputs(output, history, as_json)
    outputs.check(inputs=files + test_files)
    try:
        with progress_display("reading the data") as show:
            held_out = ps.read_data(test_files, zero_based=zero_based) if test else None
            result = ps.train(
                files,
                workers=workers,
                worker_timeout=worker_timeout,
                zero_based=zero_based,
                local_solver=local_solver,
                on_progress=show,
                **settings,
            )
    except Interrupted as interrupted:
        result, held_out = interrupted.result, None
    outputs.save(result)
    scores = score(result.model, result.model.predict(held_out), held_out.y) if held_out else None
    return summarise(result, outputs, scores)


@click.command()
@click.argument("model_file", metavar="MODEL")
@click.argument("data", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", help="Write here, not to standard output.")
@click.option("--probability", is_flag=True, help="Write the probability of the larger label.")
@click.option(
    "--zero-based/--one-based",
    default=None,
    help="Where the files' indices start.  [default: as in training]",
)
def predict(
    model_file: str,
    data: tuple[str, ...],
    output: str | None,
    probability: bool,
    zero_based: bool | None,
) -> None:
    """Write one prediction for each row."""
    from dataclasses import replace

    import ps

    from ..data.sources import find_files
    from .summary import describe_scores, score

    model, files = ps.load_model(model_file), find_files(data)
    if probability and model.loss != "logistic":
        raise InputError(f"--probability needs a logistic model, and this one is {model.loss}")
    if output is not None:
        check_writable(output, inputs=[model_file, *files])
    if zero_based is not None:
        model = replace(model, index_base=0 if zero_based else 1)
    rows = ps.read_data(files, zero_based=zero_based)
    predictions = model.predict(rows)
    written = model.predict_proba(rows)[:, 1] if probability else predictions
    text = "\n".join(map(repr, written.tolist())) + "\n"
    with nullcontext(sys.stdout.buffer) if output is None else replace_atomically(output) as file:
        file.write(text.replace(".0\n", "\n").encode())
    _log.info("%s", describe_scores(score(model, predictions, rows.y)))


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option(
    "--parts", type=click.IntRange(1, MAX_WORKERS), metavar="K", required=True, help="How many."
)
@click.option("-o", "--output", metavar="DIR", required=True, help="The folder to write them in.")
@split_by_flag
@click.option("--binary", is_flag=True, help="Write part-K.shard, which is mapped and not parsed.")
@index_base_flag
def split(
    data: tuple[str, ...], parts: int, output: str, by: str, binary: bool, zero_based: bool | None
) -> None:
    """Deal rows or features into DIR/part-0.svm, part-1.svm, ..., one file for each worker."""
    from ..data.sources import find_files
    from ..data.splitting import split_files

    if is_url(output):
        raise InputError("split writes to a local folder; copy the parts to their URL afterwards")
    if zero_based and not binary:
        raise InputError("text parts keep their indices: give --zero-based to what reads them")
    how = {"by_features": by == "features", "binary": binary}
    for part in split_files(find_files(data), parts, Path(output), **how, zero_based=zero_based):
        click.echo(part)


@click.command("compile")
@click.option(
    "--loss", type=click.Choice(list(LOSSES)), multiple=True, help="Only for this one; repeatable."
)
def compile_(loss: tuple[str, ...]) -> None:
    """Compile the kernels now, so that no later run waits for them. All take a few minutes."""
    from ..warm_up import compile_kernels

    compile_kernels(loss or list(LOSSES))
