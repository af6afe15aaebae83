"""A model that has learnt nothing. Held-out rows are tried on it, so that bad ones cost no run."""

from __future__ import annotations

import numpy as np

from ..data.labels import typed_labels
from ..objective.problem import Problem
from .record import ModelRecord


def blank_model(problem: Problem) -> ModelRecord:
    """It reads rows as the trained model will, and refuses the same ones."""
    data, classes, count = problem.data, problem.classes, problem.turns * problem.stacked_classes
    return ModelRecord(
        coef=np.zeros((count, data.n_features) if count > 1 else data.n_features),
        intercept=np.zeros(count) if count > 1 else 0.0,
        classes=None if classes is None else typed_labels(classes, data.label_type),
        loss=problem.config.loss,
        index_base=data.index_base,
        table=data.table,
    )
