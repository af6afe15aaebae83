"""The command that trains on files."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from ...errors import InputError, Interrupted
from ...io.arrow_memory import prepare_to_train
from ...io.options import ReadOptions
from ...io.storage.files import check_writable
from ...objective.config import RULES, JobConfig
from ...objective.losses import LOSSES
from ..data_options import data_flags
from ..held_out import CommandWithHeldOut, test_flag
from ..options import (
    Outputs,
    history_flag,
    job_flags,
    json_flag,
    local_solver_flag,
    log_flag,
    model_flag,
    prior_flag,
)
from ..signals import finishing_after_training

if TYPE_CHECKING:
    from ...data.record import DataRecord
    from ...data.summary import DataSummary
    from ...io.storage.input_file import InputFile
    from ...model import ModelRecord
    from ...model.scoring import Evaluation

_log = logging.getLogger(__name__)


@click.command(cls=CommandWithHeldOut)
@click.argument("data", nargs=-1, required=True)
@model_flag
@history_flag
@test_flag
@click.option("--from", "start_file", metavar="MODEL", help="Start from this saved model.")
@prior_flag
@json_flag
@click.option("--workers", type=int, metavar="K", help="Use a server and K worker processes.")
@click.option(
    "--worker-timeout",
    type=float,
    metavar="SECONDS",
    help="How long each of those may take to join.  [default: 600]",
)
@local_solver_flag
@log_flag
@data_flags
@job_flags(without=("warm_start",))
def train(
    data: tuple[str, ...],
    output: str | None,
    history: str | None,
    test: tuple[str, ...],
    start_file: str | None,
    as_json: bool,
    **keywords: Any,
) -> int:
    """Train a model on files, folders of them, URLs, or - for standard input."""
    import ps

    from ...io.storage.finding import find_files, overlap
    from ...model import Model, model_record
    from ...model.loading import read_model
    from ...model.prior import config_for, prior_of
    from ...model.recorded_flags import data_flags_from, job_flags_from
    from ..progress import progress_display
    from ..summary import summarise

    prior = prior_of(prior_file := keywords.pop("prior"))
    options = ReadOptions.pop_from(without_data_flags := dict(keywords))
    options = data_flags_from(prior, options) if prior else options
    start = None if start_file is None else read_model(start_file)
    if start is not None:
        if keywords["workers"] is not None:
            raise InputError("--from trains in this process, so it cannot go with --workers")
        options = data_flags_from(start, options)
        without_data_flags = job_flags_from(start, without_data_flags)
    # A mistyped flag should not wait for the data.
    given = {name: without_data_flags.get(name) for name in RULES}
    config = config_for(prior, given | {"warm_start": start is not None})
    files, test_files = find_files(data), find_files(test) if test else []
    outputs = Outputs(output, history, as_json, None if config.skip_precision else prior_file)
    outputs.check(inputs=[*files, *test_files, *filter(None, [options.weight_file])])
    if start is not None:
        _check_start_flags(start, config, str(start_file))
    if history is not None and (start or prior):  # -o may replace the model, but a history may not.
        check_writable(history, inputs=[str(start_file or prior_file)])
    try:
        with progress_display("reading the data") as show:
            # The test rows come first, so that a mistake in them costs no run.
            rows, held_out = _read_both(files, test_files, options, keywords["workers"] is None)
            if held_out:
                check = partial(_check_test_rows, held_out, ", ".join(test), config, prior)
                if rows:
                    check([rows.summary()])
                else:
                    _check_on_batches(files, options, check)
            if start is not None:
                from ...io.reading import read_whole

                rows = rows or read_whole(files, options)
                _check_start_rows(start, rows, config, str(start_file))
            if rows and keywords["workers"] is None:
                prepare_to_train(rows)
            settings = without_data_flags if rows else keywords
            settings |= {"warm_start": start and Model(start), "prior": prior and Model(prior)}
            result = ps.train(rows or files, on_progress=finishing_after_training(show), **settings)
    except Interrupted as interrupted:
        result, held_out = interrupted.result, None
    outputs.save(result)
    try:
        scores = _scores(model_record(result.model), held_out, ", ".join(test))
    except InputError:  # The run itself is sound, and its model is saved.
        summarise(result, outputs)
        raise
    return summarise(result, outputs, scores, trains_on_test=overlap(files, test_files))


def _read_both(
    files: list[InputFile], test_files: list[InputFile], options: ReadOptions, is_in_process: bool
) -> tuple[DataRecord | None, DataRecord | None]:
    """A test table is read by the training rows' columns, which are then needed here too."""
    if not test_files:
        return None, None
    from ...io.reading import is_libsvm_or_shard, read_for_model, read_whole

    how = options.without_roles()
    if is_libsvm_or_shard(test_files[0], how):
        held_out = read_whole(test_files, how)
        is_needed = is_in_process or (held_out.table and not is_libsvm_or_shard(files[0], how))
        return read_whole(files, options) if is_needed else None, held_out
    rows = read_whole(files, options)
    return rows, read_for_model(test_files, how, rows.table, rows.full_width)


def _check_start_flags(model: ModelRecord, config: JobConfig, source: str) -> None:
    """Those that were given in place of the model's own."""

    def refusal(cause: str) -> InputError:
        return InputError(f"cannot start from {source}: it was trained {cause}")

    old, new = LOSSES[model.loss], LOSSES[config.loss]
    if (old.link, old.classifies) != (new.link, new.classifies):
        raise refusal(f"with --loss {model.loss}, and this job has --loss {config.loss}")
    for name, had in ("scale", model.scale is not None), ("normalize", model.normalize):
        if had != getattr(config, name):
            raise refusal(f"without --{name}; drop that")


def _check_start_rows(model: ModelRecord, rows: DataRecord, config: JobConfig, source: str) -> None:
    """Features and classes may come and go, as long as the two have something in common."""
    import numpy as np

    from ...data.labels import find_labels, label_text
    from ...data.summary import combine
    from ...objective.problem import Problem

    def refusal(cause: str) -> InputError:
        return InputError(f"cannot start from {source}: {cause}")

    classes = Problem(config, combine([rows.summary()])).classes
    if classes is not None and model.classes is not None:
        places = find_labels(classes, known := model.classes.tolist())
        is_binary = 2 in (len(classes), len(known))
        if (places != [0, 1] or len(known) != 2) if is_binary else max(places) < 0:
            its, theirs = (", ".join(map(label_text, labels[:10])) for labels in (known, classes))
            raise refusal(f"its classes are {its}, and the data's are {theirs}")
    if model.offset_column and not len(rows.score_offsets):
        raise refusal(f"it has --offset-column {model.offset_column}, and these rows have none")
    width = model.full_width
    if bool(model.table) != bool(rows.table) and rows.full_width != width:
        cause = f"it has {width:,} features and the data have {rows.full_width:,}"
        raise refusal(f"{cause}, and only one of them has names to match")
    if model.table and rows.table:
        if (model.renumbering(None, rows.table).full.of(np.arange(rows.n_features)) < 0).all():
            raise refusal("none of its features is in the data; tables are matched by name")
        if absent := sorted(set(model.table.numeric) - set(rows.table.features)):
            count, first = len(absent), absent[0]
            _log.warning(
                "warning: the data lack %d of the model's columns, such as %r", count, first
            )


def _check_test_rows(
    held_out: DataRecord,
    source: str,
    config: JobConfig,
    prior: ModelRecord | None,
    trained_on: list[DataSummary],
) -> None:
    from ...data.summary import combine
    from ...model.blank import blank_model
    from ...model.prior import problem_for

    data = replace(combine(trained_on), shards=1)
    with warnings.catch_warnings(action="ignore"):  # The trained model will give the same.
        _scores(blank_model(problem_for(config, data, prior)), held_out, source)


def _check_on_batches(
    files: list[InputFile], options: ReadOptions, check: Callable[[list[DataSummary]], None]
) -> None:
    """For rows that only workers will hold. Their first batch is usually enough."""
    from ...base.threads import available_cpus
    from ...io.reading import is_libsvm_or_shard, read_batches

    if not (all(file.is_on_disk for file in files) and is_libsvm_or_shard(files[0], options)):
        return
    first = next(read_batches(files[:1], options, 1), None)
    if first is None or first.feature_part[1]:
        return
    try:
        check([first.summary()])
    except InputError:
        check([rows.summary() for rows in read_batches(files, options, available_cpus())])


def _scores(model: ModelRecord, held_out: DataRecord | None, source: str) -> Evaluation | None:
    if held_out is None:
        return None
    from ...model.scoring import evaluate

    return evaluate(model, held_out, source)
