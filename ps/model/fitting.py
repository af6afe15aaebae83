"""What a model keeps for its measure."""

from __future__ import annotations

from ..objective.losses import make_loss
from ..objective.measures import AUC_RECALL, LOWER_IS_BETTER, measure_names

__all__ = ["AUC_RECALL", "LOWER_IS_BETTER", "kept_parameter", "measure_names"]


def kept_parameter(loss: str, parameter: float | None) -> float | None:
    return parameter if make_loss(loss).measure else None
