"""The methods of a `Loss`, as functions that kernels can call.

Numba types a NamedTuple by its class, so a kernel that takes a loss is compiled, and cached,
once for each loss that is really used, with the loss's code inlined.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

from numba.extending import overload

from ...base.jit import elementary
from ...base.jit.compiling import HELPER_OPTIONS
from ...objective.losses.base import VANISHING_Q, Loss


def value(self: Loss, z: float, y: float) -> float:
    return self.value(z, y)


def conjugate(self: Loss, alpha: float, y: float) -> float:
    return self.conjugate(alpha, y)


def conjugate_curvature(self: Loss, alpha: float, y: float) -> float:
    return self.conjugate_curvature(alpha, y)


def step(self: Loss, alpha: float, z: float, q: float, y: float) -> float:
    return self.step(alpha, z, q, y)


def rough_step(self: Loss, alpha: float, z: float, q: float, y: float) -> float:
    return self.rough_step(alpha, z, q, y)


def slope(self: Loss, z: float, y: float) -> float:
    return self.slope(z, y)


def _slope_by_step(self: Loss, z: float, y: float) -> float:
    return -step(self, 0.0, z, VANISHING_Q, y)


def _for_kernels(loss_type: Any, name: str) -> Callable[..., float]:
    """The method, with `elementary`'s functions in place of `math`'s, so that loops vectorise."""
    method = getattr(loss_type.instance_class, name)
    if method is Loss.slope:
        return _slope_by_step
    names = method.__globals__ | {"math": _MATH}
    return FunctionType(method.__code__, names, None, method.__defaults__, method.__closure__)


_MATH = ModuleType("math")
vars(_MATH).update(
    vars(math), **{name: vars(elementary)[name] for name in ("exp", "expm1", "log", "log1p")}
)
_OPTIONS = {"strict": False, "jit_options": HELPER_OPTIONS}
overload(value, **_OPTIONS)(lambda self, z, y: _for_kernels(self, "value"))
overload(slope, **_OPTIONS)(lambda self, z, y: _for_kernels(self, "slope"))
overload(conjugate, **_OPTIONS)(lambda self, alpha, y: _for_kernels(self, "conjugate"))
overload(conjugate_curvature, **_OPTIONS)(
    lambda self, alpha, y: _for_kernels(self, "conjugate_curvature")
)
overload(step, **_OPTIONS)(lambda self, alpha, z, q, y: _for_kernels(self, "step"))
overload(rough_step, **_OPTIONS)(lambda self, alpha, z, q, y: _for_kernels(self, "rough_step"))
