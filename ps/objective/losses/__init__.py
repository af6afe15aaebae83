"""The losses. To add one, write a module like `hinge.py` and list its class in `LOSSES`."""

from __future__ import annotations

from ..registry import classes_in
from .base import Loss

__all__ = ["LOSSES", "SOFTMAX", "Loss", "make_loss"]

SOFTMAX = "softmax"
LOSSES: dict[str, type[Loss]] = classes_in(
    __name__,
    {
        "hinge": "hinge:Hinge",
        "squared-hinge": "squared_hinge:SquaredHinge",
        "smooth-hinge": "smooth_hinge:SmoothHinge",
        "logistic": "logistic:Logistic",
        "squared": "squared:Squared",
        "absolute": "absolute:Absolute",
        "epsilon-insensitive": "epsilon_insensitive:EpsilonInsensitive",
        "squared-epsilon-insensitive": "squared_epsilon_insensitive:SquaredEpsilonInsensitive",
        "huber": "huber:Huber",
        "quantile": "quantile:Quantile",
        "poisson": "poisson:Poisson",
        SOFTMAX: "softmax:Softmax",
    },
)


def make_loss(name: str, parameter: float | None = None) -> Loss:
    return LOSSES[name](parameter)
