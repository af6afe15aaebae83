"""The command that chooses C by cross-validation, here or on a server."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

import click

from ...base import interrupts
from ...errors import Interrupted
from ...io.options import ReadOptions
from ...objective.config import RULES, JobConfig
from ...objective.measures import MEASURES
from .. import on_server
from ..data_options import data_flags
from ..held_out import CommandWithHeldOut, validate_flag
from ..options import Outputs, job_flags, json_flag, model_flag
from ..signals import let_finish

if TYPE_CHECKING:
    from ...result import Result
    from ..reports import Choice

_log = logging.getLogger(__name__)


def _costs(_: object, __: object, text: str | None) -> list[float]:
    try:
        return (
            [RULES["C"].check("each of --values", float(word)) for word in text.split(",")]
            if text
            else []
        )
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command(cls=CommandWithHeldOut)
@click.argument("data", nargs=-1)
@model_flag
@json_flag
@click.option("--folds", type=click.IntRange(2), metavar="K", help="How many.  [default: 5]")
@validate_flag
@click.option(
    "--values",
    metavar="C,C,...",
    callback=_costs,
    help="The values of C.  [default: from an empty model, until the score stops rising]",
)
@click.option(
    "--metric",
    type=click.Choice([name.replace("_", "-") for name in MEASURES]),
    help="[default: log-loss or else auc-recall; for a regression, the loss's own or else rmse]",
)
@on_server.optional_server_flags
@data_flags
@job_flags(without=("C", "lambda_", "warm_start", "forget"))
def cv(
    data: tuple[str, ...],
    output: str | None,
    as_json: bool,
    folds: int | None,
    validate: tuple[str, ...],
    values: list[float],
    metric: str | None,
    detach: bool,
    **settings: Any,
) -> int:
    """Choose C by cross-validation, and train on all the rows with the best.

    Rows with the same qid, or value in --group-column, stay in one fold.
    Those of --validate are only scored, and never trained on.
    With --server and no DATA, the rows are those of its ranked workers.
    """
    from ..reports import report_choice
    from ..summary import summarise

    outputs = Outputs(output, None, as_json)
    if how := on_server.pop_connection(settings, detach):
        from ..following import run_job

        settings |= {"folds": folds, "validate": validate, "values": values, "metric": metric}
        return run_job(lambda client: client.cross_validate(data, **settings), how, outputs, detach)
    choice, result = _here(data, validate, outputs, folds, values, metric, settings)
    found = report_choice(choice, as_json)
    outputs.save(result)
    return summarise(result, outputs, more=found)


def _here(
    data: tuple[str, ...],
    validate: tuple[str, ...],
    outputs: Outputs,
    folds: int | None,
    values: list[float],
    metric: str | None,
    settings: dict[str, Any],
) -> tuple[Choice, Result]:
    from ...io.reading import read_for_model, read_whole
    from ...io.storage.finding import find_files, overlap
    from ...selection.in_process import CrossValidation, Validation
    from ...selection.search import checked_folds, overlap_refusal
    from ..reports import Choice

    on_server.require_data(data)
    options, files = ReadOptions.pop_from(settings), find_files(data)
    JobConfig.from_keywords(settings)
    folds = checked_folds(folds, bool(validate), options.group_column)
    later, source = find_files(validate) if validate else [], ", ".join(validate)
    if overlap(files, later):
        raise overlap_refusal(next(file.name for file in later if overlap(files, [file])))
    outputs.check(inputs=[*files, *later, *filter(None, [options.weight_file])])
    rows = read_whole(files, options)
    if later:
        held_out = read_for_model(later, options.without_roles(), rows.table, rows.full_width)
        search: Validation | CrossValidation = Validation(rows, held_out, source, metric, settings)
    else:
        search = CrossValidation(rows, folds, metric, settings)
    search.run(values, lambda trial: _log.info("C %g  %s %.6g", trial.C, search.metric, trial.mean))
    with interrupts.held():
        try:
            result = search.refit()
        except Interrupted as interrupted:
            result = interrupted.result
        let_finish()
    return Choice(search.metric, search.trials, search.may_miss_best, folds), result
