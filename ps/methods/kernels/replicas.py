"""A sweep on several threads, each with a private replica of u, merged many times on the way.

Threads that write one vector fight over its hot cache lines. Here each window between two merges
is a small round of CoCoA+ among the threads. Its sigma' follows the value that the last windows
would have needed: near 1, unless the threads make the same move.

The threads meet by spinning, because waking a sleeping one takes as long as a window.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel, relaxed_kernel
from ...base.jit.intrinsics import load_acquire, store_release, yield_cpu
from ...objective.losses import Loss
from .sdca import Subproblem, sweep

SLOTS_PER_THREAD = 16
"""Keeps the threads' counters in different cache lines."""
GONE = 2**62

_MIN_SIGMA = 1.1
_SPINS_BEFORE_YIELDING = 2000
# Short enough to stay in the first-level cache while the replicas are read and then written.
TILE = 256


class ReplicaGroup(NamedTuple):
    replicas: Floats
    """A row for each thread, at least as long as u."""
    cuts: Array
    """Thread t's rows in window k start at order[cuts[k threads + t]]."""
    barrier: Array
    """How often each thread has reached it, from zeros; `GONE` once it has left."""
    sizes: Floats
    """Zeros of shape (threads, 2 + TILE): what each thread's merge found, and its workspace."""


@inlined
def _wait_at(barrier: Array, thread: int, number: int) -> None:
    store_release(barrier, thread * SLOTS_PER_THREAD, number)
    for other in range(0, len(barrier), SLOTS_PER_THREAD):
        spins = 0
        while load_acquire(barrier, other, 0) < number:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                yield_cpu()


@relaxed_kernel
def _merge(
    u: Floats, replicas: Floats, share: float, start: int, stop: int, total: Floats
) -> tuple[float, float]:
    """From start to stop, add `share` of every replica's change to u.

    Returns the squared size of the changes' sum, and the sum of their squared sizes.
    """
    together = apart = 0.0
    for first in range(start, stop, TILE):
        at, length = np.uint64(first), np.uint64(min(TILE, stop - first))
        for thread in range(len(replicas)):
            for j in range(length):
                change = replicas[thread, at + j] - u[at + j]
                total[j] += change
                apart += change * change
        for j in range(length):
            together += total[j] * total[j]
            u[at + j] += share * total[j]
            total[j] = 0.0
    return together, apart


@kernel
def sweep_replica(
    loss: Loss,
    subproblem: Subproblem,
    u: Floats,
    order: Array,
    leeway: float,
    gap_stride: int,
    sigma: float,
    group: ReplicaGroup,
    thread: int,
) -> tuple[float, float, float]:
    """One thread's part, which every thread must run at once. Returns `sweep`'s sums and sigma'."""
    replicas, cuts, barrier, sizes = group
    threads, own = len(replicas), replicas[thread, : len(u)]
    start, stop = len(u) * thread // threads, len(u) * (thread + 1) // threads
    gap = squared_moves = 0.0
    for first in range(0, len(cuts) - 1, threads):
        for j in range(len(u)):
            own[j] = u[j]
        sigma = min(max(sigma, _MIN_SIGMA), threads)
        rows = order[cuts[first + thread] : cuts[first + thread + 1]]
        found = sweep(loss, subproblem, own, rows, leeway, gap_stride, sigma)
        gap, squared_moves = gap + found[0], squared_moves + found[1]
        _wait_at(barrier, thread, first + 1)
        sizes[thread, 0], sizes[thread, 1] = _merge(
            u, replicas, 1 / sigma, start, stop, sizes[thread, 2:]
        )
        _wait_at(barrier, thread, first + 2)
        together = apart = 0.0
        for other in range(threads):
            together, apart = together + sizes[other, 0], apart + sizes[other, 1]
        if apart > 0:
            sigma = (sigma + together / apart) / 2
    return gap, squared_moves, sigma
