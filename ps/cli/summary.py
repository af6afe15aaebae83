"""The end of a run: saving its model, and saying how it went."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from dataclasses import fields

import click
import numpy as np

from ..arrays import Floats
from ..engine.seats import name_workers
from ..model import Model
from ..result import Outcome, Result
from .logs import HANDLER, printable
from .options import Outputs
from .running import CONVERGED, STOPPED_SHORT

_log = logging.getLogger(__name__)


def score(model: Model, predictions: Floats, labels: Floats) -> dict[str, float]:
    if model.classes is None:
        return {"test_rmse": float(np.sqrt(np.mean((predictions - labels) ** 2)))}
    if len(strangers := np.setdiff1d(labels, model.classes)):
        _log.warning("warning: the label %g is not one of the model's classes", strangers[0])
    return {"test_accuracy": float(np.mean(predictions == labels))}


def describe_scores(scores: Mapping[str, float]) -> str:
    if "test_rmse" in scores:
        return f"test RMSE {scores['test_rmse']:.6g}"
    return f"test accuracy {scores['test_accuracy']:.2%}"


def summarise(result: Result, outputs: Outputs, scores: Mapping[str, float] | None = None) -> int:
    """Print the summary, and return the exit code."""
    lines = [
        f"{'converged' if result.converged else 'stopped short'}: {result.message}",
        f"  gap        {result.relative_gap:.2e}",
        f"  objective  {result.primal:.10g} (no model is below {result.dual:.10g})",
        f"  method     {result.method}",
        f"  data       {result.n_samples:,} rows, {result.n_features:,} features",
        f"  work       {result.rounds:,} rounds, {result.epochs:.1f} passes,"
        f" {result.train_seconds:.2f} s"
        + (f", {result.bytes_sent / 1e6:,.2f} MB sent" if result.bytes_sent else ""),
    ]
    if (used := np.count_nonzero(result.model.coef)) < result.n_features:
        lines.append(f"  weights    {used:,} are not zero")
    if result.max_delay:
        lines.append(
            f"  staleness  lead up to {result.max_staleness} (mean {result.mean_staleness:.2f}),"
            f" delay up to {result.max_delay} (mean {result.mean_delay:.2f})"
        )
    if result.shards:
        ranks = name_workers(shard.rank for shard in result.shards)
        resumed = f"; resumed {result.resumptions} time(s)" if result.resumptions else ""
        lines.append(f"  covers     the shards of {ranks}{resumed}")
    if scores:
        lines.append(f"  held out   {describe_scores(scores)}")
    lines.append(f"  model      {outputs.model or 'not saved: -o MODEL saves it'}")
    if not (outputs.as_json and HANDLER.as_json):
        click.echo("\n".join(map(printable, lines)), err=outputs.as_json)
    if outputs.as_json:
        outcome = {field.name: getattr(result, field.name) for field in fields(Outcome)}
        click.echo(json.dumps({**outcome, **(scores or {})}, default=vars))
    return CONVERGED if result.converged else STOPPED_SHORT
