"""The squared loss with L1 and L2 terms, on the Gram matrix G = X'SX of its rows.

It minimises r'Sr/2 + sum_j (l1_j |w_j| + l2_j w_j^2 / 2) by coordinate descent. That crawls on
correlated columns, so once it has cost as much as a factorisation, the face of the orthant that it
is on is solved exactly. `pull` is X'Sr, for the residuals r.
"""

from __future__ import annotations

import math

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, relaxed_kernel

# This share of its diagonal keeps the Gram matrix of collinear columns invertible.
DAMPING = 1e-12
_MAX_FACES = 100


def descend(
    gram: Floats,
    terms: tuple[Floats, Floats, bool],
    w: Floats,
    pull: Floats,
    squares: float,
    tol: float,
) -> None:
    """Changes `w` and `pull`, until the relative gap looks like `tol`. `squares` is r'Sr."""
    for face in range(_MAX_FACES):  # In Python, where Ctrl-C is heard.
        is_done, squares = _descend_once(gram, terms, w, pull, squares, tol, face > 0)
        if is_done:
            return


@relaxed_kernel
def _descend_once(
    gram: Floats,
    terms: tuple[Floats, Floats, bool],
    w: Floats,
    pull: Floats,
    squares: float,
    tol: float,
    is_face_solved: bool,
) -> tuple[bool, float]:
    """Sweeps, and then solves a face unless it is done. Returns whether it is, and r'Sr."""
    (l1, l2, positive), spent, used = terms, 0, 0
    while 6 * spent <= used**3:
        used = 0
        for j in range(len(w)):
            curvature, new = gram[j, j] + l2[j], 0.0
            if curvature > 0:
                new = _beyond(pull[j] + gram[j, j] * w[j], l1[j], positive) / curvature
            used += new != 0
            is_face_solved &= np.sign(new) == np.sign(w[j])
            if new != w[j]:
                squares -= _set_weight(gram, w, pull, j, new)
        if is_face_solved or _is_near(terms, w, pull, squares, tol):
            return True, squares
        spent += (used + 1) * len(w)
    face = np.flatnonzero(w)
    for place, best in enumerate(_solve_face(gram, terms, w, pull, face)):
        squares -= _set_weight(gram, w, pull, face[place], best)
    return False, squares


@inlined
def _beyond(pull: float, l1: float, positive: bool) -> float:
    return max(pull - l1, 0.0) + (0.0 if positive else min(pull + l1, 0.0))


@relaxed_kernel
def _set_weight(gram: Floats, w: Floats, pull: Floats, j: int, new: float) -> float:
    """Returns what r'Sr loses."""
    move, row = new - w[j], gram[j]
    gain, w[j] = move * (2 * pull[j] - row[j] * move), new
    for k in range(len(pull)):
        pull[k] -= move * row[k]
    return float(gain)


@relaxed_kernel
def _is_near(
    terms: tuple[Floats, Floats, bool], w: Floats, pull: Floats, squares: float, tol: float
) -> bool:
    """It only ends the descent. The caller works out the gap that is reported."""
    l1, l2, positive = terms
    penalty, conjugate, along, excess = 0.0, 0.0, 0.0, 1.0
    for j in range(len(w)):
        penalty += (l1[j] + l2[j] * abs(w[j]) / 2) * abs(w[j])
        along += w[j] * pull[j]
        beyond = abs(_beyond(pull[j], l1[j], positive))
        if l2[j] > 0:
            conjugate += beyond * beyond / (2 * l2[j])
        else:
            excess = max(excess, 1 + beyond / l1[j])
    gap = squares / 2 * (1 - 1 / excess) ** 2 + penalty + conjugate - along / excess
    return not gap > tol * (squares / 2 + penalty)


@relaxed_kernel
def _solve_face(
    gram: Floats, terms: tuple[Floats, Floats, bool], w: Floats, pull: Floats, face: Array
) -> Floats:
    """The best weights at these places that keep their signs. One that reaches 0 stays there."""
    size, (l1, l2, _) = len(face), terms
    lower, own, slope = np.empty((size, size)), np.empty(size), np.empty(size)
    for a, j in enumerate(face):  # Cholesky's factorisation.
        own[a], slope[a] = w[j], pull[j] - math.copysign(l1[j], w[j]) - l2[j] * w[j]
        for b in range(a):
            lower[a, b] = (gram[j, face[b]] - _dot(lower[a], lower[b], b)) / lower[b, b]
        rest = max(gram[j, j] - _dot(lower[a], lower[a], a) + l2[j], 0.0)
        lower[a, a] = math.sqrt(rest + DAMPING * gram[j, j])
    while True:
        move, share, first = _solved(lower, slope), 1.0, -1
        for a in range(size):
            if own[a] * move[a] < 0 and -own[a] / move[a] < share:
                share, first = -own[a] / move[a], a
        for a in range(size):
            new = own[a] + share * move[a]
            own[a], slope[a] = new if new * own[a] >= 0 else 0.0, (1 - share) * slope[a]
        if first < 0:
            return own
        own[first] = slope[first] = 0.0
        _leave_out(lower, first)


@relaxed_kernel
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@relaxed_kernel
def _solved(lower: Floats, target: Floats) -> Floats:
    """x with L L' x = target."""
    x = target.copy()
    for a in range(len(x)):
        x[a] = (x[a] - _dot(lower[a], x, a)) / lower[a, a]
    for a in range(len(x) - 1, -1, -1):
        x[a] = found = x[a] / lower[a, a]
        for b in range(a):
            x[b] -= found * lower[a, b]
    return x


@relaxed_kernel
def _leave_out(lower: Floats, place: int) -> None:
    """Its row and column become the identity's. Rotations move what it held into the later ones."""
    for b in range(place + 1, len(lower)):
        length = math.hypot(lower[b, b], lower[b, place])
        cos, sin = lower[b, b] / length, lower[b, place] / length
        for a in range(b, len(lower)):
            kept, left = lower[a, b], lower[a, place]
            lower[a, b], lower[a, place] = cos * kept + sin * left, cos * left - sin * kept
        lower[b, place] = 0.0
    for b in range(place + 1):
        lower[place, b] = b == place
