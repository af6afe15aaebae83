"""Stochastic dual coordinate ascent on a node's CoCoA+ subproblem.

With u = w + sigma' dv, the subproblem in one coordinate is `Loss.step` at z = x_i.u and
q = C sum_j sigma'_j x_ij^2 (Ma et al., Algorithm 2). Several threads may sweep different rows
against one u (PASSCoDe; Hsieh et al., Algorithm 2).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..arrays import Array, Floats
from ..losses import Loss
from .compiling import inlined, kernel, relaxed_kernel
from .intrinsics import atomic_add, prefetch, store_release, swap_acquire, yield_cpu
from .loss_methods import conjugate, step, value
from .matrix import entries_of

PLAIN_WRITES, ATOMIC_WRITES, LOCKED_WRITES = range(3)

_SCALARS_AHEAD, _ENTRIES_AHEAD = 6, 2
_CACHE_LINE = 64
_STIFF = 1e9
# The hardware follows a longer row by itself.
_MAX_PREFETCHED_ENTRIES = 512


class Subproblem(NamedTuple):
    offsets: Array
    columns: Array
    values: Array
    labels: Floats
    curvatures: Floats
    """q for each row."""
    scale: float
    """u moves by scale * feature_scale * x_i for each unit of alpha_i."""
    feature_scale: Floats
    """Empty for ones."""
    alpha: Floats
    u: Floats
    active: Array
    """False for the rows that shrinking has set aside."""
    writes: int
    locks: Array


@inlined
def _prefetch_entries(entries: Array, start: int, stop: int) -> None:
    stop = min(stop, start + _MAX_PREFETCHED_ENTRIES)
    for k in range(start, stop, _CACHE_LINE // entries.itemsize):
        prefetch(entries, k)
    prefetch(entries, stop - 1)


@inlined
def _is_settled(loss: Loss, alpha: float, z: float, q: float, y: float, leeway: float) -> Any:
    """Would alpha stay where it is even if its score moved by `leeway`?"""
    return step(loss, alpha, z - leeway, q, y) == alpha == step(loss, alpha, z + leeway, q, y)


@relaxed_kernel
def sweep(
    loss: Loss, subproblem: Subproblem, order: Array, leeway: float, gap_stride: int
) -> tuple[float, float]:
    """Take one exact coordinate step for each row in `order`.

    Rows that are settled within `leeway` become inactive; an infinite leeway shrinks nothing.
    Returns an estimate of the rows' share of the duality gap, from every `gap_stride`-th row as
    it was met, and the sum of the squared moves of the rows' own scores.
    """
    offsets, columns, values, labels, curvatures, scale, feature_scale = subproblem[:7]
    alpha, u, active, writes, locks = subproblem[7:]
    gap, squared_moves, next_sample, samples = 0.0, 0.0, 0, 0
    for position in range(len(order)):
        if position + _SCALARS_AHEAD < len(order):
            soon = order[position + _SCALARS_AHEAD]
            prefetch(offsets, soon)
            prefetch(alpha, soon)
            prefetch(labels, soon)
            prefetch(curvatures, soon)
            soon = order[position + _ENTRIES_AHEAD]
            _prefetch_entries(columns, offsets[soon], offsets[soon + 1])
            _prefetch_entries(values, offsets[soon], offsets[soon + 1])

        i = order[position]
        if writes == LOCKED_WRITES:
            for k in entries_of(offsets, i):  # Columns ascend, so no two rows can deadlock.
                while swap_acquire(locks, columns[k], 1):
                    yield_cpu()

        z = 0.0
        for k in entries_of(offsets, i):
            z += values[k] * u[columns[k]]
        old, q, y = alpha[i], curvatures[i], labels[i]
        new = step(loss, old, z, q, y)

        if new != old:
            alpha[i] = new
            squared_moves += (q * (new - old)) ** 2
            move = scale * (new - old)
            if writes == ATOMIC_WRITES:
                for k in entries_of(offsets, i):
                    weight = feature_scale[columns[k]] if len(feature_scale) else 1.0
                    atomic_add(u, columns[k], move * weight * values[k])
            elif len(feature_scale):
                for k in entries_of(offsets, i):
                    u[columns[k]] += move * feature_scale[columns[k]] * values[k]
            else:
                for k in entries_of(offsets, i):
                    u[columns[k]] += move * values[k]
        elif leeway < math.inf and _is_settled(loss, old, z, q, y, leeway):
            active[i] = False

        if writes == LOCKED_WRITES:
            for k in entries_of(offsets, i):
                store_release(locks, columns[k], 0)

        if position == next_sample:
            next_sample += gap_stride
            samples += 1
            dual_part = conjugate(loss, old, y) + old * z
            if dual_part == math.inf:  # Momentum carried alpha out of bounds.
                dual_part = conjugate(loss, new, y) + new * z
            gap += abs(value(loss, z, y) + dual_part)
    return gap * len(order) / max(samples, 1), squared_moves


@kernel
def find_active(loss: Loss, subproblem: Subproblem, scores: Floats, leeway: float) -> None:
    """Decide anew, from every row's true score, which rows the sweeps must visit."""
    for i in range(len(scores)):
        alpha, q, y = subproblem.alpha[i], subproblem.curvatures[i], subproblem.labels[i]
        subproblem.active[i] = not _is_settled(loss, alpha, scores[i], q, y, leeway)


@kernel
def conjugate_change(loss: Loss, before: Floats, after: Floats, labels: Floats) -> float:
    """sum_i conjugate(after_i) - conjugate(before_i)."""
    change = 0.0
    for i in range(len(labels)):
        if after[i] != before[i]:
            change += conjugate(loss, after[i], labels[i]) - conjugate(loss, before[i], labels[i])
    return change


@kernel
def make_feasible(loss: Loss, alpha: Floats, labels: Floats) -> None:
    """Move each infeasible alpha to the nearest bound, which is where a very stiff step ends."""
    for i in range(len(labels)):
        if conjugate(loss, alpha[i], labels[i]) == math.inf:
            alpha[i] = step(loss, alpha[i], 0.0, _STIFF, labels[i])
