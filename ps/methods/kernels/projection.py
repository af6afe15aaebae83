"""Moving a dual point inside |v_j| <= limit, one violated column at a time (Agmon's relaxation)."""

from __future__ import annotations

import math

from ...base.arrays import Array, Floats
from ...base.jit.compiling import kernel
from ...base.jit.row_ops import row_add, row_dot, row_squares
from ...data.rows.loops import Csr, bounds_of

# Going past the limit leaves room for what later moves add.
_OVERSHOOT = 1.5


@kernel
def project(columns: Csr, limits: Floats, order: Array, ease: Floats, u: Floats) -> float:
    """With v_j = x_j.u, and u_i moving in proportion to ease[i]. Returns the worst excess met."""
    offsets, rows, values, _ = columns
    worst = 0.0
    for j in order:
        start, stop = bounds_of(offsets, j)
        v = row_dot(rows, (values,), start, stop, u)
        excess = abs(v) - limits[j]
        size = row_squares(rows, (values,), start, stop, ease) if excess > 0 else 0.0
        if size > 0:
            worst = max(worst, excess / limits[j] if limits[j] else 0.0)
            move = math.copysign(excess / size, -v) * (_OVERSHOOT if limits[j] else 1.0)
            row_add(rows, (values,), start, stop, u, move, (ease,))
    return worst
