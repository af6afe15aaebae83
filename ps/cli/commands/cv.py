"""The command that chooses C by cross-validation, here or on a server."""

from __future__ import annotations

import logging
from dataclasses import dataclass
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
    from ...selection.search import Trial

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Choice:
    metric: str
    trials: list[Trial]
    may_miss_best: bool
    result: Result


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
@job_flags(without=("C", "lambda_", "warm_start"))
def cv(
    data: tuple[str, ...],
    output: str | None,
    as_json: bool,
    folds: int,
    values: list[float],
    metric: str | None,
    **settings: Any,
) -> int:
    """Choose C by cross-validation, and train on all the rows with the best.

    Rows with the same qid stay in one fold.
    With --server and no DATA, the rows are those of its ranked workers.
    """
    from ...selection.search import best_trial
    from ..summary import summarise
    from ..tables import table

    outputs = Outputs(output, None, as_json)
    if how := on_server.pop_connection(settings):
        outputs.check()
        choice = _on_server(data, how, folds=folds, values=values, metric=metric, **settings)
    else:
        choice = _here(data, outputs, folds, values, metric, settings)
    best = best_trial(choice.trials, choice.metric)

    def row(trial: Trial) -> list[str]:
        notes = ["best"] * (trial is best) + ["a fold stopped short"] * (not trial.converged)
        return [f"{trial.C:g}", f"{trial.mean:.6g}", f"{trial.std:.2g}", ", ".join(notes)]

    click.echo(table(["C", choice.metric.upper(), "STD", ""], map(row, choice.trials)), err=as_json)
    click.echo(f"\nthe best C is {best.C:g}; on all the rows it has", err=as_json)
    if choice.may_miss_best:
        _log.warning("warning: the best C is at an end of the path; try others with --values")
    outputs.save(choice.result)
    found = {
        "metric": choice.metric,
        "best_C": best.C,
        "best_score": best.mean,
        "path": choice.trials,
    }
    return summarise(choice.result, outputs, more=found, is_pooled=bool(how and data))


def _here(
    data: tuple[str, ...],
    outputs: Outputs,
    folds: int,
    values: list[float],
    metric: str | None,
    settings: dict[str, Any],
) -> _Choice:
    from ...io.reading import read_whole
    from ...io.storage.finding import find_files
    from ...selection.in_process import CrossValidation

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
    return _Choice(search.metric, search.trials, search.may_miss_best, result)


def _on_server(data: tuple[str, ...], how: dict[str, Any], **keywords: Any) -> _Choice:
    from ...selection.search import Trial

    with on_server.connect(**how) as client:
        result = on_server.trained(job := client.cross_validate(data, **keywords))
        ended = job.status()
    trials = [Trial(**trial) for trial in ended["trials"]]
    return _Choice(ended["cross_validation"]["metric"], trials, ended["may_miss_best"], result)
