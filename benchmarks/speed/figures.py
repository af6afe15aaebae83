"""What a part of the benchmark is given, and what it yields."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from sklearn.datasets import load_svmlight_file

import ps

from .. import corpora

SEEDS = (0, 1, 2)
"""Counts of rounds vary with the seed, so they are the median over these."""
FIT_ALONE = {"skip_precision": True}
"""Timed fits leave out the pass for a model's precisions, which no peer makes."""


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        verdict = ""
        if self.at_least is not None:
            verdict = f">= {self.at_least:g} {'met' if self.value >= self.at_least else 'SHORT'}"
        if self.at_most is not None:
            verdict = f"<= {self.at_most:g} {'met' if self.value <= self.at_most else 'SHORT'}"
        shown = {key: value for key, value in self.details.items() if not isinstance(value, dict)}
        details = ", ".join(
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in shown.items()
        )
        return f"{self.name:58}{self.value:8.3g}  {verdict:14}{details}"


@dataclass(frozen=True)
class Inputs:
    """The corpora, or else the user's own file in the place of each."""

    own_file: Path | None

    def names(self, *usual: str) -> tuple[str, ...]:
        return (self.own_file.name,) if self.own_file else usual

    def file(self, name: str) -> Path:
        return self.own_file or corpora.text_file(name)

    def matrix(self, name: str) -> corpora.Corpus:
        return _own_matrix(self.own_file) if self.own_file else corpora.matrix(name)

    def dataset(self, name: str) -> ps.Dataset:
        return ps.Dataset(*self.matrix(name))


@cache
def _own_matrix(path: Path) -> corpora.Corpus:
    X, y = load_svmlight_file(path)
    if len(set(y)) != 2:
        raise SystemExit(f"{path}: the benchmark needs two classes")
    X.indices, X.indptr = X.indices.astype("int32"), X.indptr.astype("int32")
    return X, 2.0 * (y == y.max()) - 1


def seconds_of(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_in_turn(timers: dict[str, Callable[[], float]], repeats: int = 3) -> dict[str, float]:
    """Each timer's least time. They take turns, so that a busy spell falls on all alike."""
    times = [{name: timer() for name, timer in timers.items()} for _ in range(repeats)]
    return {name: min(turn[name] for turn in times) for name in timers}


def converged_seconds(result: ps.Result) -> float:
    if not result.converged:
        raise SystemExit(f"a run stopped short: {result.message}")
    return result.train_seconds
