"""The problem that a job poses on a whole data set.

    P(w)     = (1/n) sum_i loss(x_i.w, y_i) + lambda g(w)
    D(alpha) = -(1/n) sum_i loss*(-alpha_i) - lambda g*(v),  v = C sum_i alpha_i x_i

with C = 1/(lambda n) and the penalty g. D(alpha) <= P(w) for every w and alpha. The methods work
on P/lambda = C sum_i loss + g(w). An intercept is the weight of one more, constant, feature.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from .algorithms import ALGORITHMS
from .arrays import Floats
from .config import JobConfig
from .data.summary import DataSummary
from .errors import InputError
from .losses import Loss, make_loss
from .penalty import Penalty

# Past these, C |x|^2 and |v|^2 can leave the range of float64.
_MIN_COST, _MAX_COST = 1e-50, 1e50
MAX_DENSE_HESSIAN_WIDTH = 1024
# Sweeps on float32 numbers leave a gap of about 1e-8, times C |x|^2 if that is above 1.
_MIN_TOL_FOR_FLOAT32 = 1e-6


@dataclass(frozen=True)
class Problem:
    config: JobConfig
    data: DataSummary

    def __post_init__(self) -> None:
        if not self.data.n_samples:
            raise InputError("the data have no rows")
        if not _MIN_COST <= self.cost <= _MAX_COST:
            limits = f"{_MIN_COST:g} and {_MAX_COST:g}"
            raise InputError(f"C = 1/(lambda n) is {self.cost:g}; it must lie between {limits}")
        self._check_layout()
        if self.classes is not None and len(self.classes) != 2:
            listed = ", ".join(f"{label:g}" for label in self.classes)
            found = f"only one class ({listed})"
            if len(self.classes) > 2:
                found = f"more ({listed}, ...); for regression use a loss such as --loss squared"
            raise InputError(
                f"{self.config.loss} loss needs two classes, but the data have {found}"
            )

    @cached_property
    def loss(self) -> Loss:
        return make_loss(self.config.loss, self.config.epsilon)

    @property
    def classes(self) -> tuple[float, ...] | None:
        """The labels that stand for -1 and +1; None for regression."""
        return self.data.labels if self.loss.classifies else None

    @property
    def cost(self) -> float:
        """C."""
        if self.config.lambda_ is not None:
            return 1 / (self.config.lambda_ * self.data.n_samples)
        return self.config.C or 1.0

    @property
    def lambda_(self) -> float:
        return self.config.lambda_ or 1 / (self.cost * self.data.n_samples)

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty(self.config.l1_ratio, self.data.n_features)

    @property
    def width(self) -> int:
        """The number of weights, with the intercept's."""
        return self.data.n_features + self.config.intercept

    @property
    def constant_feature(self) -> float:
        """A power of two that keeps the intercept mobile: about a row's norm, or above lambda."""
        exponent = round(math.log2(max(self.data.mean_squared_norm or 1.0, 4 * self.lambda_)) / 2)
        return math.ldexp(1.0, min(max(exponent, -100), 100))

    @property
    def loss_curvature(self) -> float:
        """The loss's smoothness, where a kink counts as 1."""
        return self.loss.smoothness if self.loss.smoothness < math.inf else 1.0

    @property
    def row_smoothness(self) -> float:
        """The curvature of one typical row's term of P."""
        squared_norm = (
            self.data.mean_squared_norm + self.config.intercept * self.constant_feature**2
        )
        return self.loss_curvature * squared_norm + self.lambda_

    @property
    def tolerates_float32(self) -> bool:
        stiffness = max(1.0, self.cost * self.data.mean_squared_norm)
        return self.config.tol >= _MIN_TOL_FOR_FLOAT32 * stiffness

    @property
    def by_features(self) -> bool:
        """Do the nodes divide the features among them, rather than the rows?"""
        config, data = self.config, self.data
        if data.feature_parts or config.method != "auto":
            return bool(data.feature_parts) or ALGORITHMS[config.method].by_features
        # With all the data in one place, coordinate descent skips the many weights that stay 0.
        is_alone = data.shards == 1 and (config.nodes or 1) == 1
        is_sparse = config.l1_ratio > 0 and data.n_features > MAX_DENSE_HESSIAN_WIDTH
        return is_alone and is_sparse and self.loss.smoothness < math.inf

    def primal(self, loss_sum: float, w: Floats) -> float:
        return loss_sum / self.data.n_samples + self.lambda_ * self.penalty.value(w)

    def dual(self, conjugate_sum: float, penalty_conjugate: float) -> float:
        return 0.0 - conjugate_sum / self.data.n_samples - self.lambda_ * penalty_conjugate

    def _check_layout(self) -> None:
        method, data = self.config.method, self.data
        if method != "auto" and data.feature_parts and not ALGORITHMS[method].by_features:
            remedy = "use --algorithm primal-cocoa or auto, or split the data by rows"
            raise InputError(f"{method} needs whole rows, but the shards hold features; {remedy}")
        if self.by_features and data.shards > 1 and not data.feature_parts:
            remedy = "use --algorithm auto, or shards from `cocoa split --by features`"
            raise InputError(f"{method} divides the features, but the shards hold rows; {remedy}")
        if self.by_features and self.config.partition == "qid":
            raise InputError(f"--partition qid divides rows, but {method} divides features here")


def relative_gap(primal: float, dual: float) -> float:
    """(P - D)/P. No objective is negative, so P = 0 is optimal."""
    return max(primal - dual, 0.0) / primal if primal > 0 else 0.0
