"""The record of one run: the work done, the best certificate, and why it stopped."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Floats, Vector
from ...base.limits import MAX_HISTORY
from ...base.threads import ThreadTeam
from ...data.labels import find_labels, typed_labels
from ...data.notes import messages_of
from ...model import Model, ModelRecord, model_record
from ...objective.config import KEPT_SETTINGS
from ...objective.losses import LOSSES
from ...objective.problem import Problem, relative_gap
from ...result import Progress, Result
from ..messages import SendCurvatures
from .nodes import Nodes
from .patience import Patience

_ROUNDING = 1e-6
_FALSE_BOUND = "the lower bound passed the objective, so a loss, a penalty or a worker is wrong"
_REMEDIES = {"sigma": "raise --sigma", "step_size": "lower --step-size", "mu": "raise --mu"}


@dataclass
class Observed:
    """The mean and the largest of a number that each push has."""

    count: int = 0
    total: float = 0
    largest: int = 0

    def add(self, value: int) -> None:
        self.count += 1
        self.total += value
        self.largest = max(self.largest, value)

    @property
    def mean(self) -> float:
        return self.total / max(self.count, 1)


@dataclass(frozen=True)
class Origin:
    """What the nodes have subtracted from some features, and from the labels."""

    shift: Vector
    label_shift: float
    constant: float
    """The value of the intercept's column from then on."""

    def gain_of_intercept(self, w: Floats) -> Floats:
        """For weights with a row for each target, or just one."""
        return np.asarray(w[..., self.shift.positions] @ self.shift.values - self.label_shift)


@dataclass
class Curvature:
    """What Newton's method has learnt of the rows. It serves the next C on a path."""

    squares: Floats | None = None
    """At C = 1."""
    hessian: Floats | None = None
    cost: float = 1.0
    """The C that the Hessian is for."""


def weights_of(model: ModelRecord, problem: Problem) -> Floats:
    """One row for each of the model's targets, in the problem's own positions and bounds."""
    data = problem.data
    coef = np.atleast_2d(model.coef_for(data.index_base, data.n_features, data.table))
    weights, size = np.zeros((len(coef), problem.width)), data.n_features
    if LOSSES[model.loss].link is problem.loss.link:  # Else its scores mean otherwise.
        weights[:, size:] = np.atleast_1d(model.intercept)[:, None] / problem.constant_feature
        if all(map(problem.regulariser.allows, coef)):
            weights[:, :size] = coef
    return weights


def without_other_classes(model: ModelRecord, problem: Problem) -> ModelRecord:
    """Each of those would otherwise be widened to the problem's features."""
    if model.coef.ndim == 1 or model.classes is None:
        return model
    places = find_labels(problem.classes or (), model.classes.tolist())
    kept = [place for place in places if place >= 0] or [0]
    if len(kept) == len(model.classes):
        return model
    intercept, classes = np.asarray(model.intercept)[kept], model.classes[kept]
    return replace(model, coef=model.coef[kept], intercept=intercept, classes=classes)


def with_precision(model: ModelRecord, precision: Floats | None, problem: Problem) -> ModelRecord:
    """And with the settings that go with them."""
    if precision is None:
        return model
    given = vars(problem.config) | {"C": None if problem.config.lambda_ == 0 else problem.cost}
    settings = {name: given[name] for name in KEPT_SETTINGS if given[name] is not None}
    return replace(model, precision=precision.reshape(model.coef.shape), settings=settings)


class Run:
    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        self.problem, self.config, self.nodes = problem, problem.config, nodes
        self.team = ThreadTeam(1)
        """For the coordinator's own arithmetic, whose results must not depend on its size."""
        self.method = ""
        self.warnings = list(messages_of(problem.data.notes))
        self.is_noisy = False
        """Long spells without a better bound are normal for this method."""
        self.rounds = self.bytes_sent = self.model_version = 0
        self.epochs = 0.0
        self.staleness, self.delay = Observed(), Observed()
        self.history: list[Progress] = []
        self.primal, self.dual = math.inf, 0.0
        """The best bounds. Alpha = 0 gives D = 0, which a primal method may start below."""
        self.w: Floats = np.zeros(problem.width)
        """The weights behind `primal`; before the first certificate, where to start."""
        self.ahead: Floats | None = None
        """Weights that an attempt had reached since its last certificate, when it was cut off."""
        self.scale: Floats | None = None
        """What --scale divides each feature by."""
        self.precision: Floats | None = None
        """Of the final weights, with a row for each of the model's scores."""
        self.origin: Origin | None = None
        self.floor = 0.0
        """An objective this small is rounding, and so belongs to an exact fit."""
        self.damping = 0.0
        """c of the damped rule; 0 if that has not run."""
        self.curvature = Curvature()
        self.is_prepared = False
        """The nodes have scaled and centred their rows."""
        self.patience = Patience(problem, nodes.count)
        self.on_certificate: Callable[[], None] = lambda: None
        self.on_move: Callable[[], None] = lambda: None
        self._stop: tuple[str, str] | None = None

    def start_from(self, model: ModelRecord) -> None:
        """The model may come from other data, with more or fewer features."""
        if model.coef.ndim == 1:
            self.w = weights_of(model, self.problem)[0]

    def follow(self, last: Run) -> None:
        """Start where a run with another C has ended, on nodes that still hold its rows."""
        self.start_from(last.model())
        self.scale, self.floor, self.curvature = last.scale, last.floor, last.curvature
        self.is_prepared = True
        if last.origin:
            self.move_to(last.origin)

    def live_model(self) -> ModelRecord | None:
        """Once the script has ended."""
        w = self.ahead
        return self._model_of(w) if w is not None and np.isfinite(w).all() else None

    def go_on_from(self, live: ModelRecord) -> None:
        """After `resume`."""
        rows = weights_of(live, self.problem)
        if len(rows) == self.problem.targets:
            self.ahead = rows if live.coef.ndim == 2 else rows[0]

    @property
    def first_weights(self) -> list[Floats]:
        """For each target, until the method begins."""
        return [self.w]

    @property
    def best_weights(self) -> list[Floats]:
        """For each target."""
        return [self.w]

    @property
    def lacks_precision(self) -> bool:
        """Once the method has ended: is a pass to find them still to come?"""
        is_able = self.problem.keeps_precision and SendCurvatures not in self.nodes.unknown_orders
        return is_able and self.precision is None and self.has_settled

    @property
    def has_settled(self) -> bool:
        """Once the method has ended: it was not broken off. An update outlasts --max-seconds."""
        if (status := self.verdict[0]) == "max-seconds" and not self.config.has_prior:
            return False
        return self.is_certified and status not in ("cancelled", "diverged")

    def move_to(self, origin: Origin) -> None:
        """From here on, `w` is for the centred data. A cold start stays at 0."""
        self.origin, self.w = origin, self._moved(self.w, origin)
        self.ahead = None if self.ahead is None else self._moved(self.ahead, origin)

    def _moved(self, w: Floats, origin: Origin) -> Floats:
        if not (w.any() or self.is_certified):
            return w
        moved = w.copy()
        intercept = self.problem.constant_feature * w[..., -1] + origin.gain_of_intercept(w)
        moved[..., -1] = intercept / origin.constant
        return moved

    def resume(self, earlier: Result, on_same_data: bool) -> None:
        """Go on counting from an earlier part of the job. Its bounds hold only for its own data."""
        self.start_from(model_record(earlier.model))
        self.history, self.rounds = list(earlier.history), earlier.rounds
        self.epochs, self.nodes.now = earlier.epochs, earlier.train_seconds
        self.bytes_sent, self.model_version = earlier.bytes_sent, earlier.model_version
        self.damping = earlier._damping  # noqa: SLF001
        pushes = earlier.rounds * self.nodes.count
        self.staleness = Observed(pushes, earlier.mean_staleness * pushes, earlier.max_staleness)
        self.delay = Observed(pushes, earlier.mean_delay * pushes, earlier.max_delay)
        if on_same_data:
            self.primal, self.dual, data = earlier.primal, earlier.dual, self.problem.data
            # An earlier release kept every bucket.
            model = model_record(earlier.model)
            self.scale = model.scale_for(data.index_base, data.n_features, data.table)
            self.precision = model.precision

    @property
    def constant_feature(self) -> float:
        """The value of the intercept's column, as the nodes now have it."""
        return self.origin.constant if self.origin else self.problem.constant_feature

    @property
    def seconds(self) -> float:
        return self.nodes.now

    @property
    def is_certified(self) -> bool:
        return self.primal < math.inf

    @property
    def converged(self) -> bool:
        return self.is_certified and self.relative_gap <= self.config.tol

    @property
    def relative_gap(self) -> float:
        """An exact fit has no relative gap of its own, so its floor stands for --tol."""
        if self._is_exact:
            return self.config.tol * max(self.primal, 0.0) / self.floor
        return relative_gap(self.primal, self.dual)

    @property
    def _is_exact(self) -> bool:
        return abs(self.primal) < self.floor

    @property
    def is_stopped(self) -> bool:
        return self._stop is not None

    @property
    def must_stop(self) -> bool:
        return self.is_stopped or self.converged

    @property
    def verdict(self) -> tuple[str, str]:
        """The status and the message."""
        if self._is_exact:
            return "converged", f"the fit is exact: the objective is below {self.floor:.1e}"
        if self.converged:
            return "converged", f"the gap is within --tol {self.config.tol:g}"
        status, message = self._stop or ("running", "the job has not ended")
        return status, message + "; the model is unproved" * self._is_unproved

    @property
    def _is_unproved(self) -> bool:
        """Only weights without a penalty can leave a whole run with no bound at all."""
        return bool(self._stop and not self.dual and len(self.problem.unpenalised))

    def stop(self, status: str, reason: str) -> None:
        """The first reason stands."""
        self._stop = self._stop or (status, reason)

    def diverge(self) -> None:
        settings = self.problem.algorithm.settings
        remedies = [remedy for setting, remedy in _REMEDIES.items() if setting in settings]
        self.stop("diverged", "; ".join(["the updates diverged", *remedies[:1]]))

    def end_round(self) -> None:
        self.rounds += 1
        if self.rounds >= self.config.max_rounds:
            self.stop("max-rounds", f"reached --max-rounds {self.config.max_rounds}")
        self.check_time()

    def check_time(self) -> None:
        if self.config.max_seconds is not None and self.seconds >= self.config.max_seconds:
            self.stop("max-seconds", f"reached --max-seconds {self.config.max_seconds:g}")

    def record_certificate(self, w: Floats, primal: float, dual: float) -> None:
        """Keep the best of each bound: any model's P and any feasible point's D are valid.

        A `w` that is read-only is kept without a copy.
        """
        if not (math.isfinite(primal) and math.isfinite(dual)):
            self.diverge()
            return
        primal += self._cost_of_rounding(w, primal)
        first_primal = self.history[0].primal if self.history else primal
        self.patience.note(primal, dual, self.rounds, self.is_noisy and primal < first_primal)
        if primal < self.primal:
            self.w, self.primal = w if w is self.w or not w.flags.writeable else w.copy(), primal
            self.model_version += 1
        # A loss that goes below 0 after all takes away the first bound.
        self.dual = dual if self.primal < self.dual == 0 else max(self.dual, dual)
        # A warm start may begin at an exact fit, whose P gives no measure of the rounding.
        is_false = self.dual - self.primal > _ROUNDING * abs(first_primal) + self.floor
        if is_false and not self.config.warm_start:
            self.dual = 0.0
            self.stop("diverged", _FALSE_BOUND)
        self._extend_history()
        self.on_certificate()
        if self.patience.has_run_out:
            self._give_up(primal)

    def _cost_of_rounding(self, w: Floats, primal: float) -> float:
        """The model scores uncentred rows, and so rounds more. That counts if it could matter."""
        if self.origin is None or (self.problem.classes and not primal):
            return 0.0
        shift, loss = self.origin.shift, self.problem.loss
        # Each of a row's terms is rounded as it joins the sum.
        roundings = 1 + math.sqrt(self.problem.data.n_nonzeros / self.problem.data.n_samples)
        error = roundings * 2.0**-53 * float(np.abs(w[..., shift.positions] * shift.values).sum())
        cost = self.problem.mean_weight * (
            error if loss.has_kink else loss.typical_curvature * error**2
        )
        return cost if cost > max(self.config.tol, _ROUNDING) * primal / 10 else 0.0

    def _extend_history(self) -> None:
        if len(self.history) >= MAX_HISTORY:
            del self.history[1::2]
        self.history.append(self.progress())

    def _give_up(self, primal: float) -> None:
        if self.patience.has_lost_ground(primal) and self.config.method != "auto":
            self.diverge()
        elif not self.dual:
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
            relative_gap=self.relative_gap,
        )

    def model(self) -> ModelRecord:
        return self._model_of(self.w)

    def _model_of(self, w: Floats) -> ModelRecord:
        classes, size = self.problem.classes, self.problem.data.n_features
        intercept = self.problem.constant_feature * w[..., size:].sum(axis=-1)
        if self.origin:
            intercept = self.origin.constant * w[..., -1] - self.origin.gain_of_intercept(w)
        model = ModelRecord(
            coef=w[..., :size],
            intercept=intercept if w.ndim == 2 else float(intercept),
            scale=self.scale,
            normalize=self.config.normalize,
            table=self.problem.data.table,
            classes=None
            if classes is None
            else typed_labels(classes, self.problem.data.label_type),
            loss=self.config.loss,
            loss_parameter=self.config.loss_parameter if self.problem.loss.measure else None,
            index_base=self.problem.data.index_base,
        )
        return with_precision(model, self.precision, self.problem)

    def result(self) -> Result:
        status, message = self.verdict
        return Result(
            model=Model(self.model()),
            history=tuple(self.history),
            converged=self.converged,
            status=status,
            message=message,
            primal=self.primal,
            dual=self.dual,
            relative_gap=self.relative_gap,
            rounds=self.rounds,
            epochs=self.epochs,
            train_seconds=self.seconds,
            bytes_sent=self.bytes_sent,
            n_samples=self.problem.data.n_samples,
            n_features=self.problem.data.full_width,
            algorithm=self.config.algorithm,
            method=self.method,
            max_staleness=self.staleness.largest,
            mean_staleness=self.staleness.mean,
            max_delay=self.delay.largest,
            mean_delay=self.delay.mean,
            model_version=self.model_version,
            has_intercept=self.problem.has_intercept,
            _damping=self.damping,
        )
