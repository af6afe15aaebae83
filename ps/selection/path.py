"""The walk along a path of C, for rows that may be anywhere.

It is a coroutine because a server waits for its workers. In one process nothing waits, so there it
needs no event loop.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..base.arrays import Floats

Fitted = TypeVar("Fitted")
Outcome = TypeVar("Outcome")
Scores = Sequence[float | None] | Floats
"""One for each fit. None where the fold's labels leave the measure undefined."""


class Fitter(Protocol[Fitted]):
    """Some rows, of which one fold is held out."""

    async def fit(self, C: float) -> Fitted:
        """On the other rows, starting from its last fit."""

    async def score(self, fits: Sequence[Fitted]) -> Scores:
        """On the fold. Several at once may take only one pass over it."""


async def walk(
    fitter: Fitter[Fitted], costs: Sequence[float] | Floats
) -> tuple[list[Fitted], Scores]:
    """A fit and a score for each C, as given. The strongest penalty is fitted first."""
    order = np.argsort(costs, kind="stable").tolist()
    by_place = {place: await fitter.fit(float(costs[place])) for place in order}
    fits = [by_place[place] for place in range(len(costs))]
    return fits, await fitter.score(fits)


def walk_here(
    fitting: AbstractContextManager[Callable[[float], Fitted]],
    scores_of: Callable[[Sequence[Fitted]], Scores],
    costs: Floats,
) -> Scores:
    """With plain functions. `fitting` ends before the scoring, and with it any limit on threads."""
    with ExitStack() as stack:
        fitter = _LocalFitter(stack.enter_context(fitting), stack.close, scores_of)
        return run_here(walk(fitter, costs))[1]


@dataclass(frozen=True)
class _LocalFitter(Generic[Fitted]):
    fit_at: Callable[[float], Fitted]
    end_fitting: Callable[[], None]
    scores_of: Callable[[Sequence[Fitted]], Scores]

    async def fit(self, C: float) -> Fitted:
        return self.fit_at(C)

    async def score(self, fits: Sequence[Fitted]) -> Scores:
        self.end_fitting()
        return self.scores_of(fits)


def run_here(steps: Coroutine[Any, Any, Outcome]) -> Outcome:
    """Run a coroutine whose fitters are all local. Unlike `asyncio.run`, it works in a notebook."""
    try:
        steps.send(None)
    except StopIteration as end:
        outcome: Outcome = end.value
        return outcome
    raise AssertionError("a local fitter never waits")
