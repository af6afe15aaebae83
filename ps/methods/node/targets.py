"""What a node's rows are fitted to: their labels and weights in the job's terms.

An offset o goes into those, exactly, so that no solver knows of it:

    a loss of z - y:            s loss(z + o, y) = s loss(z, y - o)
    with an exposure power k:   s loss(z + o, y) = s exp(k o) loss(z, y exp(-o))
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array, Floats, weighted
from ...data.record import DataRecord
from ...objective.problem import Problem


class Targets:
    def __init__(self, data: DataRecord, problem: Problem) -> None:
        self._numbers = data.labels if problem.classes else _valid_numbers(data, problem)
        self._is_binary = problem.targets == 1
        self.weights = data.weights
        """s_i; empty for ones."""
        classes, class_weights = problem.classes, problem.class_weights
        # A row that weighs nothing may have a label that is no class.
        is_ready = classes is None or (classes == (-1.0, 1.0) and not problem.is_weighted)
        self._class_of = None if is_ready else data.class_of_rows(classes or ())
        if class_weights is not None:
            self.weights = weighted(class_weights[self._class_of], data.weights)
        if self._class_of is not None and self._is_binary:
            self._numbers, self._class_of = self.signs(0), None
        offsets, power = data.score_offsets, problem.loss.exposure_power
        if len(offsets) and power is not None:
            self._numbers = self._numbers / np.exp(offsets)
            self.weights = weighted(np.exp(power * offsets), self.weights)
        elif len(offsets):
            self._numbers = self._numbers - offsets

    def classes(self) -> Array:
        """Each row's place among the classes. It is 0 for a row that has none, and no weight."""
        places = self._numbers > 0 if self._class_of is None else np.maximum(self._class_of, 0)
        return places.astype(np.int16)

    def labels(self, target: int) -> Floats:
        numbers = self._numbers if self._class_of is None else self.signs(target)
        return numbers.astype(np.float64, copy=False)

    def signs(self, target: int) -> Array:
        """A classifier's: +1 for that class, or for the second of two, and -1 for the rest."""
        if self._class_of is None:
            return self._numbers.astype(np.int8, copy=False)
        is_target = self._class_of == (1 if self._is_binary else target)
        return np.where(is_target, np.int8(1), np.int8(-1))


def _valid_numbers(data: DataRecord, problem: Problem) -> Floats:
    """The problem has checked only the labels that a summary lists."""
    numbers, labels = data.label_numbers(), problem.loss.labels
    labels.check(problem.config.loss, numbers[data.weights > 0] if len(data.weights) else numbers)
    return labels.made_valid(numbers)
