"""The forms in which a step may use the Hessian, and what each costs as in `core.costs`."""

from __future__ import annotations

import math
from enum import Enum

import numpy as np

from ... import tuning
from ...base.arrays import Array
from ...objective.problem import Problem
from ..core.feature_map import FeatureMap

# The numbers in all classes' blocks: 64 MB for each copy, or 8 MB.
_MAX_ENTRIES, _MAX_ENTRIES_IF_LEAN = 2**23, 2**20


class Form(Enum):
    """The values are what a summary calls them."""

    DIAGONAL = "conjugate gradients"
    BLOCKS = "conjugate gradients with a Hessian for each class"
    DENSE = "a dense Hessian"


def most_entries(problem: Problem) -> tuple[int, int]:
    """That a dense Hessian may have, and that the blocks may have together."""
    if problem.needs_limited_memory:
        return 0, 0
    width, count, most = problem.width, problem.stacked_classes, _max_entries(problem)
    if problem.penalty.is_quadratic:
        dense, blocks = (width * count) ** 2, width**2 * count
        return dense * (dense <= most), blocks * (blocks <= most)
    # A working set may have any of the features in use.
    used, widest = min(width, problem.data.most_used + 1), tuning.MAX_DENSE_HESSIAN_WIDTH
    return min(used * count, widest) ** 2, min(min(used, widest) ** 2 * count, most)


def _max_entries(problem: Problem) -> int:
    return _MAX_ENTRIES_IF_LEAN if problem.config.is_lean else _MAX_ENTRIES


class FormChoice:
    """It learns from each step how many products that form needs."""

    def __init__(self, has_corners: bool) -> None:
        self._has_corners, self._spent = has_corners, 0.0
        self.products = dict.fromkeys(Form, float(tuning.FIRST_SOFTMAX_PRODUCTS))

    def best(self, features: FeatureMap, chosen: Array) -> Form:
        """For the weights at these positions, which are those of `features`."""
        if features.run.config.lambda_ == 0:  # The certificate is dense anyway.
            return Form.DENSE
        count = features.run.problem.stacked_classes
        product = sum(
            tuning.EXCHANGE_COST
            + tuning.EXCHANGE_COST_PER_FEATURE * len(node.features)
            + tuning.PRODUCT_COST_PER_CLASS * (count + 4) * (node.n_nonzeros + 4 * node.n_samples)
            for node in features.shards
        )
        blocks = self._of_matrices(features, np.bincount(chosen % count))
        dense = self._of_matrices(features, np.array([features.width]))
        # One hard step must not rule the blocks out for good.
        with_blocks = min(self.products[Form.BLOCKS], self.products[Form.DIAGONAL] / 2)
        costs = {
            Form.DIAGONAL: self.products[Form.DIAGONAL] * product,
            Form.BLOCKS: with_blocks * product + blocks,
            Form.DENSE: dense / tuning.DENSE_HESSIAN_WORTH,
        }
        # Rough steps may be cheap and get nowhere, so they may spend only a dense run's cost.
        if self._spent > tuning.NEWTON_STEPS_IF_SMOOTH * dense:
            return Form.DENSE
        self._spent += costs[form := min(costs, key=costs.__getitem__)] * (form is not Form.DENSE)
        return form

    def _of_matrices(self, features: FeatureMap, widths: Array) -> float:
        """Building, sending and factorising them. With an L1 term, each face takes the last."""
        sizes = widths.astype(np.float64)
        entries = float((sizes**2).sum())
        is_too_wide = self._has_corners and sizes.max() > tuning.MAX_DENSE_HESSIAN_WIDTH
        if is_too_wide or entries > _max_entries(features.run.problem):
            return math.inf
        per_row = sum(map(tuning.blas_cost, widths.tolist()))
        sending = tuning.SOFTMAX_COST_PER_SENT * entries * len(features.shards)
        factorising = tuning.FACTORISATION_COST * (sizes**3).sum()
        faces = tuning.FACES_PER_STEP if self._has_corners else 1
        return float(features.total_rows * per_row + sending + faces * factorising)
