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


@click.command()
@click.argument("data", nargs=-1)
@model_flag
@json_flag
@click.option(
    "--folds", type=click.IntRange(2), default=5, show_default=True, metavar="K", help="How many."
)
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
    folds: int,
    values: list[float],
    metric: str | None,
    detach: bool,
    **settings: Any,
) -> int:
    """Choose C by cross-validation, and train on all the rows with the best.

    Rows with the same qid stay in one fold.
    With --server and no DATA, the rows are those of its ranked workers.
    """
    from ..reports import report_choice
    from ..summary import summarise

    outputs = Outputs(output, None, as_json)
    if how := on_server.pop_connection(settings, detach):
        from ..following import run_job

        settings |= {"folds": folds, "values": values, "metric": metric}
        return run_job(lambda client: client.cross_validate(data, **settings), how, outputs, detach)
    choice, result = _here(data, outputs, folds, values, metric, settings)
    found = report_choice(choice, as_json)
    outputs.save(result)
    return summarise(result, outputs, more=found)


def _here(
    data: tuple[str, ...],
    outputs: Outputs,
    folds: int,
    values: list[float],
    metric: str | None,
    settings: dict[str, Any],
) -> tuple[Choice, Result]:
    from ...io.reading import read_whole
    from ...io.storage.finding import find_files
    from ...selection.in_process import CrossValidation
    from ..reports import Choice

    on_server.require_data(data)
    options, files = ReadOptions.pop_from(settings), find_files(data)
    JobConfig.from_keywords(settings)
    outputs.check(inputs=[*files, *filter(None, [options.weight_file])])
    search = CrossValidation(read_whole(files, options), folds, metric, settings)
    search.run(values, lambda trial: _log.info("C %g  %s %.6g", trial.C, search.metric, trial.mean))
    with interrupts.held():
        try:
            result = search.refit()
        except Interrupted as interrupted:
            result = interrupted.result
        let_finish()
    return Choice(search.metric, search.trials, search.may_miss_best), result
