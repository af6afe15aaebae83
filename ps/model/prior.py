"""Posing a job's problem with a model as its prior, on the features and classes of both."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.agreement import other_flags
from ..data.labels import find_labels, label_text, type_of_labels
from ..data.schema import Schema, unite
from ..data.summary import DataSummary, column_shift
from ..errors import InputError
from ..objective.config import JobConfig
from ..objective.prior import Prior
from ..objective.problem import Problem
from .loading import read_model
from .public import Model, model_record
from .record import ModelRecord
from .recorded_flags import job_flags_from

_NO_PRIOR = "--forget needs --prior"


def prior_of(given: Any) -> ModelRecord | None:
    """From the keyword `prior`."""
    if isinstance(given, str | os.PathLike):
        return read_model(given)
    if isinstance(model := getattr(given, "model", given), Model):
        return model_record(model)
    if given is not None:
        raise InputError(f"prior takes a Model, a Result or a path, not {type(given).__name__}")
    return None


def config_for(prior: ModelRecord | None, given: Mapping[str, Any]) -> JobConfig:
    """From a job's keywords, for which a prior's own flags are the defaults."""
    if prior is None and given.get("forget") is not None:
        raise InputError(_NO_PRIOR)
    if prior is not None:
        _check_has_precision(prior)
        kept = {"forget": 0.0, **prior.settings}
        if given.get("lambda_", given.get("lambda")) is not None:
            kept.pop("C", None)
        if given.get("loss") not in (None, prior.loss):
            raise _other_loss(prior, given["loss"])
        given = job_flags_from(prior, kept | {k: v for k, v in given.items() if v is not None})
    check_prior(prior, config := JobConfig.from_keywords(given))
    return config


def check_prior(prior: ModelRecord | None, config: JobConfig) -> None:
    """All that takes no data."""
    if prior is None:
        if config.has_prior:
            raise InputError(_NO_PRIOR)
        return
    _check_has_precision(prior)
    if prior.loss != config.loss:
        raise _other_loss(prior, config.loss)
    for name, had in ("scale", prior.scale is not None), ("normalize", prior.normalize):
        if had != getattr(config, name):
            its, ours = ("with", "lacks") if had else ("without", "has")
            raise _refusal(f"was trained {its} --{name}, and this job {ours} it")


def problem_for(config: JobConfig, data: DataSummary, prior: ModelRecord | None) -> Problem:
    if prior is None or not data.n_samples:
        return Problem(config, data)
    data = _with_classes_of(prior, _with_features_of(prior, data))
    places = prior.renumbering(data.index_base, data.table).of(np.arange(data.n_features))

    def placed(own: Any, otherwise: float = 0.0) -> Any:
        """-1 finds what is appended."""
        padded = np.pad(np.atleast_2d(own), [(0, 0), (0, 1)], constant_values=otherwise)
        return padded.take(places, axis=1)

    scale = None if prior.scale is None else placed(prior.scale, 1.0)[0]
    own = placed(prior.coef), placed(prior.precision), np.atleast_1d(prior.intercept), scale
    return Problem(config, data, prior=Prior(*own))


def _with_features_of(prior: ModelRecord, data: DataSummary) -> DataSummary:
    """The data's own keep their order."""
    if prior.table and data.table:
        table = _united(data.table, prior.table)
        return replace(data, table=table, n_features=table.width)
    if prior.table or data.table:
        its, ours = (
            ("a table", "are not one") if prior.table else ("numbered features", "have names")
        )
        raise _refusal(f"was trained on {its}, and these rows {ours}")
    sides = (data.index_base, data.n_features), (prior.index_base, prior.coef.shape[-1])
    base = min((own for own, _ in sides if own is not None), default=None)
    width = max(count + column_shift(own, base) for own, count in sides)
    return replace(data, index_base=base, n_features=width)


def _united(table: Schema, earlier: Schema) -> Schema:
    """A column of numbers may be new, and so may a first need for --missing."""
    earlier = replace(earlier.spelled_like(table), missing=earlier.missing or table.missing)
    earlier = replace(earlier, group=table.group)  # It only shaped folds.
    if found := other_flags(earlier, table):
        raise _refusal("was trained with {}, and these rows are read with {}".format(*found))
    for column in (c for c in table.binned if earlier.edges_of(c) != table.edges_of(c)):
        raise _refusal(f"has other edges for --bins {column} than these rows were read with")
    known = set(earlier.numeric)
    new = tuple(name for name in table.numeric if name not in known)
    try:
        return unite([table, replace(earlier, numeric=earlier.numeric + new)])
    except InputError as error:
        raise _refusal(f"has a table unlike that of these rows: {error}") from None


def _with_classes_of(prior: ModelRecord, data: DataSummary) -> DataSummary:
    if prior.classes is None:
        return data
    known = prior.classes.tolist()
    places = find_labels(data.classes, known)
    if data.has_more_labels or -1 in places or len(set(places)) < len(places):
        its, ours = (", ".join(map(label_text, labels[:10])) for labels in (known, data.classes))
        raise _refusal(f"has the classes {its}, and these rows have {ours}")
    totals = np.zeros(len(known))
    totals[places] = data.label_weights or 1.0
    are_numbers = prior.classes.dtype.kind == "f" and not data.label_names
    return replace(
        data,
        labels=tuple(map(float, known if are_numbers else range(len(known)))),
        label_names=() if are_numbers else tuple(map(label_text, known)),
        label_type=type_of_labels(prior.classes),
        label_weights=tuple(totals.tolist()),
    )


def _check_has_precision(prior: ModelRecord) -> None:
    if prior.precision is not None:
        return
    if prior.loss_function.has_kink:
        raise _refusal(f"has no precisions, since --loss {prior.loss} is not smooth")
    how = "on whole rows and without --skip-precision, and let that run end"
    raise _refusal(f"has no precisions; train it again with `train`, `submit` or `cv`, {how}")


def _other_loss(prior: ModelRecord, loss: str) -> InputError:
    return _refusal(f"was trained with --loss {prior.loss}, and this job has --loss {loss}")


def _refusal(cause: str) -> InputError:
    return InputError(f"the model of --prior {cause}")
