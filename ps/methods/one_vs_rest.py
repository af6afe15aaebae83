"""More than two classes: each against the rest, in turn, on nodes that keep their data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..data.labels import find_labels, label_text
from ..data.summary import DataSummary
from ..model import ModelRecord
from ..objective.problem import Problem, relative_gap
from ..result import ClassOutcome, Progress, Result
from .core.feature_map import FeatureMap
from .core.nodes import Nodes, Script
from .core.run import Origin, Run, weights_of, without_other_classes
from .messages import Focus
from .primal.objective import PrimalObjective

_ENDS_EVERY_CLASS = ("cancelled", "max-seconds")
# Each entry of a history repeats the label, and a whole history travels in one message.
_LABEL_CHARACTERS = 60


class OneVsRest(Run):
    """Its bounds are the sums of the classes', and it has converged when each of them has.

    A class that has not had its turn has w = 0, whose objective is known without the nodes.
    With a prior it is at its centre, and the run has no certificate until each class has one there.
    """

    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        super().__init__(problem, nodes)
        assert problem.classes is not None
        self._classes, at_zero = problem.classes, problem.mean_weight * problem.loss.value(0.0, 1.0)
        at_zero = math.inf if problem.prior else at_zero
        self._parts = [
            ClassOutcome(primal=at_zero, dual=0.0, rounds=0, epochs=0.0)
        ] * problem.targets
        self._best_w, self._first_w = [self.w] * problem.targets, [self.w] * problem.targets
        self._turn: tuple[int, Run] | None = None
        self.warnings += doubts_about_classes(problem.data)

    def start_from(self, model: ModelRecord) -> None:
        model = without_other_classes(model, self.problem)
        if model.coef.ndim == 2 and model.classes is not None:
            rows, places = (
                weights_of(model, self.problem),
                find_labels(self._classes, model.classes.tolist()),
            )
            self._first_w = [rows[place] if place >= 0 else self.w for place in places]

    @property
    def first_weights(self) -> list[Floats]:
        return self._first_w

    @property
    def best_weights(self) -> list[Floats]:
        return self._best_w

    def move_to(self, origin: Origin) -> None:
        super().move_to(origin)
        self._first_w = [self._moved(w, origin) for w in self._first_w]
        self._best_w = [self._moved(w, origin) for w in self._best_w]

    def resume(self, earlier: Result, on_same_data: bool) -> None:
        on_same_data &= len(earlier.per_class) == len(self._parts)
        super().resume(earlier, on_same_data)
        if on_same_data:
            self._parts, self._best_w = list(earlier.per_class), list(self._first_w)

    @property
    def converged(self) -> bool:
        return self.is_certified and all(map(self._is_done, self._parts))

    @property
    def _is_unproved(self) -> bool:
        return False  # A class's own message says so.

    def stop(self, status: str, reason: str) -> None:
        super().stop(status, reason)
        if self._turn is not None:
            self._turn[1].stop(status, reason)

    def train(self, method: Callable[[Run], Script[None]]) -> Script[None]:
        if self.problem.prior and not self.is_certified:
            for target in range(len(self._classes)):
                run = self._begin_turn(target)
                objective = PrimalObjective((yield from FeatureMap.gather(run)))
                yield from objective.at(run.w)
                yield from objective.certify(with_dual=False)
                self._catch_up()
        shortfalls = []
        for target, label in enumerate(self._classes):
            if self._is_done(self._parts[target]):
                continue
            yield from method(run := self._begin_turn(target))
            self._catch_up()
            status, message = run.verdict
            if status in _ENDS_EVERY_CLASS:
                self.stop(status, message)
            elif not run.converged:
                shortfalls.append((status, f"for class {label_text(label)}, {message}"))
            self.check_time()
            if self.must_stop:
                return
        for shortfall in shortfalls[:1]:
            self.stop(*shortfall)

    def progress(self) -> Progress:
        self._catch_up()
        if self._turn is None:
            return super().progress()
        label = label_text(self._classes[target := self._turn[0]])
        if len(label) > _LABEL_CHARACTERS:
            label = f"{label[: _LABEL_CHARACTERS - 3]}..."
        return replace(
            super().progress(),
            class_label=label,
            class_number=target + 1,
            class_count=len(self._classes),
        )

    def model(self) -> ModelRecord:
        return self._model_of(np.stack(self._best_w))

    def live_model(self) -> ModelRecord | None:
        if self._turn is not None:
            target, w = self._turn[0], self._turn[1].ahead
            rows = [*self._best_w[:target], w, *self._best_w[target + 1 :]]
            self.ahead = None if w is None else np.array(rows)
        return super().live_model()

    def result(self) -> Result:
        self._catch_up()
        return replace(super().result(), per_class=tuple(self._parts))

    def _is_done(self, part: ClassOutcome) -> bool:
        return relative_gap(part.primal, part.dual) <= self.config.tol

    def _begin_turn(self, target: int) -> Run:
        self.nodes.tell_all(lambda _: Focus(target))
        run, part = Run(self.problem.for_class(target), self.nodes), self._parts[target]
        run.w, run.rounds, run.epochs = self._first_w[target], part.rounds, part.epochs
        run.warnings, run.staleness, run.delay = self.warnings, self.staleness, self.delay
        run.team = self.team
        run.on_certificate = lambda: self._take_bounds(target, run.w, run.primal, run.dual)
        if part.rounds:
            run.primal, run.dual, run.damping = part.primal, part.dual, self.damping
        run.ahead = None if self.ahead is None else self.ahead[target]
        if self._stop is not None:
            run.stop(*self._stop)
        self._turn = target, run
        return run

    def _take_bounds(self, target: int, w: Floats, primal: float, dual: float) -> None:
        part = self._parts[target]
        if primal < part.primal:
            self._best_w[target], part = w, replace(part, primal=primal)
            self.model_version += 1
        self._parts[target] = replace(part, dual=dual)
        self.primal = sum(part.primal for part in self._parts)
        self.dual = sum(part.dual for part in self._parts)
        if self.is_certified:
            self._extend_history()

    def _catch_up(self) -> None:
        """With the work of the class whose turn it is."""
        if self._turn is not None:
            target, run = self._turn
            part, self.method = self._parts[target], f"one-vs-rest; {run.method}"
            self.damping = run.damping
            self.rounds += run.rounds - part.rounds
            self.epochs += run.epochs - part.epochs
            self._parts[target] = replace(part, rounds=run.rounds, epochs=run.epochs)


def doubts_about_classes(data: DataSummary) -> list[str]:
    """The user named a classifier's loss, so these are taken at their word."""
    doubt = f"{len(data.classes)} whole-number labels, some rare, are taken as classes"
    return [f"{doubt}; for regression, use --loss squared"] * data.has_rare_classes
