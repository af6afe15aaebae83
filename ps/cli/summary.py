"""The end of a run: saving its model, and saying how it went."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING

import click
import numpy as np

from ..engine.supervision.connections import name_workers
from ..errors import without_secrets
from ..model import model_record
from ..model.calibration import MEANS
from ..objective.losses import LOSSES
from ..objective.measures import AVERAGE_PRECISION, OWN_MEASURES
from ..result import Outcome, Result
from .logs import HANDLER, printable
from .options import Outputs
from .running import CONVERGED, STOPPED_SHORT

if TYPE_CHECKING:
    from ..model.scoring import Evaluation

_MEASURES = {
    "accuracy": ("accuracy", ".2%"),
    "auc": ("AUC", ".4f"),
    AVERAGE_PRECISION: ("PR AUC", ".4f"),
    "log_loss": ("log loss", ".6g"),
    **{name: (own.title, ".6g") for name, own in OWN_MEASURES.items()},
    "rmse": ("RMSE", ".6g"),
    "r2": ("R^2", ".4f"),
    "mean_prediction": ("mean prediction", ".6g"),
    "mean_label": ("mean label", ".6g"),
}
CALIBRATION_TITLES = ("from", "to", "rows", "mean prediction", "mean label")


def list_scores(scores: Mapping[str, float], constant: Mapping[str, float]) -> list[list[str]]:
    """Each one's title, its value, and a constant's value if there is one."""

    def entry(name: str) -> list[str]:
        title, form = _MEASURES[name]
        beside = f"constant {constant[name]:{form}}" if name in constant else ""
        return [title, f"{scores[name]:{form}}", beside]

    return list(map(entry, scores))


def describe_scores(scores: Mapping[str, float], constant: Mapping[str, float] = {}) -> str:
    return ", ".join(
        f"{title} {value}{beside and f' ({beside})'}"
        for title, value, beside in list_scores(scores, constant)
    )


def describe_evaluation(measures: Mapping[str, float], constant: Mapping[str, float]) -> list[str]:
    """Any means have a line of their own."""
    means = {name: value for name, value in measures.items() if name in MEANS}
    scores = {name: value for name, value in measures.items() if name not in means}
    return [describe_scores(own, constant) for own in (scores, means) if own]


def list_calibration(bins: Sequence[Mapping[str, float]]) -> list[list[str]]:
    """With as many digits as it takes to tell the bins apart."""
    means = [of_bin["mean_prediction"] for of_bin in bins]
    digits = next((n for n in range(4, 17) if len({f"{x:.{n}g}" for x in means}) == len(bins)), 17)
    names = ("low", "high", "rows", *MEANS)
    return [
        [format(of_bin[name], "," if name == "rows" else f".{digits}g") for name in names]
        for of_bin in bins
    ]


def summarise(
    result: Result,
    outputs: Outputs,
    test: Evaluation | None = None,
    more: Mapping[str, object] | None = None,
    is_pooled: bool = False,
    trains_on_test: bool = False,
) -> int:
    """Print the summary, and return the exit code."""
    model = model_record(result.model)
    label, buckets = model.table and model.table.label, model.table and model.table.buckets
    lines = [
        f"{'converged' if result.converged else 'stopped short'}: {result.message}",
        f"  gap        {result.relative_gap:.2e}",
        f"  objective  {result.primal:.10g} (no model is below {result.dual:.10g})",
        f"  method     {result.method}",
        f"  data       {result.n_samples:,} rows, {result.n_features:,} features"
        + (f" ({model.coef.shape[-1]:,} in use)" if buckets else "")
        + (f", {len(model.coef):,} classes" if model.coef.ndim == 2 else ""),
        "  fits       "
        + (f"the column {label!r}" if label else "the labels")
        + f", with {'an' if result.has_intercept else 'no'} intercept",
        f"  work       {result.rounds:,} rounds, {result.epochs:.1f} passes,"
        f" {result.train_seconds:.2f} s"
        + (f", {result.bytes_sent / 1e6:,.2f} MB sent" if result.bytes_sent else ""),
    ]
    if (used := np.count_nonzero(model.coef)) < model.coef.size:
        lines.append(f"  weights    {used:,} are not zero")
    if result.per_class and LOSSES[result.model.loss].probabilities:
        lines.append("  classes    each against the rest; --loss softmax fits them together")
    if result.max_delay:
        lines.append(
            f"  staleness  lead up to {result.max_staleness} (mean {result.mean_staleness:.2f}),"
            f" delay up to {result.max_delay} (mean {result.mean_delay:.2f})"
        )
    if result.shards:
        shards = f"the shards of {name_workers(shard.rank for shard in result.shards)}"
        shards = f"all {len(result.shards):,} part(s) of the files" if is_pooled else shards
        resumed = f"; resumed {result.resumptions} time(s)" if result.resumptions else ""
        lines.append(f"  covers     {shards}{resumed}")
    lines += [f"  warning    {warning}" for warning in result.warnings]
    if test:
        title = "trained on" if trains_on_test else "held out  "
        scores, *means = describe_evaluation(test.measures, {})
        lines += [f"  {title} test {scores}", *(f"             {line}" for line in means)]
    lines.append(
        f"  model      {without_secrets(outputs.model or '') or 'not saved: -o MODEL saves it'}"
    )
    if not (outputs.as_json and HANDLER.as_json):
        click.echo("\n".join(map(printable, lines)), err=outputs.as_json)
    if outputs.as_json:
        outcome = {field.name: getattr(result, field.name) for field in fields(Outcome)}
        outcome |= {"warnings": result.warnings} if result.warnings else {}
        outcome |= {"label": label or None}
        if test:
            outcome |= {"trains_on_test": trains_on_test}
            outcome |= {f"test_{name}": value for name, value in test.measures.items()}
            outcome |= {"test_calibration": test.calibration} if test.calibration else {}
        click.echo(json.dumps({**outcome, **(more or {})}, default=vars))
    return CONVERGED if result.converged else STOPPED_SHORT
