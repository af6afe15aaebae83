"""The measures by which models of one loss are compared, such as that which training lowers."""

from __future__ import annotations

from .losses import LOSSES, make_loss

AUC_RECALL = "auc_recall"
"""The mean of the AUC and of the balanced accuracy, each of which settles the other's ties.

Where a class is rare, accuracy ties while no model names that class. The AUC ignores the size of
the weights, so it can be best for a model that is too timid ever to name it.
"""
AVERAGE_PRECISION = "average_precision"
"""The area under the curve of precision and recall, in steps."""
OWN_MEASURES = {own.name: own for name in LOSSES if (own := make_loss(name).measure)}
LOWER_IS_BETTER = ("log_loss", "rmse", *OWN_MEASURES)
_OF_CLASSES = (AUC_RECALL, AVERAGE_PRECISION, "accuracy", "auc")
MEASURES = (*_OF_CLASSES, "log_loss", "rmse", "r2", *OWN_MEASURES)


def measure_names(name: str) -> list[str]:
    """All that `cv` can choose by for this loss. The first is its default."""
    if (loss := make_loss(name)).classifies:
        return ["log_loss"] * bool(loss.probabilities) + list(_OF_CLASSES)
    return [loss.measure.name, "rmse", "r2"] if loss.measure else ["rmse", "r2"]
