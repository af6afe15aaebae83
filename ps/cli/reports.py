"""What a command prints once its work has ended, here or on a server."""

from __future__ import annotations

import json
import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from ..errors import error_for
from ..result import Result
from .descriptions import Plain, describe_trial
from .logs import printable
from .options import Outputs
from .summary import CALIBRATION_TITLES, describe_evaluation, list_calibration, summarise
from .tables import table

if TYPE_CHECKING:
    from ..model.scoring import Evaluation
    from ..selection.search import Trial

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """Of C, by cross-validation."""

    metric: str
    trials: list[Trial]
    may_miss_best: bool
    folds: int
    """1 for validation rows."""


def report_job(job: Plain, result: Result | None, outputs: Outputs) -> int:
    """Save and print what a finished job has found. Returns the exit code."""
    if result is not None:
        return _report_training(job, result, outputs)
    rows = job["scored_rows"]
    if not job["predictions"]:
        report_measures(_evaluation_of(job), outputs.as_json)
    elif outputs.as_json:
        click.echo(json.dumps({"n_samples": rows, "output": job["predictions"]["output"]}))
    else:
        folder = printable(job["predictions"]["output"])
        click.echo(f"wrote {rows:,} predictions to {folder} on the workers")
    return 0


def _evaluation_of(job: Plain) -> Evaluation:
    from ..model.scoring import Evaluation

    found = job["measures"], job["constant_measures"], job["calibration"]
    return Evaluation(job["scored_rows"], *found)


def _report_training(job: Plain, result: Result, outputs: Outputs) -> int:
    found = None
    if search := job["cross_validation"]:
        from ..selection.search import Trial

        trials = [Trial(**trial) for trial in job["trials"]]
        choice = Choice(search["metric"], trials, job["may_miss_best"], search["folds"])
        found = report_choice(choice, outputs.as_json)
    outputs.save(result)
    test = _evaluation_of(job) if job["measures"] else None
    is_pooled = bool(job["data"] and job["data"]["paths"])
    code = summarise(result, outputs, test, found, is_pooled, job["trains_on_test"])
    if job["test_error"]:  # The run itself is sound, and its model is saved.
        raise error_for(job["reason"], job["test_error"])
    return code


def report_choice(choice: Choice, as_json: bool) -> dict[str, object]:
    """Returns what it adds to the summary's JSON."""
    from ..selection.search import best_trial

    best = best_trial(choice.trials, choice.metric)
    has_folds = choice.folds != 1
    rows = (describe_trial(vars(trial), trial is best, has_folds) for trial in choice.trials)
    click.echo(table(["C", choice.metric.upper(), *["STD"] * has_folds, ""], rows), err=as_json)
    trained_on = "all the rows" if has_folds else "the training rows alone"
    click.echo(f"\nthe best C is {best.C:g}; on {trained_on} it has", err=as_json)
    if choice.may_miss_best:
        _log.warning("warning: the best C is at an end of the path; try others with --values")
    return {
        "metric": choice.metric,
        "best_C": best.C,
        "best_score": best.mean,
        "path": choice.trials,
    }


def report_measures(found: Evaluation, as_json: bool) -> None:
    if as_json:
        more: dict[str, object] = {f"constant_{name}": x for name, x in found.constant.items()}
        more |= {"calibration": found.calibration} if found.calibration else {}
        click.echo(json.dumps({"n_samples": found.n_samples, **found.measures, **more}))
        return
    lines = describe_evaluation(found.measures, found.constant)
    click.echo(f"{found.n_samples:,} rows: " + "\n".join(lines))
    if found.calibration:
        titles = [title.upper() for title in CALIBRATION_TITLES]
        click.echo(f"\n{table(titles, list_calibration(found.calibration))}")
