"""What a command prints once its work has ended, here or on a server."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from ..errors import error_for
from ..result import Result
from .descriptions import Plain, describe_trial
from .logs import printable
from .options import Outputs
from .summary import describe_scores, summarise

if TYPE_CHECKING:
    from ..selection.search import Trial

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """Of C, by cross-validation."""

    metric: str
    trials: list[Trial]
    may_miss_best: bool


def report_job(job: Plain, result: Result | None, outputs: Outputs) -> int:
    """Save and print what a finished job has found. Returns the exit code."""
    if result is not None:
        return _report_training(job, result, outputs)
    rows = job["scored_rows"]
    if not job["predictions"]:
        report_measures(rows, job["measures"], job["constant_measures"], outputs.as_json)
    elif outputs.as_json:
        click.echo(json.dumps({"n_samples": rows, "output": job["predictions"]["output"]}))
    else:
        folder = printable(job["predictions"]["output"])
        click.echo(f"wrote {rows:,} predictions to {folder} on the workers")
    return 0


def _report_training(job: Plain, result: Result, outputs: Outputs) -> int:
    found = None
    if search := job["cross_validation"]:
        from ..selection.search import Trial

        trials = [Trial(**trial) for trial in job["trials"]]
        choice = Choice(search["metric"], trials, job["may_miss_best"])
        found = report_choice(choice, outputs.as_json)
    outputs.save(result)
    scores = {f"test_{name}": value for name, value in (result.test or {}).items()}
    is_pooled = bool(job["data"] and job["data"]["paths"])
    code = summarise(result, outputs, scores, found, is_pooled, job["trains_on_test"])
    if job["test_error"]:  # The run itself is sound, and its model is saved.
        raise error_for(job["reason"], job["test_error"])
    return code


def report_choice(choice: Choice, as_json: bool) -> dict[str, object]:
    """Returns what it adds to the summary's JSON."""
    from ..selection.search import best_trial
    from .tables import table

    best = best_trial(choice.trials, choice.metric)
    rows = (describe_trial(vars(trial), trial is best) for trial in choice.trials)
    click.echo(table(["C", choice.metric.upper(), "STD", ""], rows), err=as_json)
    click.echo(f"\nthe best C is {best.C:g}; on all the rows it has", err=as_json)
    if choice.may_miss_best:
        _log.warning("warning: the best C is at an end of the path; try others with --values")
    return {
        "metric": choice.metric,
        "best_C": best.C,
        "best_score": best.mean,
        "path": choice.trials,
    }


def report_measures(
    rows: int, measures: Mapping[str, float], constant: Mapping[str, float], as_json: bool
) -> None:
    text = f"{rows:,} rows: {describe_scores(measures, constant)}"
    beside = {f"constant_{name}": value for name, value in constant.items()}
    click.echo(json.dumps({"n_samples": rows, **measures, **beside}) if as_json else text)
