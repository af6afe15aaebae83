"""The flags that a model records. A run that starts from it takes them as its defaults."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.options import ReadOptions
from ..objective.losses import LOSSES
from .record import ModelRecord


def job_flags_from(model: ModelRecord, given: Mapping[str, Any]) -> dict[str, Any]:
    recorded: dict[str, Any] = {
        "loss": model.loss,
        "intercept": bool(np.any(model.intercept)),
        "scale": model.scale is not None,
        "normalize": model.normalize,
    }
    if model.loss_parameter is not None and given.get("loss") in (None, model.loss):
        recorded[str(LOSSES[model.loss].setting)] = model.loss_parameter
    return {**given, **{name: flag for name, flag in recorded.items() if given.get(name) is None}}


def data_flags_from(model: ModelRecord, given: ReadOptions) -> ReadOptions:
    if (table := model.table) is None:
        return given
    return replace(given.with_flags_of(table), earlier=table)
