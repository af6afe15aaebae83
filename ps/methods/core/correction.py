"""The certificate where some v_j must be exact.

A feature with no penalty makes alpha feasible only if v_j = 0, or v_j <= 0 under --positive, and no
shrinking brings that about. In a very large column, the least error in alpha takes v_j so far from
the penalty's slope at w_j that the bound is worthless. So Newton steps in such *pinned* features
move a copy of alpha until v_j is that slope to rounding: until it would be exactly so if each x_ij
changed by less than 1e-14 of itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ...base.arrays import Array, Floats, Vector, dot, index_type
from ...base.blas import blas_for_solving
from ...base.triangles import add_triangle, mirrored
from ..messages import Correct, MultiplyHessian
from .conjugate_gradients import solve_by_products
from .feature_map import FeatureMap
from .nodes import Script

# Arithmetic may round all terms of a sum the same way. Entries are stored to only 48 bits, but
# those errors mostly cancel, so they count by the terms' norm.
_ARITHMETIC, _STORAGE = 2.0**-51, 2.0**-47
# Of the Hessian's diagonal. It lets collinear columns be solved for.
_RIDGE = 1e-14
_SHARE_OF_GAP = 0.1
_MAX_STEPS, _MAX_SLOW_STEPS = 20, 4
# For conjugate gradients. Three such steps reach rounding.
_ACCURACY, _SHARE_OF_ROUNDING, _MAX_PRODUCTS = 1e-5, 0.1, 300
# A step that leaves more of its error will not get there.
_ROUGHEST = 0.05


def pin(features: FeatureMap, positions: Array) -> None:
    """Have later certificates correct these features too, if the nodes and the penalty allow."""
    run, problem = features.run, features.run.problem
    is_able = Correct not in run.nodes.unknown_orders and not problem.by_features
    if is_able and len(positions) and problem.regulariser.terms():
        intercept = np.arange(problem.regulariser.size, features.width)
        pinned = np.union1d(features.pinned, np.concatenate([positions, intercept]))
        features.pinned = np.setdiff1d(pinned, intercept) if problem.holds_intercept else pinned


def correct_alpha(features: FeatureMap, w: Floats) -> Script[tuple[Floats, float] | None]:
    """Leave a feasible copy of alpha with the nodes. None if none was found.

    Returns what the pinned v_j count as, and sum_j |w_j| times their distance from that: what
    their rounding is worth near `w`.
    """
    system, (low, high) = _System(features), _slopes(features, w)
    w, target, is_held = w[features.pinned], low.copy(), low == high
    move: Floats | None = None
    least_error, least_count, slow_steps = math.inf, len(w), 0
    for _ in range(_MAX_STEPS):
        v, rounding, hessian = yield from system.after(move)
        if not (np.isfinite(rounding).all() and np.isfinite(hessian).all()):
            return None
        target = np.where(is_held, target, v.clip(low, high))
        is_held |= target != v
        wrong = np.abs(v - target)
        if (error := float((wrong / np.maximum(rounding, 1e-300)).max())) <= 1:
            return target, dot(np.abs(w), wrong)
        count = int(np.count_nonzero(wrong > rounding))
        slow_steps += error > least_error / 2 and count >= least_count
        least_error, least_count = min(least_error, error), min(least_count, count)
        if slow_steps > _MAX_SLOW_STEPS:
            return None
        if (move := (yield from system.solve(hessian, v - target, rounding, is_held))) is None:
            return None
    return None


def _slopes(features: FeatureMap, w: Floats) -> tuple[Floats, Floats]:
    """The least and the largest slope of the penalty at each pinned weight."""
    problem, pinned = features.run.problem, features.pinned
    low, high = np.zeros(len(pinned)), np.zeros(len(pinned))
    own = pinned[pinned < problem.regulariser.size]
    if terms := problem.regulariser.terms():
        smooth = terms.l2[own] * problem.regulariser.from_centre(w)[own]
        w, l1 = w[own], terms.l1[own]
        low[: len(own)] = smooth + np.where(w > 0, l1, -math.inf if terms.positive else -l1)
        high[: len(own)] = smooth + np.where(w < 0, -l1, l1)
    return low, high


class _System:
    """The pinned features' share of v and of the Hessian, over all nodes."""

    def __init__(self, features: FeatureMap) -> None:
        self._run, free = features.run, features.pinned
        self._width, self._is_wide = len(free), features.run.problem.has_many_unpenalised
        self._own: list[Array] = []
        """For each node, their places among its features. `_at` has the same among `free`."""
        self._at: list[Array] = []
        for held in map(features.features_of, range(len(features.shards))):
            own = np.flatnonzero(np.isin(held, free))
            self._own.append(own.astype(index_type(len(held))))
            self._at.append(free.searchsorted(held[own]))

    def after(self, move: Floats | None) -> Script[tuple[Floats, Floats, Floats]]:
        """v, what rounding may leave of it, and the Hessian: if it is wide, only its diagonal."""
        run = self._run
        # Giving up a small alpha costs the bound about that alpha.
        allowed = run.config.tol * run.primal / run.problem.mean_weight if run.is_certified else 0.0

        def order_for(node: int) -> Correct:
            own_move = np.empty(0) if move is None else move[self._at[node]]
            return Correct(self._own[node], own_move, _SHARE_OF_GAP * allowed, self._is_wide)

        parts = yield from run.nodes.ask_all(order_for)
        v = self._total(part.v for part in parts)
        rounding = self._total(_ARITHMETIC * part.sizes + _STORAGE * part.norms for part in parts)
        if self._is_wide:
            return v, rounding, self._total(part.hessian for part in parts)
        lower = np.zeros((self._width, self._width))
        for at, part in zip(self._at, parts, strict=True):
            add_triangle(lower, at, part.hessian)
        return v, rounding, mirrored(lower)

    def solve(
        self, hessian: Floats, v: Floats, rounding: Floats, is_held: Array
    ) -> Script[Floats | None]:
        """The move that takes that much off the held features' v."""
        if not self._is_wide:
            return _solve(hessian, v, is_held)
        inverse = np.divide(is_held, hessian, np.zeros(len(v)), where=hessian > 0)
        if dot(v**2, inverse) <= dot(rounding**2, inverse):
            inverse[np.abs(v) <= rounding] = 0.0  # Their rounding would swamp the smaller ones.
        # On collinear columns no move can take off the rounding itself.
        noise = math.sqrt(dot(rounding**2, inverse) / max(dot(v**2, inverse), 1e-300))
        accuracy = min(max(_SHARE_OF_ROUNDING * noise, _ACCURACY), 0.5)
        how = self._times, inverse.__mul__, v, accuracy, _MAX_PRODUCTS
        move, left = yield from solve_by_products(self._run, *how)
        return (
            move
            if left <= max(accuracy, _ROUGHEST) and move.any() and np.isfinite(move).all()
            else None
        )

    def _times(self, vector: Floats) -> Script[Floats]:
        parts = yield from self._run.nodes.ask_all(
            lambda node: MultiplyHessian(Vector(vector[self._at[node]]), corrected=True)
        )
        pairs = zip(self._at, parts, strict=True)
        return self._total(part.vector.dense(len(at)) for at, part in pairs)

    def _total(self, parts: Iterable[Floats]) -> Floats:
        total = np.zeros(self._width)
        for at, part in zip(self._at, parts, strict=True):
            total[at] += part
        return total


def _solve(hessian: Floats, v: Floats, is_held: Array) -> Floats | None:
    movable = is_held & (hessian.diagonal() > 0)
    scale, move = hessian.diagonal()[movable] ** -0.5, np.zeros(len(v))
    balanced = scale[:, None] * hessian[np.ix_(movable, movable)] * scale
    balanced[np.diag_indices(len(scale))] += _RIDGE
    try:
        with blas_for_solving(len(scale)):
            move[movable] = scale * np.linalg.solve(balanced, scale * v[movable])
    except np.linalg.LinAlgError:
        return None
    return move if move.any() and np.isfinite(move).all() else None
