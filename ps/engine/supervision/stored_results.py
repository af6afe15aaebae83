"""A result as the record and arrays of a checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, fields
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...base.limits import MAX_CLASSES, MAX_WORKERS
from ...base.text import stored_text
from ...model import Model, model_record
from ...model.loading import checked_model
from ...result import ClassOutcome, CoveredShard, Outcome, Progress, Result

_FIGURES = ("round", "seconds", "epochs", "bytes_sent", "primal", "dual", "relative_gap")


def _count(value: Any) -> int:
    if not 0 <= value < 2**63:
        raise ValueError(f"{value} is no count")
    return int(value)


_KINDS: dict[Any, Callable[[Any], Any]] = {
    "bool": bool,
    "float": float,
    "int": _count,
    "str": stored_text,
}


def typed(kind: Any, values: dict[str, Any], /, **others: Any) -> Any:
    """A dataclass from stored values, each converted to its field's type."""
    types = {field.name: getattr(field.type, "__name__", field.type) for field in fields(kind)}
    plain = {name: _KINDS[types[name]] for name in types if name not in others}
    return kind(**{name: convert(values[name]) for name, convert in plain.items()}, **others)


def store_result(result: Result) -> tuple[dict[str, Any], dict[str, Floats]]:
    record = {field.name: getattr(result, field.name) for field in fields(Outcome)}
    record |= {name: list(map(asdict, record[name])) for name in ("shards", "per_class")}
    record["damping"] = result._damping  # noqa: SLF001
    record["model"], arrays = model_record(result.model).describe()
    turns = groupby(result.history, attrgetter("class_label", "class_number", "class_count"))
    record["turns"] = [[*turn, len(list(entries))] for turn, entries in turns]
    history = np.array(list(map(attrgetter(*_FIGURES), result.history)), np.float64)
    return record, {**arrays, "history": history}


def _restore_history(rows: list[list[float]], turns: list[list[Any]]) -> Iterator[Progress]:
    """A turn is a class in training, and the number of rows in which it is."""
    start = 0
    for label, number, count, length in turns:
        if not 0 <= number <= count <= MAX_CLASSES:
            raise ValueError("it has an impossible class")
        turn = {"class_number": number, "class_count": count}
        for row in rows[start : (start := start + _count(length))]:
            values = dict(zip(_FIGURES, row, strict=True)) | turn
            yield typed(Progress, values, class_label=None if label is None else stored_text(label))
    if start != len(rows):
        raise ValueError("its turns do not cover its history")


def restore_result(record: dict[str, Any], arrays: dict[str, Floats]) -> Result:
    rows = arrays["history"].reshape(-1, len(_FIGURES)).tolist()
    result: Result = typed(
        Result,
        record,
        warnings=(),
        test=None,
        _damping=float(record["damping"]),
        model=Model(checked_model(record["model"], arrays)),
        history=tuple(_restore_history(rows, record["turns"])),
        shards=tuple(typed(CoveredShard, shard) for shard in record["shards"]),
        per_class=tuple(typed(ClassOutcome, part) for part in record["per_class"]),
    )
    if not rows or not np.isfinite([result.primal, result.dual, result.train_seconds]).all():
        raise ValueError("it has no certificate")
    if not 0 <= result._damping < np.inf:  # noqa: SLF001
        raise ValueError("it has an impossible damping")
    if any(shard.rank >= MAX_WORKERS for shard in result.shards):
        raise ValueError("it has an impossible rank")
    return result
