"""Stochastic dual coordinate ascent on a node's CoCoA+ subproblem.

With u = w + sigma' dv, the subproblem in one coordinate is `Loss.step` at z = x_i.u and
q = C s_i sum_j sigma'_j x_ij^2 (Ma et al., Algorithm 2). Several threads may sweep different rows
against one u (PASSCoDe; Hsieh et al., Algorithm 2).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel
from ...base.jit.intrinsics import atomic_add, prefetch, store_release, swap_acquire, yield_cpu
from ...base.jit.row_ops import (
    column_of,
    is_repeated,
    row_add,
    row_dot,
    row_dot_beyond,
    row_prefetch,
    row_squares,
)
from ...data.rows.loops import bounds_of, is_worth_prefetching
from ...objective.losses import Loss
from .loss_methods import conjugate, rough_step, step, value
from .sums import weight_of

PLAIN_WRITES, ATOMIC_WRITES, LOCKED_WRITES = range(3)

# A row without features has q = 0, and its step is the limit of small q.
MIN_CURVATURE = 1e-100

_SCALARS_AHEAD, _ENTRIES_AHEAD, _WEIGHTS_AHEAD = 12, 6, 3
_STIFF = 1e9
# Rows that vector instructions go over together, or skip together.
_TILE = 64
# A step may be this much longer than a replica's own model says. Any factor below 2 gains.
_OVER_RELAXATION = 1.2
# The hardware follows a longer row by itself.
_MAX_PREFETCHED_ENTRIES = 256


class Subproblem(NamedTuple):
    offsets: Array
    columns: Array | None
    """None for dense rows."""
    values: Array
    """Empty for ones."""
    labels: Floats
    curvatures: Floats
    """q for each row. A sweep works out any that is 0 when it meets it, from `feature_scale`.

    If it is empty, each is worked out at every visit.
    """
    scale: float
    """u moves by scale * feature_scale * s_i x_i for each unit of alpha_i."""
    feature_scale: Floats
    """Empty for ones."""
    alpha: Floats
    active: Array
    """False for the rows that shrinking has set aside."""
    writes: int
    locks: Array
    weights: Floats
    """Each row's s, which `curvatures` already holds. Empty for ones."""
    model: Floats
    """Where to estimate the gap. If it is empty, at u as each row meets it."""
    model_columns: Array | None
    """The rows' columns in `model`, whose features may lie in another order than u's."""
    constant: float
    """What every row has in the last column, beside its stored entries. Else 0."""
    scaled_constant: float
    """That, times the last column's own factor in place of `feature_scale`."""
    may_be_rough: bool
    """Steps need not be exact."""
    dead_zone: float = 0.0
    """If not 0, the stored entries see u soft-thresholded by this times `feature_scale`."""


@inlined
def _is_settled(loss: Loss, alpha: float, z: float, q: float, y: float, leeway: float) -> Any:
    """Would alpha stay where it is even if its score moved by `leeway`?"""
    return step(loss, alpha, z - leeway, q, y) == alpha == step(loss, alpha, z + leeway, q, y)


@kernel
def sweep(
    loss: Loss,
    subproblem: Subproblem,
    u: Floats,
    order: Array,
    leeway: float,
    gap_stride: int,
    sigma: float,
) -> tuple[float, float]:
    """Take one coordinate step for each row in `order`.

    `sigma` is 1, unless u is a replica that must allow for the other threads' moves.
    Rows that are settled within `leeway` become inactive; an infinite leeway shrinks nothing.
    Returns an estimate of the rows' share of the duality gap, from every `gap_stride`-th row,
    and the sum of the squared moves of the rows' own scores.
    """
    offsets, columns, values, labels, curvatures, scale, feature_scale = subproblem[:7]
    alpha, active, writes, locks, weights, model, model_columns = subproblem[7:14]
    constant, scaled_constant, may_be_rough, dead_zone = subproblem[14:]
    last = np.uint64(len(u) - 1)
    scale, caution = sigma * scale, max(1.0, sigma / _OVER_RELAXATION)
    gap, squared_moves, next_sample, samples = 0.0, 0.0, 0, 0
    for position in range(len(order)):
        start, stop = bounds_of(offsets, order[position])
        i = np.uint64(order[position])
        if writes == LOCKED_WRITES:
            for k in range(start, stop):  # Columns ascend, so no two rows can deadlock.
                if not is_repeated(columns, stop, k):
                    while swap_acquire(locks, column_of(columns, start, k), 1):
                        yield_cpu()
            while constant and swap_acquire(locks, last, 1):
                yield_cpu()

        if dead_zone:
            z = row_dot_beyond(columns, (values,), start, stop, u, feature_scale, dead_zone)
        else:
            z = row_dot(columns, (values,), start, stop, u)
        if constant:
            z += constant * u[last]
        q = curvatures[i] if len(curvatures) else 0.0
        if q == 0.0:
            if len(feature_scale):
                squares = row_squares(columns, (values,), start, stop, feature_scale)
            else:
                squares = row_squares(columns, (values,), start, stop, None)
            squares += constant * scaled_constant
            q = max(subproblem.scale * weight_of(weights, i) * squares, MIN_CURVATURE)
            if len(curvatures):
                curvatures[i] = q
        old, q, y = alpha[i], caution * q, labels[i]
        new = rough_step(loss, old, z, q, y) if may_be_rough else math.nan
        if math.isnan(new):
            new = step(loss, old, z, q, y)

        # Here the processor has time for it, while it waits for the step's result.
        if position + _SCALARS_AHEAD < len(order):
            soon = order[np.uint64(position + _SCALARS_AHEAD)]
            prefetch(offsets, soon)
            prefetch(alpha, soon)
            prefetch(labels, soon)
            if len(curvatures):
                prefetch(curvatures, soon)
            if len(weights):
                prefetch(weights, soon)
            first, end = bounds_of(offsets, order[np.uint64(position + _ENTRIES_AHEAD)])
            row_prefetch(columns, values, first, min(end, first + _MAX_PREFETCHED_ENTRIES))
            first, end = bounds_of(offsets, order[np.uint64(position + _WEIGHTS_AHEAD)])
            if is_worth_prefetching(len(u), end - first):
                for k in range(first, min(end, first + _MAX_PREFETCHED_ENTRIES)):
                    j = column_of(columns, first, k)
                    prefetch(u, j)
                    if len(feature_scale):
                        prefetch(feature_scale, j)

        if new != old:
            alpha[i] = new
            squared_moves += (q * (new - old)) ** 2
            move = scale * weight_of(weights, i) * (new - old)
            if writes == ATOMIC_WRITES:
                for k in range(start, stop):
                    j = column_of(columns, start, k)
                    atomic_add(u, j, move * weight_of(feature_scale, j) * weight_of(values, k))
            elif len(feature_scale):
                row_add(columns, (values,), start, stop, u, move, (feature_scale,))
            else:
                row_add(columns, (values,), start, stop, u, move, ())
            if constant and writes == ATOMIC_WRITES:
                atomic_add(u, last, move * scaled_constant)
            elif constant:
                u[last] += move * scaled_constant
        elif leeway < math.inf and _is_settled(loss, old, z, q, y, leeway):
            active[i] = False

        if writes == LOCKED_WRITES:
            for k in range(start, stop):
                if not is_repeated(columns, stop, k):
                    store_release(locks, column_of(columns, start, k), 0)
            if constant:
                store_release(locks, last, 0)

        if position == next_sample:
            next_sample += gap_stride
            samples += 1
            if len(model):
                z = row_dot(model_columns, (values,), start, stop, model)
                z += constant * model[-1] if constant else 0.0
            dual_part = conjugate(loss, old, y) + old * z
            if dual_part == math.inf:  # Momentum carried alpha out of bounds.
                dual_part = conjugate(loss, new, y) + new * z
            gap += weight_of(weights, i) * abs(value(loss, z, y) + dual_part)
    return gap * len(order) / max(samples, 1), squared_moves


@kernel
def list_active(active: Array, rows: Array) -> int:
    """Put their numbers at the start of `rows`, which has room for all, and count them."""
    count = np.uint64(0)
    for i in range(len(active)):
        rows[count] = i
        count += np.uint64(active[i])
    return int(np.int64(count))


@kernel
def shuffle_runs(rows: Array, run_length: int, uniform: Floats) -> None:
    """Fisher and Yates's shuffle of the first runs, one for each random number from [0, 1)."""
    for run in range(len(uniform)):
        soon = min(run + _SCALARS_AHEAD, len(uniform) - 1)
        prefetch(rows, int(uniform[soon] * (soon + 1)) * run_length)
        own, other = run * run_length, int(uniform[run] * (run + 1)) * run_length
        for k in range(run_length):
            i, j = np.uint64(own + k), np.uint64(other + k)
            rows[i], rows[j] = rows[j], rows[i]


@kernel
def start_u(
    u: Floats, places: Array | None, w: Floats, sigma: float, by_feature: Floats, delta_v: Floats
) -> None:
    """u[places] = w + sigma by_feature delta_v, with an empty `delta_v` for zeros."""
    for j in range(len(w)):
        change = sigma * weight_of(by_feature, j) * delta_v[j] if len(delta_v) else 0.0
        u[j if places is None else places[j]] = w[j] + change


@kernel
def read_delta_v(
    u: Floats, places: Array | None, w: Floats, sigma: float, by_feature: Floats, delta_v: Floats
) -> None:
    """The inverse of `start_u`. A feature whose sigma' is 0 gets 0."""
    for j in range(len(w)):
        change, own = u[j if places is None else places[j]] - w[j], sigma * weight_of(by_feature, j)
        delta_v[j] = change / own if own > 0 else 0.0


@kernel
def missed_gap(loss: Loss, subproblem: Subproblem, scores: Floats) -> float:
    """The share of the duality gap that lies with the rows that shrinking has set aside."""
    gap = 0.0
    for i in range(len(scores)):
        if not subproblem.active[i]:
            alpha, z, y = subproblem.alpha[i], scores[i], subproblem.labels[i]
            own = value(loss, z, y) + conjugate(loss, alpha, y) + alpha * z
            gap += weight_of(subproblem.weights, i) * own
    return gap


@kernel
def find_active(loss: Loss, subproblem: Subproblem, scores: Floats, leeway: float) -> None:
    """Decide anew, from every row's true score, which rows the sweeps must visit."""
    for i in range(len(scores)):
        # Whether an alpha stays at its bound does not depend on q.
        q = weight_of(subproblem.curvatures, i) or 1.0
        alpha, y = subproblem.alpha[i], subproblem.labels[i]
        subproblem.active[i] = not _is_settled(loss, alpha, scores[i], q, y, leeway)


@kernel
def conjugate_change(
    loss: Loss, before: Floats, after: Floats, labels: Floats, weights: Floats
) -> float:
    """sum_i s_i (conjugate(after_i) - conjugate(before_i))."""
    change, rises = 0.0, np.empty(_TILE)
    for first in range(0, len(labels), _TILE):
        count, moved = min(_TILE, len(labels) - first), 0
        for k in range(count):
            moved += after[np.uint64(first + k)] != before[np.uint64(first + k)]
        for k in range(count if moved else 0):
            i = np.uint64(first + k)
            rise = conjugate(loss, after[i], labels[i]) - conjugate(loss, before[i], labels[i])
            rises[k] = weight_of(weights, i) * rise
        for k in range(count if moved else 0):
            change += rises[k]
    return change


@kernel
def extend_move(now: Floats, before: Floats, share: float, moved: Array | None) -> None:
    """`now` goes on by that share of its move from `before`, which becomes the `now` that was."""
    for i in range(len(now)):
        move, before[i] = now[i] - before[i], now[i]
        now[i] += share * move
        if moved is not None:
            moved[i] |= move != 0.0


@kernel
def take_share(old: Floats, new: Floats, share: float, taken: Floats, active: Array) -> None:
    """taken = `arrays.blend`(old, new, share). Rows that are left short of `new` become active."""
    for i in range(len(old)):
        low, high = min(old[i], new[i]), max(old[i], new[i])
        taken[i] = min(max(old[i] + share * (new[i] - old[i]), low), high)
        active[i] |= taken[i] != new[i]


@kernel
def make_feasible(loss: Loss, alpha: Floats, labels: Floats) -> None:
    """Move each infeasible alpha to the nearest bound, which is where a very stiff step ends."""
    for i in range(len(labels)):
        if conjugate(loss, alpha[i], labels[i]) == math.inf:
            alpha[i] = step(loss, alpha[i], 0.0, _STIFF, labels[i])
