"""The softmax loss, log sum_k exp(z_k) - z_y, row by row. Matrices have a column for each class.

A row's dual point is a distribution q over the classes, and its conjugate is sum_k q_k log q_k. It
is held as alpha = e_y - q, so that alpha_y, the chance of a miss, keeps its digits when it is tiny.
`weights` always has a number for each row.
"""

from __future__ import annotations

import math

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel, relaxed_kernel
from ...base.jit.elementary import exp, log, log1p
from ...data.rows.loops import Csr, entries_of
from .sums import weight_of

Chosen = tuple[Array, Array]
"""Some weights, by feature: where each feature's begin, and each one's class."""
# The exponentials or logarithms of this many rows are taken in one loop, which vectorises.
_RUN = 64


@kernel
def differentiate(scores: Floats, labels: Array, weights: Floats) -> tuple[float, float]:
    """Turn the scores into alphas, in place. Returns the sums of the losses and the conjugates."""
    losses = conjugates = 0.0
    count = scores.shape[1]
    shifted, powers = np.empty(_RUN * count), np.empty(_RUN * count)
    for first in range(0, len(labels), _RUN):
        size = min(_RUN, len(labels) - first)
        for row in range(size):
            z, largest = scores[first + row], -math.inf
            for k in range(count):
                largest = max(largest, z[k])
            for k in range(count):
                shifted[np.uint64(row * count + k)] = z[k] - largest
        for at in range(size * count):
            powers[at] = exp(shifted[at])
        for row in range(size):
            z, y, weight = scores[first + row], labels[first + row], weights[first + row]
            if weight == 0.0:  # Its label may be no class.
                z[:] = 0.0
                continue
            own, others, moment = shifted[row * count + y], 0.0, 0.0
            for k in range(count):
                z[k] = power = powers[np.uint64(row * count + k)]
                others += power if k != y else 0.0
                moment += power * shifted[np.uint64(row * count + k)]
            total = others + z[y]
            log_total = log1p(others if own == 0.0 else total - 1.0)
            factor = -1.0 / total
            for k in range(count):
                z[k] *= factor
            z[y] = others / total
            losses += weight * (log_total - own)
            conjugates += weight * (moment / total - log_total)
    return losses, conjugates


@kernel
def sum_entropies(alpha: Floats, labels: Array, weights: Floats, factor: float) -> float:
    """The sum of the conjugates at factor * alpha, for a factor from 0 to 1."""
    total, count = 0.0, alpha.shape[1]
    terms = np.empty(_RUN * count)
    for first in range(0, len(labels), _RUN):
        own = alpha[first : first + _RUN].ravel()
        for at in range(len(own)):
            q = -factor * own[at]
            terms[at] = q * log(q) if q != 0.0 else 0.0
        for i in range(first, min(first + _RUN, len(labels))):
            row = miss = 0.0
            for k in range(count):
                if k != labels[i]:
                    row += terms[np.uint64((i - first) * count + k)]
                    miss -= factor * alpha[i, k]
            if miss < 1.0:
                row += (1.0 - miss) * log1p(-miss)
            total += weights[i] * row
    return total


@relaxed_kernel
def move_chances(alpha: Floats, labels: Array, taken: Floats, given: Floats, moved: Floats) -> None:
    """Each class loses the share `taken` of its q. A row's losses are dealt out as `given` says."""
    for i in range(len(labels)):
        y, old, new = labels[i], alpha[i], moved[i]
        pool = taken[y] * max(1.0 - old[y], 0.0)
        for k in range(len(old)):
            pool += taken[k] * max(-old[k], 0.0)
        for k in range(len(old)):
            new[k] = (1.0 - taken[k]) * old[k] - pool * given[k]
        new[y] = 0.0
        new[y] = -new.sum()


@kernel
def keep_on_simplex(alpha: Floats, labels: Array, negligible: float) -> None:
    """Also, the chance of a wrong class becomes 0 if it is no more than `negligible`."""
    for i in range(len(labels)):
        row, miss = alpha[i], 0.0
        for k in range(len(row)):
            if k == labels[i] or -row[k] <= negligible:
                row[k] = 0.0
            miss -= row[k]
        row[labels[i]] = miss
        if miss > 1.0:
            for k in range(len(row)):
                row[k] /= miss


@inlined
def _bend(alpha: Floats, y: int, weight: float, u: Floats) -> None:
    """u becomes weight (diag(q) - q q^T) u."""
    own, mean = u[y], 0.0
    for k in range(len(u)):
        mean -= alpha[k] * (u[k] - own)
    for k in range(len(u)):
        u[k] = weight * alpha[k] * (mean - (u[k] - own))
    u[y] = weight * (alpha[y] - 1.0) * mean


@relaxed_kernel
def bend_rows(alpha: Floats, labels: Array, weights: Floats, moves: Floats) -> None:
    """Multiply each row of `moves` by its loss's Hessian, in place."""
    for i in range(len(labels)):
        _bend(alpha[i], labels[i], weights[i], moves[i])


@relaxed_kernel
def add_chosen_product(
    rows: Csr,
    constant: float,
    chosen: Chosen,
    point: tuple[Floats, Array, Floats],
    direction: Floats,
    total: Floats,
    start: int,
    stop: int,
) -> None:
    """total += H direction for the rows from start to stop. `point` is alpha, labels, weights.

    A `constant` that is not 0 is the last feature of each row.
    """
    (offsets, columns, values, _), (firsts, classes) = rows, chosen
    alpha, labels, weights = point
    u, base, sums = np.empty(alpha.shape[1]), np.zeros(alpha.shape[1]), np.zeros(alpha.shape[1])
    if constant:
        for place in entries_of(firsts, len(firsts) - 2):
            base[classes[place]] = constant * direction[place]
    for i in range(start, stop):
        for k in range(len(u)):
            u[k] = base[k]
        for entry in entries_of(offsets, i):
            x = weight_of(values, entry)
            for place in entries_of(firsts, np.int64(columns[entry])):
                u[classes[place]] += x * direction[place]
        _bend(alpha[i], labels[i], weights[i], u)
        for k in range(len(u)):
            sums[k] += u[k]
        for entry in entries_of(offsets, i):
            x = weight_of(values, entry)
            for place in entries_of(firsts, np.int64(columns[entry])):
                total[place] += x * u[classes[place]]
    if constant:
        for place in entries_of(firsts, len(firsts) - 2):
            total[place] += constant * sums[classes[place]]
