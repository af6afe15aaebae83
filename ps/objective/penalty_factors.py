"""The --penalty-factor setting: a factor for each of some features, by name or by index."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_VALUE
from ..data.schema import Schema
from ..data.summary import DataSummary
from ..errors import InputError

# A job's settings travel in one frame.
_MAX_CHARACTERS = 500_000


def canonical_factors(given: Any) -> str | None:
    """From "FEATURE=F,...", a mapping or its JSON; to that JSON, or None if it is empty."""
    try:
        if isinstance(given, str) and given.startswith("{"):
            given = json.loads(given)
        if isinstance(given, str):
            pairs: list[Any] = [pair.rsplit("=", 1) for pair in given.split(",")]
            pairs = [(name.strip(), factor) for name, factor in pairs]
        elif isinstance(given, Mapping):
            pairs = list(given.items())
        else:
            raise TypeError
        factors = {str(name): float(factor) for name, factor in pairs}
    except (OverflowError, RecursionError, TypeError, ValueError):
        form = "FEATURE=FACTOR,FEATURE=FACTOR"
        raise InputError(f"--penalty-factor must be {form}, not {str(given)[:40]!r}") from None
    if len(factors) < len(pairs):
        raise InputError("--penalty-factor names a feature twice")
    for name, factor in factors.items():
        if not (factor == 0 or 1 / MAX_VALUE <= factor <= MAX_VALUE):
            rule = f"must be 0, or from {1 / MAX_VALUE:.0e} to {MAX_VALUE:.0e}"
            raise InputError(f"the --penalty-factor of {name[:40]!r} {rule}, not {factor:g}")
    if len(text := json.dumps(factors, sort_keys=True)) > _MAX_CHARACTERS:
        raise InputError(f"--penalty-factor is longer than {_MAX_CHARACTERS:,} characters")
    return text if factors else None


def placed_factors(setting: str, data: DataSummary | None) -> tuple[Array, Floats]:
    """The features' ascending places in the model, and their factors. Without data, any places."""
    given: dict[str, float] = json.loads(setting)
    if data is not None and data.table is not None:
        given = _by_feature(given, data.table)
    places = np.array(range(len(given)) if data is None else _places(list(given), data), np.intp)
    order = places.argsort()
    return places[order], np.array(list(given.values()))[order]


def _by_feature(given: dict[str, float], table: Schema) -> dict[str, float]:
    """A one-hot column stands for each of its values that has no factor of its own."""
    if hashed := given.keys() & {*table.keyed} - {*table.one_hot, *table.binned}:
        cause = "which is hashed, so its values share their features; use --one-hot for it"
        raise InputError(f"--penalty-factor names {min(hashed)[:40]!r}, {cause}")
    factors: dict[str, float] = {}
    for column in table.one_hot:
        if column in given:
            others = tuple(f"{c}=" for c in table.one_hot if c.startswith(f"{column}="))
            own = (name for name in table.indicators if name.startswith(f"{column}="))
            factors |= {name: given[column] for name in own if not name.startswith(others)}
    return factors | {name: factor for name, factor in given.items() if name not in table.one_hot}


def _places(names: list[str], data: DataSummary) -> list[int]:
    if data.table is not None:
        known = {name: place for place, name in enumerate(data.table.features)}
        listed = ", ".join(repr(name[:40]) for name in data.table.features[:10])
        those = f"the named features are {listed or 'none'}" + ", ..." * (len(known) > 10)
    else:
        base = data.index_base or 0
        indices = {name: int(name) for name in names if name.isdecimal() and len(name) < 20}
        known = {
            name: index - base
            for name, index in indices.items()
            if name == str(index) and 0 <= index - base < data.n_features
        }
        those = f"the features are numbered {base} to {base + data.n_features - 1}"
    for name in names:
        if name not in known:
            raise InputError(f"--penalty-factor names {name[:40]!r}, but {those}")
    return [known[name] for name in names]
