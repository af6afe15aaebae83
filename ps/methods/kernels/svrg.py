"""The inner loop of Federated SVRG (Konecny et al., Algorithms 3 and 4), with lazy updates.

With f_i = loss_i + (lambda/2) |w|^2, a step changes d = w_k - w by

    d -= h (S [(loss_i'(x_i.(w + d)) - loss_i'(x_i.w)) x_i + lambda d] + gradient)

Outside x_i this is the same affine map at every step, so a coordinate catches up in closed form
when it is next read, and a step costs only its row's non-zeros.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel
from ...base.jit.row_ops import is_repeated, value_of
from ...data.rows import SparseRows
from ...data.rows.loops import bounds_of, entries_of
from ...objective.losses import Loss
from .loss_methods import step
from .sums import weight_of


class InnerLoop(NamedTuple):
    labels: Floats
    weights: Floats
    scores: Floats
    alpha: Floats
    """Minus the loss's derivative at `scores`."""
    scale: Floats
    """h S."""
    decay: Floats
    """h S lambda."""
    drift: Floats
    """h gradient."""
    change: Floats
    """d, from zeros."""
    updated_at: Array
    """The steps that each coordinate has taken, from zeros."""


@inlined
def _catch_up(loop: InnerLoop, j: int, now: int) -> None:
    missed, decay = now - loop.updated_at[j], loop.decay[j]
    if missed > 0:
        if decay == 0.0:
            loop.change[j] -= missed * loop.drift[j]
        else:
            lost = 1.0 - (1.0 - decay) ** missed
            if decay < 1e-4:  # 1 - decay has rounded away too many of its digits.
                lost = -math.expm1(missed * math.log1p(-decay))
            loop.change[j] -= lost * (loop.change[j] + loop.drift[j] / decay)
        loop.updated_at[j] = now


@kernel
def take_steps(loss: Loss, rows: SparseRows, loop: InnerLoop, order: Array) -> None:
    offsets, columns, values, _ = rows
    for now, i in enumerate(order):
        z, (start, stop) = loop.scores[i], bounds_of(offsets, i)
        for k in entries_of(offsets, i):
            _catch_up(loop, columns[k], now)
            z += weight_of(values, k) * loop.change[columns[k]]
        correction = loop.alpha[i] - step(loss, 0.0, z, 1e-100, loop.labels[i])
        correction *= weight_of(loop.weights, i)
        for k in entries_of(offsets, i):
            if is_repeated(columns, stop, k):
                continue
            j, x = columns[k], value_of(columns, (values,), start, stop, k)
            loop.change[j] -= loop.decay[j] * loop.change[j] + loop.drift[j]
            loop.change[j] -= loop.scale[j] * correction * x
            loop.updated_at[j] = now + 1
    for j in range(len(loop.change)):
        _catch_up(loop, j, len(order))
