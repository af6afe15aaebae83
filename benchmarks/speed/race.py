"""Time to a model within 1e-4 of the optimum, for the product and each peer."""

import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from statistics import geometric_mean, median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import ps

from .contenders import PROBLEMS, PRODUCT, Variant, objective, variants
from .figures import Figure, Inputs, converged_seconds

ERROR = 1e-4
_STRIDE, _MAX_STRIDES, _REFINEMENTS, _REPEATS = 4.0, 12, 2, 3
# A run is cut off at this many times the patience.
_OVERTIME = 1.25
# Repeats differ by about this factor, so a variant within it of the best may yet be the best.
_CLOSE = 1.25
_SHORT = 1.5
"""Seconds."""
_CORPORA = {
    "hinge": ("glosses", "reviews", "fashion", "zipf"),
    "logistic": ("glosses", "reviews", "fashion", "zipf", "clicks"),
    "L1 logistic": ("glosses", "reviews", "clicks"),
}
_CLICKS, _C_OF_CLICKS = 1_000_000, 0.1
_FORK = multiprocessing.get_context("fork")


class _Case(NamedTuple):
    problem: str
    X: Any
    y: Any
    C: float


def race(inputs: Inputs) -> Iterator[Figure]:
    ratios = []
    for problem, corpora in _CORPORA.items():
        for name in inputs.names(*corpora):
            figure = _race_case(f"{name} {problem}", _Case(problem, *rows_to_race(inputs, name)))
            ratios.append(figure.value)
            yield figure
    yield Figure("fastest peer / ps.train, geometric mean", geometric_mean(ratios), at_least=4)
    yield Figure("fastest peer / ps.train, median", median(ratios))


def rows_to_race(inputs: Inputs, name: str) -> tuple[Any, Any, float]:
    """X, y and C. Real rows are shuffled, since their own order may favour a trainer."""
    X, y = inputs.matrix(name)
    if name == "clicks" and not inputs.own_file:
        return X[:_CLICKS], y[:_CLICKS], _C_OF_CLICKS
    chosen = np.random.default_rng(0).permutation(len(y))[: 4 * len(y) // 5]
    return X[chosen], y[chosen], 1.0


def optimum_of(problem: str, X: Any, y: Any, C: float = 1.0) -> float:
    """Certified to a tenth of `ERROR` at least."""
    train = partial(ps.train, ps.Dataset(X, y), C=C, **PROBLEMS[problem])
    result = train(tol=1e-6, max_seconds=15)
    if result.relative_gap > ERROR / 10:
        converged_seconds(result := train(tol=ERROR / 10))
    return objective(problem, X, y, result.model.coef, C)


def loosest_tolerance(passes: Callable[[float], bool | None], tol: float) -> float | None:
    """Stride down to a tolerance that passes, and then narrow in. `passes` gives up with None."""
    for _ in range(_MAX_STRIDES):
        if (outcome := passes(tol)) is None:
            return None
        if outcome:
            break
        tol /= _STRIDE
    else:
        return None
    for halvings in range(1, _REFINEMENTS + 1):
        if passes(looser := tol * _STRIDE ** (0.5**halvings)):
            tol = looser
    return tol


class _Runner:
    """A variant in a process of its own, where it can be stopped, and its threads harm no other."""

    def __init__(self, variant: Variant, case: _Case, optimum: float) -> None:
        self.variant, self._case, self._optimum = variant, case, optimum
        self.runs: list[tuple[float, float, float]] = []
        """Tolerance, seconds and error."""
        self.timed_out = False
        self._process: BaseProcess | None = None

    def search(self, patience: float) -> None:
        """Gives up on a variant that is still short of the goal after that many seconds."""

        def is_tight_enough(tol: float) -> bool | None:
            failures = [seconds for _, seconds, error in self.runs if not error <= ERROR]
            if max(failures, default=0.0) >= patience or (self.timed_out and not self.runs):
                self.timed_out = True
                return None
            # A run that is cut off may have overshot the goal, so the search narrows in on it too.
            return self.passes(tol, _OVERTIME * patience) is not False

        loosest_tolerance(is_tight_enough, self.variant.loosest)

    def passes(self, tol: float, limit: float) -> bool | None:
        """None if it was cut off."""
        if self._process is None:
            self._pipe, theirs = _FORK.Pipe()
            self._process = _FORK.Process(target=_serve, args=(theirs, self.variant, self._case))
            self._process.start()
            theirs.close()
            self._pipe.recv()
        self._pipe.send(tol)
        if not self._pipe.poll(limit):
            self.timed_out = True
            self.stop()
            return None
        seconds, value = self._pipe.recv(), self._pipe.recv()
        self.runs.append((tol, seconds, value / self._optimum - 1))
        return self.runs[-1][2] <= ERROR

    @property
    def tol(self) -> float | None:
        """Of the fastest run that passed, which is nearly always the loosest."""
        return next((tol for tol, seconds, _ in self.runs if seconds == self.seconds), None)

    @property
    def seconds(self) -> float:
        return min((seconds for _, seconds, error in self.runs if error <= ERROR), default=math.inf)

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _serve(pipe: Connection, variant: Variant, case: _Case) -> None:
    warnings.simplefilter("ignore")
    problem, X, y, C = case
    fit = variant.prepare(X, y, C)
    pipe.send("ready")
    while tol := pipe.recv():
        start, w = perf_counter(), fit(tol)
        pipe.send(perf_counter() - start)
        pipe.send(objective(problem, X, y, w.astype(float), C))


def _race_case(title: str, case: _Case) -> Figure:
    with ProcessPoolExecutor(1, _FORK) as pool:  # This process must start no threads.
        optimum = pool.submit(optimum_of, *case).result()
    best: dict[str, _Runner] = {}
    limits: dict[str, float] = {}
    with ExitStack() as stack:
        for variant in variants(case.problem):
            runner = _Runner(variant, case, optimum)
            stack.callback(runner.stop)
            limits[variant.trainer] = limit = _patience(best)
            rival = best.setdefault(variant.trainer, runner)
            runner.search(min(limit, _CLOSE * rival.seconds))
            if rival is not runner:
                best[variant.trainer], loser = sorted((rival, runner), key=lambda r: r.seconds)
                loser.stop()
        worth_repeating = max(_SHORT, _CLOSE * _fastest_peer(best), best[PRODUCT].seconds)
        for _ in range(_REPEATS - 1):
            for runner in best.values():
                if runner.tol is not None and runner.seconds <= worth_repeating:
                    runner.passes(runner.tol, 10 * runner.seconds + 10)

    times = {name: runner.seconds for name, runner in best.items()}
    # If no peer arrived in time, the time that they were allowed makes the ratio a lower bound.
    fastest = min(min(times[name], limits[name]) for name in best if name != PRODUCT)
    details: dict[str, Any] = {
        name: t if t < math.inf else f"over {limits[name]:.3g}" if best[name].timed_out else "never"
        for name, t in times.items()
    }
    runs = {
        name: {"variant": runner.variant.name, "tol": runner.tol, "runs": runner.runs}
        for name, runner in best.items()
    }
    details |= {"optimum": f"{optimum:.7g}", "trainers": runs}
    return Figure(f"fastest peer / ps.train, {title}", fastest / times[PRODUCT], 2, details=details)


def _fastest_peer(best: dict[str, _Runner]) -> float:
    return min((r.seconds for name, r in best.items() if name != PRODUCT), default=math.inf)


def _patience(best: dict[str, _Runner]) -> float:
    """Short cases can afford to time the slower peers too. Long ones only find the fastest."""
    if PRODUCT not in best:
        return 3600.0
    fastest, ours = _fastest_peer(best), best[PRODUCT].seconds
    by_peers = min(2.5 * fastest, fastest + _SHORT)
    by_product = min(40 * ours, max(5 * ours, 15.0))
    return max(1.0, min(by_peers, by_product, 3600.0))
