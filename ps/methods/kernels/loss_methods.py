"""The methods of a `Loss`, as functions that kernels can call.

Numba types a NamedTuple by its class, so a kernel that takes a loss is compiled, and cached,
once for each loss that is really used, with the loss's code inlined.
"""

from __future__ import annotations

from numba.extending import overload

from ...base.jit.compiling import HELPER_OPTIONS
from ...objective.losses import Loss


def value(self: Loss, z: float, y: float) -> float:
    return self.value(z, y)


def conjugate(self: Loss, alpha: float, y: float) -> float:
    return self.conjugate(alpha, y)


def conjugate_curvature(self: Loss, alpha: float, y: float) -> float:
    return self.conjugate_curvature(alpha, y)


def step(self: Loss, alpha: float, z: float, q: float, y: float) -> float:
    return self.step(alpha, z, q, y)


_OPTIONS = {"strict": False, "jit_options": HELPER_OPTIONS}
overload(value, **_OPTIONS)(lambda self, z, y: self.instance_class.value)
overload(conjugate, **_OPTIONS)(lambda self, alpha, y: self.instance_class.conjugate)
overload(conjugate_curvature, **_OPTIONS)(
    lambda self, alpha, y: self.instance_class.conjugate_curvature
)
overload(step, **_OPTIONS)(lambda self, alpha, z, q, y: self.instance_class.step)
