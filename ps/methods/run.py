"""The record of one run: the work done, the best certificate, and why it stopped."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..algorithms import ALGORITHMS
from ..arrays import Floats
from ..model import Model
from ..problem import Problem, relative_gap
from ..result import Progress, Result
from .nodes import Nodes

MAX_HISTORY = 10_000
# A run ends once two windows of certificates bring no better bound, and no recovery either.
_PATIENCE = 25
# With few --local-steps, that many certificates may pass without meeting a row that can improve.
_PATIENCE_IN_PASSES = 4
_ROUNDING = 1e-9
# Residuals this much smaller than the labels are rounding. A smooth loss squares them.
_VANISHED = 1e-14
_REMEDIES = {"sigma": "raise --sigma", "step_size": "lower --step-size", "mu": "raise --mu"}


@dataclass
class Tally:
    count: int = 0
    total: int = 0
    largest: int = 0

    def add(self, value: int) -> None:
        self.count += 1
        self.total += value
        self.largest = max(self.largest, value)

    @property
    def mean(self) -> float:
        return self.total / max(self.count, 1)


class Run:
    def __init__(self, problem: Problem, node_count: int) -> None:
        self.problem, self.config, self.nodes = problem, problem.config, Nodes(node_count)
        self.method = ""
        self.warnings: list[str] = []
        self.is_noisy = False
        """Long spells without a better bound are normal for this method."""
        self.rounds = self.bytes_sent = 0
        self.epochs = self.seconds = 0.0
        self.staleness, self.delay = Tally(), Tally()
        self.history: list[Progress] = []
        self.primal, self._best_dual = math.inf, -math.inf
        self.w: Floats = np.empty(0)
        """The weights behind `primal`."""
        self._fruitless_duals: list[float] = []
        self._last_fruitful_round = 0
        self._stop: tuple[str, str] | None = None

    @property
    def dual(self) -> float:
        """The best lower bound. Alpha = 0 gives 0, which a primal method may start below."""
        return max(self._best_dual, 0.0)

    @property
    def converged(self) -> bool:
        return bool(self.history) and relative_gap(self.primal, self.dual) <= self.config.tol

    @property
    def must_stop(self) -> bool:
        return self._stop is not None or self.converged

    @property
    def is_stuck(self) -> bool:
        """The last certificate improved neither bound."""
        return bool(self._fruitless_duals)

    @property
    def is_stalling(self) -> bool:
        """Half way to giving up for lack of a better bound."""
        return len(self._fruitless_duals) >= _PATIENCE

    def stop(self, status: str, reason: str) -> None:
        """The first reason stands."""
        self._stop = self._stop or (status, reason)

    def diverge(self) -> None:
        settings = ALGORITHMS[self.config.method].settings
        remedies = [remedy for setting, remedy in _REMEDIES.items() if setting in settings]
        self.stop("diverged", "; ".join(["the updates diverged", *remedies[:1]]))

    def end_round(self) -> None:
        self.rounds += 1
        if self.rounds >= self.config.max_rounds:
            self.stop("max-rounds", f"reached --max-rounds {self.config.max_rounds}")
        if self.config.max_seconds is not None and self.seconds >= self.config.max_seconds:
            self.stop("max-seconds", f"reached --max-seconds {self.config.max_seconds:g}")

    def record_certificate(self, w: Floats, primal: float, dual: float) -> None:
        """Keep the best of each bound: any model's P and any feasible point's D are valid."""
        if not (math.isfinite(primal) and math.isfinite(dual)):
            self.diverge()
            return
        if primal < self.primal or dual > self._best_dual:
            self._fruitless_duals.clear()
            self._last_fruitful_round = self.rounds
        elif self._has_tried_every_row() and not (self.is_noisy and primal < self._first_primal):
            self._note_fruitless(primal, dual)
        if primal < self.primal:
            self.w, self.primal = w.copy(), primal
        self._best_dual = max(self._best_dual, dual)
        if len(self.history) == MAX_HISTORY:
            del self.history[1::2]
        self.history.append(self.progress())
        vanished = _VANISHED ** (2 if self.problem.loss.smoothness < math.inf else 1)
        if not self.dual and self.primal < vanished * self._first_primal:
            self.stop("stalled", "the fit is exact, and an optimum of 0 has no relative gap")

    @property
    def _first_primal(self) -> float:
        return self.history[0].primal

    def _has_tried_every_row(self) -> bool:
        if self.config.local_steps is None:
            return True
        data, rounds = self.problem.data, self.rounds - self._last_fruitful_round
        rows = data.n_features if self.problem.by_features else data.n_samples
        return rounds * self.config.local_steps * self.nodes.count >= _PATIENCE_IN_PASSES * rows

    def _note_fruitless(self, primal: float, dual: float) -> None:
        duals = self._fruitless_duals
        duals.append(dual)
        del duals[: -2 * _PATIENCE]
        if len(duals) < 2 * _PATIENCE or max(duals[_PATIENCE:]) > max(duals[:_PATIENCE]):
            return
        is_worse = min(self._best_dual - min(duals), primal - self.primal) > _ROUNDING * self.primal
        if is_worse and self.config.method != "auto":
            self.diverge()
        elif not self._best_dual:
            self.stop("stalled", "the updates make no progress")
        else:
            self.stop("stalled", "the gap no longer falls at this precision; raise --tol")

    def progress(self) -> Progress:
        """Needs a first certificate, as do `model` and `result`."""
        return Progress(
            round=self.rounds,
            seconds=self.seconds,
            epochs=self.epochs,
            bytes_sent=self.bytes_sent,
            primal=self.primal,
            dual=self.dual,
            relative_gap=relative_gap(self.primal, self.dual),
        )

    def model(self) -> Model:
        classes, size = self.problem.classes, self.problem.data.n_features
        return Model(
            coef=self.w[:size],
            intercept=self.problem.constant_feature * float(self.w[size:].sum()),
            classes=None if classes is None else np.array(classes),
            loss=self.config.loss,
            index_base=self.problem.data.index_base,
        )

    def result(self) -> Result:
        status, message = "converged", f"the gap is within --tol {self.config.tol:g}"
        if not self.converged:
            assert self._stop is not None, "the run is still going"
            status, message = self._stop
        return Result(
            model=self.model(),
            history=tuple(self.history),
            converged=self.converged,
            status=status,
            message=message,
            primal=self.primal,
            dual=self.dual,
            relative_gap=relative_gap(self.primal, self.dual),
            rounds=self.rounds,
            epochs=self.epochs,
            train_seconds=self.seconds,
            bytes_sent=self.bytes_sent,
            n_samples=self.problem.data.n_samples,
            n_features=self.problem.data.n_features,
            algorithm=self.config.algorithm,
            method=self.method,
            max_staleness=self.staleness.largest,
            mean_staleness=self.staleness.mean,
            max_delay=self.delay.largest,
            mean_delay=self.delay.mean,
        )
