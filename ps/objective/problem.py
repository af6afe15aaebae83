"""The problem that a job poses on a whole data set.

    P(w)     = (1/n) sum_i s_i loss(x_i.w, y_i) + lambda g(w)
    D(alpha) = -(1/n) sum_i s_i loss*(-alpha_i) - lambda g*(v),  v = C sum_i s_i alpha_i x_i

with C = 1/(lambda n), the rows' weights s and the penalty g. D(alpha) <= P(w) for every w and
alpha. The methods work on P/lambda = C sum_i s_i loss + g(w). An intercept is the weight of one
more, constant, feature. More than two classes make one such problem for each, against the rest,
except under softmax: see `methods.softmax.script`. `--lambda 0` is posed as g = 0 with C = 1.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .. import tuning
from ..base.arrays import Array, Floats
from ..base.limits import MAX_CLASSES, MAX_MODEL_WEIGHTS
from ..data.labels import Label, find_labels, label_text, numbers_of
from ..data.score_offsets import MAX_LOG_EXPOSURE
from ..data.summary import DataSummary
from ..errors import InputError
from .algorithms import ALGORITHMS, Algorithm, algorithm_for
from .class_weights import BALANCED
from .config import JobConfig
from .losses import Loss
from .penalties import Penalty
from .penalties.base import Terms
from .prior import Prior
from .regulariser import Regulariser

# Past these, C |x|^2 and |v|^2 can leave the range of float64.
_MIN_COST, _MAX_COST = 1e-50, 1e50
# Sweeps on float32 numbers leave a gap of about 1e-8, times C |x|^2 if that is above 1.
_MIN_TOL_FOR_FLOAT32 = 1e-6


@dataclass(frozen=True)
class Problem:
    config: JobConfig
    data: DataSummary
    prior: Prior | None = field(default=None, kw_only=True)
    """On the coordinator of a job that has one."""

    def __post_init__(self) -> None:
        if not self.data.n_samples:
            raise InputError("the data have no rows")
        if self.config.intercept is None:  # LIBSVM text and bare matrices go by LIBLINEAR's custom.
            settled = replace(self.config, intercept=self.data.table is not None)
            object.__setattr__(self, "config", settled)
        if not _MIN_COST <= self.cost <= _MAX_COST:
            limits = f"{_MIN_COST:g} and {_MAX_COST:g}"
            raise InputError(f"C = 1/(lambda n) is {self.cost:g}; it must lie between {limits}")
        _ = self.plain_penalty  # Its factors may name no feature.
        self._check_layout()
        self._check_offsets()
        self._check_labels()

    @cached_property
    def loss(self) -> Loss:
        return self.config.loss_function

    @property
    def algorithm(self) -> Algorithm:
        return algorithm_for(self.config.method, self.config.loss)

    @property
    def has_intercept(self) -> bool:
        return bool(self.config.intercept)

    @property
    def holds_intercept(self) -> bool:
        """It stays the prior's if the rows would send it to infinity, as when they lack a class."""
        if not (self.config.has_prior and self.has_intercept):
            return False
        return 0 in self.data.label_weights if self.loss.classifies else self._is_at_an_end

    @property
    def has_free_intercept(self) -> bool:
        return self.has_intercept and not self.holds_intercept

    @property
    def classes(self) -> tuple[Label, ...] | None:
        """Ascending; None for regression. Of two, the second stands for +1."""
        return self.data.classes if self.loss.classifies else None

    @property
    def targets(self) -> int:
        """How many binary problems or regressions it makes: one, or one for each class."""
        return len(self.classes) if self.classes and len(self.classes) > 2 else 1

    @property
    def stacked_classes(self) -> int:
        """How many weights each feature has in one problem."""
        return len(self.data.classes) if self.loss.stacks_classes else 1

    @property
    def turns(self) -> int:
        """How many problems the method solves, one after another."""
        return self.targets if self.stacked_classes == 1 else 1

    @cached_property
    def class_weights(self) -> Floats | None:
        setting, classes = self.config.class_weight, self.classes
        if setting is None or classes is None:
            return None
        if setting == BALANCED:
            totals = np.array(self.data.label_weights)
            usual = totals[totals > 0].mean()
            return np.asarray(usual / np.where(totals > 0, totals, usual))
        given, weights = json.loads(setting), np.ones(len(classes))
        places = find_labels(given, classes)
        for label, place in zip(given, places, strict=True):
            if place < 0:
                raise InputError(
                    f"--class-weight names {label!r}, but the classes are {self._listed}"
                )
            if places.count(place) > 1:
                raise InputError(f"--class-weight names the class {label!r} twice")
            weights[place] = given[label]
        return weights

    @property
    def class_totals(self) -> Floats:
        """Of s_i, for each class."""
        totals = np.array(self.data.label_weights)
        return totals if self.class_weights is None else self.class_weights * totals

    @property
    def has_exposures(self) -> bool:
        """Do the rows have offsets that act as weights? See `node.targets`."""
        return self.data.largest_offset is not None and self.loss.exposure_power is not None

    @property
    def is_weighted(self) -> bool:
        is_given = self.config.class_weight is not None or self.data.mean_weight is not None
        return is_given or self.has_exposures

    @cached_property
    def mean_weight(self) -> float:
        """Of s_i, the sample weight times the class weight or the exposure."""
        if self.has_exposures:  # Exact at a power of 0 or 1.
            power = self.loss.exposure_power or 0.0
            without = self.data.mean_weight or 1.0
            return float(without ** (1 - power) * self.data.mean_exposure**power)
        if self.class_weights is None:
            return 1.0 if self.data.mean_weight is None else self.data.mean_weight
        return float(self.class_totals.sum()) / self.data.n_samples

    @property
    def mean_squared_norm(self) -> float:
        """Of a row as it is trained on, roughly."""
        if self.config.normalize:
            return 1.0
        data = self.data
        return data.n_nonzeros / data.n_samples if self.config.scale else data.mean_squared_norm

    @property
    def cost(self) -> float:
        """C."""
        if self.config.lambda_:
            return 1 / (self.config.lambda_ * self.data.n_samples)
        return self.config.C or 1.0

    @property
    def lambda_(self) -> float:
        return self.config.lambda_ or 1 / (self.cost * self.data.n_samples)

    @cached_property
    def plain_penalty(self) -> Penalty:
        """Without any prior."""
        return self.config.make_penalty(self.data)

    @cached_property
    def penalty(self) -> Penalty:
        """With a prior it is already stacked, and in one-vs-rest that of the first class."""
        if self.prior is None:
            return self.plain_penalty
        prior = self.prior.of_class(0) if self.turns > 1 else self.prior
        return prior.penalty(*self._fading)

    def for_class(self, target: int) -> Problem:
        """Of one against the rest."""
        return replace(self, prior=self.prior.of_class(target)) if self.prior else self

    @property
    def centres(self) -> Floats:
        """Of a prior's L2 term, within bounds, with a row for each of the model's scores."""
        assert self.prior is not None
        centres = self.prior.faded(*self._fading)[1]
        return np.maximum(centres, 0.0) if self.config.positive else centres

    @property
    def l2_curvatures(self) -> Floats:
        """Of g, for each feature or as `centres`."""
        if self.prior is not None:
            return self.prior.faded(*self._fading)[0]
        return Regulariser(self.penalty, size := self.data.n_features).l2_weights(size)

    @property
    def _fading(self) -> tuple[Terms, float, float]:
        plain = self.plain_penalty.terms(self.data.n_features)
        assert plain is not None
        return plain, self.cost, self.config.forget or 0.0

    @property
    def keeps_precision(self) -> bool:
        return not (self.config.skip_precision or self.loss.has_kink or self.by_features)

    @cached_property
    def unpenalised(self) -> Array:
        """The weights that have no penalty, and if there are any, the intercept too."""
        free = self.regulariser.penalty.unpenalised(size := self.regulariser.size)
        if len(free) and self.has_free_intercept:
            free = np.append(free, np.arange(size, size + self.stacked_classes))
        return free

    @property
    def count_unpenalised(self) -> int:
        """Without listing a whole model's."""
        is_all = self.config.lambda_ == 0 and self.data.n_features
        return self.width * self.stacked_classes if is_all else len(self.unpenalised)

    @property
    def has_many_unpenalised(self) -> bool:
        """Too many for a dense Hessian."""
        return self.count_unpenalised > tuning.MAX_DENSELY_PINNED + self.stacked_classes

    @cached_property
    def regulariser(self) -> Regulariser:
        count, held = self.stacked_classes, None
        if self.prior is not None and self.holds_intercept:
            held = self.prior.intercept[:count] / self.constant_feature
        return Regulariser(self.penalty.stacked(count), self.data.n_features * count, held)

    @property
    def needs_limited_memory(self) -> bool:
        """Newton's steps for softmax rely on the classes' penalties being alike."""
        return self.has_many_unpenalised or (self.config.has_prior and self.loss.stacks_classes)

    @property
    def width(self) -> int:
        """The number of weights, with the intercept's."""
        return self.data.n_features + self.has_intercept

    @property
    def constant_feature(self) -> float:
        return self.constant_beside(self.mean_squared_norm)

    def constant_beside(self, squared_norm: float) -> float:
        """A power of two that keeps the intercept mobile: about a row's norm, or above lambda."""
        exponent = round(math.log2(max(squared_norm or 1.0, 4 * self.lambda_)) / 2)
        return math.ldexp(1.0, min(max(exponent, -100), 100))

    @property
    def has_weak_features(self) -> bool:
        """Can a feature be too small for any feasible alpha to take it out of the dead zone?"""
        return self.penalty.dead_zone > 0 and self.loss.has_bounded_slope

    def strength_factor(self, weights: Floats) -> float:
        """A feature of rows with these weights is weak if this times sum_i |x_ij| is at most 1."""
        largest = self.cost * float(weights.max(initial=1.0)) * self.loss.max_slope
        return largest / self.penalty.dead_zone

    @property
    def row_smoothness(self) -> float:
        """The curvature of one typical row's term of P."""
        squared_norm = self.mean_squared_norm + self.has_intercept * self.constant_feature**2
        return self.mean_weight * self.loss.typical_curvature * squared_norm + self.lambda_

    @property
    def tolerates_float32(self) -> bool:
        if self.config.lambda_ == 0:  # Nothing else would keep nearly collinear columns apart.
            return False
        stiffness = max(1.0, self.cost * self.mean_weight * self.mean_squared_norm)
        return self.config.tol >= _MIN_TOL_FOR_FLOAT32 * stiffness

    @property
    def by_features(self) -> bool:
        """Do the nodes divide the features among them, rather than the rows?"""
        is_asked = bool(self.data.feature_parts) or ALGORITHMS[self.config.method].by_features
        return is_asked and not self.loss.stacks_classes

    @property
    def has_working_set(self) -> bool:
        """Does `auto` run proximal SDCA, which skips the many weights that stay 0?"""
        config = self.config
        if config.method != "auto" or self.by_features or self.loss.stacks_classes:
            return False
        is_alone = self.data.shards == 1 and (config.nodes or 1) == 1
        is_wide = self.width > tuning.MAX_DENSE_HESSIAN_WIDTH
        return is_alone and is_wide and bool(self.penalty.l1_weight)

    def primal(self, loss_sum: float, w: Floats) -> float:
        return loss_sum / self.data.n_samples + self.lambda_ * self.regulariser.value(w)

    def dual(self, conjugate_sum: float, penalty_conjugate: float) -> float:
        return 0.0 - conjugate_sum / self.data.n_samples - self.lambda_ * penalty_conjugate

    @property
    def _listed(self) -> str:
        classes = self.data.classes
        is_cut = len(classes) > 10 or self.data.has_more_labels
        return ", ".join([*(label_text(label)[:40] for label in classes[:10]), *["..."] * is_cut])

    def _check_labels(self) -> None:
        data, loss = self.data, self.config.loss
        if data.mean_weight == 0:
            raise InputError("every row's weight is zero")
        if self.classes is None:
            if numbers_of(data.label_names) is None:
                raise InputError(f"{loss} loss needs numbers, but the labels are {self._listed}")
            self._check_numbers()
            return
        if data.has_more_labels:
            rule = f"{loss} loss needs two classes, or up to {MAX_CLASSES:,} whole numbers or names"
            remedy = "for regression use a loss such as --loss squared"
            raise InputError(f"{rule}, but the labels are {self._listed}; {remedy}")
        if self.config.is_loss_guessed and data.looks_like_a_quantity:
            found = f"the labels look like a quantity, with {len(self.classes):,} values"
            remedy = "give --loss squared to estimate it, or --loss softmax if they are classes"
            raise InputError(f"{found} ({self._listed}); {remedy}")
        if len(self.classes) < 2:
            found = f"only one class ({self._listed})"
            raise InputError(f"{loss} loss needs two classes, but the data have {found}")
        if (rows := self.turns * self.stacked_classes) * self.width > MAX_MODEL_WEIGHTS:
            size = f"{rows:,} classes of {self.width:,} features"
            raise InputError(f"{size} pass the limit of {MAX_MODEL_WEIGHTS:,} weights")
        needs_totals = rows > 1 or self.config.class_weight is not None
        least = max if self.config.has_prior else min  # The rows may lack some of its classes.
        if needs_totals and not least(data.label_weights, default=0.0) > 0:
            raise InputError("this job needs label_weights, which a worker has not given")
        _ = self.class_weights

    def _check_offsets(self) -> None:
        if (largest := self.data.largest_offset) is None:
            return
        if self.loss.classifies:
            remedy = "for a classifier, leave the flag out and the column becomes a feature"
            cause = f"--offset-column is for regression, not --loss {self.config.loss}"
            raise InputError(f"{cause}; {remedy}")
        if not (self.has_exposures or self.loss.is_of_residual):
            raise InputError(f"--loss {self.config.loss} takes no --offset-column")
        if self.has_exposures and largest > MAX_LOG_EXPOSURE:
            rule = (
                f"an offset is the logarithm of an exposure, at most {MAX_LOG_EXPOSURE:g} in size"
            )
            raise InputError(f"under {self.config.loss} loss {rule}, but one has size {largest:g}")

    @property
    def _is_at_an_end(self) -> bool:
        """Of a regression: all the labels are one that no estimate reaches."""
        labels = numbers_of(self.data.label_names) or self.data.labels
        return len(labels) == 1 and labels[0] in self.loss.labels.ends

    def _check_numbers(self) -> None:
        """Those that the summary lists. Each node checks the rest."""
        labels, valid = numbers_of(self.data.label_names) or self.data.labels, self.loss.labels
        valid.check(loss := self.config.loss, labels)
        if self._is_at_an_end and self.has_free_intercept:
            cause = "an intercept further out always fits better, and no model is the optimum"
            raise InputError(f"every {valid.noun} is {labels[0]:g}, so under {loss} loss {cause}")

    def _check_layout(self) -> None:
        method, data = self.config.method, self.data
        if self.loss.stacks_classes and data.feature_parts:
            cause = f"--loss {self.config.loss} needs whole rows"
            raise InputError(f"{cause}, but the shards hold features; split the data by rows")
        if method != "auto" and data.feature_parts and not ALGORITHMS[method].by_features:
            remedy = "use --algorithm primal-cocoa or auto, or split the data by rows"
            raise InputError(f"{method} needs whole rows, but the shards hold features; {remedy}")
        if self.by_features and data.shards > 1 and not data.feature_parts:
            remedy = "use --algorithm auto, or shards from `cocoa split --by features`"
            raise InputError(f"{method} divides the features, but the shards hold rows; {remedy}")
        if self.by_features and self.penalty.as_loss() is None:
            flag = (self.config.penalty_flags or [f"--penalty {self.config.penalty}"])[0]
            cause = f"{flag} needs whole rows"
            raise InputError(f"{cause}, but the shards hold features; split the data by rows")
        if self.by_features and self.config.partition == "qid":
            raise InputError(f"--partition qid divides rows, but {method} divides features here")


def relative_gap(primal: float, dual: float) -> float:
    """(P - D)/P. A P of 0 or less proves nothing by itself: D must still come to meet it."""
    if primal > 0:
        return max(primal - dual, 0.0) / primal
    return 0.0 if primal == dual else abs(primal - dual) / max(-primal, abs(dual))
