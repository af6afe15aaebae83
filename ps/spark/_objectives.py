"""MLlib's objectives, posed as ours.

With W the sum of the weights, sigma the features' standard deviations, and beta = sigma w under
`standardization` or else w, MLlib minimises

    (1/W) sum_i s_i loss_i + regParam (elasticNetParam |beta|_1 + (1 - elasticNetParam) |beta|^2/2)

and gives a constant feature the weight 0. `LinearRegression` also divides the label and regParam
by the label's standard deviation, which comes to dividing the L2 term alone by it.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..objective.config import JobConfig
from ..objective.losses import SOFTMAX
from ..result import Result
from ._fitted import Certificate, Fitted
from ._partition import Preparation
from ._survey import Survey

# An iteration of MLlib's is a line search over whole passes. A round is at most one pass, and for
# an SVM with a penalty it skips most rows, and is about a quarter of one.
_ROUNDS_PER_ITERATION, _SHORT_ROUNDS_PER_ITERATION = 10, 40
_MAX_FEATURES_OF_NORMAL_SOLVER = 4096


@dataclass(frozen=True)
class Objective:
    """An estimator's parameters, the data's statistics, and the means to train."""

    data: Survey
    l1: float
    l2: float
    intercept: bool
    standardises: bool
    is_weighted: bool
    tol: float
    max_iter: int
    train: Callable[[Preparation, JobConfig], Result]

    def fit_regression(self, solver: str) -> Fitted:
        data = self.data
        if not data.label_spread and (self.intercept or not data.label_mean):
            return self._constant("squared", [data.label_mean])
        if not data.label_spread and (self.l1 or self.l2):
            cause = "regParam is relative to the label's standard deviation, which is 0"
            raise InputError(f"{cause}; set fitIntercept=True or regParam=0")
        is_narrow = len(data.spreads) <= _MAX_FEATURES_OF_NORMAL_SOLVER
        # MLlib's two solvers differ in the standard deviation that they use.
        factor = data.to_population if solver == "normal" or (solver == "auto" and is_narrow) else 1
        l2 = self.l2 and self.l2 / (data.label_spread * factor)
        return replace(self, data=replace(data, spreads=data.spreads * factor), l2=l2).solve(
            "squared"
        )

    def fit_binary(self, loss: str) -> Fitted:
        if self.intercept and len(self.data.classes) == 1:
            margin = 1.0 if loss == "hinge" else np.inf
            return self._constant(loss, [margin if self.data.classes[0] else -margin])
        return self.solve(loss, self._absent(2))

    def fit_multinomial(self, class_count: int) -> Fitted:
        present = list(self.data.classes)
        if class_count == 1 or (self.intercept and len(present) == 1):
            certain = [np.inf if label in present else 0.0 for label in range(class_count)]
            return self._constant(SOFTMAX, certain)
        # With intercepts, the best model gives an absent class no probability at all.
        fitted = self.solve(SOFTMAX, () if self.intercept else self._absent(class_count))
        rows = present if self.intercept else list(range(class_count))
        coef, intercepts = (
            np.zeros((class_count, fitted.coef.shape[1])),
            np.full(class_count, -np.inf),
        )
        # Of the models that differ by a shift of all classes, MLlib returns the centred one.
        coef[rows] = fitted.coef - (0 if self.l1 or self.l2 else fitted.coef.mean(axis=0))
        intercepts[rows] = fitted.intercepts - fitted.intercepts.mean()
        return replace(fitted, coef=coef, intercepts=intercepts)

    def _absent(self, class_count: int) -> tuple[int, ...]:
        return tuple(sorted(set(range(class_count)) - set(self.data.classes)))

    def _constant(self, loss: str, intercepts: list[float]) -> Fitted:
        warnings.warn("all labels are the same, so the model is a constant", stacklevel=2)
        coef = np.zeros((len(intercepts), len(self.data.spreads)))
        return Fitted(loss, coef, np.array(intercepts))

    def solve(self, loss: str, absent: tuple[int, ...] = ()) -> Fitted:
        how, strength = self._preparation(absent), self.l1 + self.l2
        are_short = loss == "hinge" and strength > 0
        rounds = _SHORT_ROUNDS_PER_ITERATION if are_short else _ROUNDS_PER_ITERATION
        config = JobConfig(
            loss=loss,
            lambda_=strength,
            l1_ratio=self.l1 / strength if strength else 0.0,
            intercept=self.intercept,
            tol=self.tol,
            max_rounds=max(rounds * self.max_iter, 1),
            skip_precision=True,
        )
        result = self.train(how, config)
        self._warn_if_short(result)
        trained = np.atleast_2d(result.model.coef)
        coef = np.zeros((len(trained), len(self.data.spreads)))
        coef[:, how.kept] = trained / how.divisors
        return Fitted(
            loss,
            coef,
            np.zeros(len(coef)) + result.model.intercept,
            Certificate(result.converged, result.relative_gap, result.primal),
            tuple(progress.primal for progress in result.history),
            result.rounds,
        )

    def _preparation(self, absent: tuple[int, ...]) -> Preparation:
        data = self.data
        kept = np.flatnonzero(data.spreads)
        divisors = data.spreads[kept] if self.standardises else np.ones(len(kept))
        factor = (data.rows + len(absent)) / data.weight if self.is_weighted or absent else 0.0
        return Preparation(kept, divisors, factor, absent)

    def _warn_if_short(self, result: Result) -> None:
        if not result.converged:
            at_limit = result.status == "max-rounds"
            cause = f"it reached maxIter={self.max_iter}" if at_limit else result.message
            if at_limit and result.dual <= 0 and not (self.l1 or self.l2):
                cause += ", and the model is unproved, as is usual with regParam=0 on wide data"
            gap = f"a duality gap of {result.relative_gap:.2g}, above tol={self.tol:g}"
            warnings.warn(f"training stopped at {gap}: {cause}", stacklevel=2)
