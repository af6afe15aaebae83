"""Dividing a sweep into windows for threads with replicas of u (see `kernels.replicas`)."""

from __future__ import annotations

import math

import numpy as np

from ....base.arrays import Array, Floats
from ....base.threads import ThreadTeam
from ....objective.losses import Loss
from ...kernels.replicas import GONE, SLOTS_PER_THREAD, TILE, ReplicaGroup, sweep_replica
from ...kernels.sdca import Subproblem, sweep

# Work is counted in non-zeros. A thread's sweep must pay for waking it, and a window for its merge.
_ROW, _MIN_SWEEP, _MIN_WINDOW, _WINDOW_PER_FEATURE = 10, 200_000, 20_000, 3
_MIN_WINDOWS, _FEW_WINDOWS, _MAX_WINDOWS = 2, 4, 24
# At a kink, threads need up to a quarter more sweeps, and the late ones are short.
_MIN_SWEEP_IF_KINKED = 700_000
# Between replicas, so that one core's prefetching does not take the other's cache lines.
_PAGE = 512
# Between cores that share no cache, a merge takes as long as four non-zeros for each feature.
_AMPLE_WINDOW_PER_FEATURE = 8
# What the threads overshot together, the last few rows put right on one thread.
_TAIL_SHARE, _MAX_TAIL_ROWS = 1 / 64, 1024


class Replicas:
    def __init__(self, offsets: Array, width: int, team: ThreadTeam, insist: bool) -> None:
        """Without `insist`, work too small to pay for its merges stays on fewer threads."""
        self._team, self._insist, self._width = team, insist, width
        self._window = max(_MIN_WINDOW, _WINDOW_PER_FEATURE * width)
        self._replicas, self._sigma = np.empty((0, width)), float(team.size)
        lengths = np.diff(offsets)
        self._mean_work = _ROW + offsets[-1] / max(len(lengths), 1)
        # Short rows even out, so that counting them divides the work well enough.
        self._work = lengths + _ROW if lengths.max(initial=0) > _MIN_WINDOW / 4 else None

    def sweep(
        self,
        loss: Loss,
        subproblem: Subproblem,
        u: Floats,
        order: Array,
        leeway: float,
        gap_stride: int,
        pieces: int,
    ) -> list[tuple[float, float]]:
        """As `kernels.sdca.sweep`, with an outcome for each part of `order`.

        That is one of `pieces` equal ones, which share the windows of a whole sweep.
        """
        least_work = _MIN_SWEEP_IF_KINKED if loss.has_kink else _MIN_SWEEP
        group = self._group_for(order, least_work, pieces)
        if group is None:
            return [sweep(loss, subproblem, u, order, leeway, gap_stride, 1.0)]

        def take_part(thread: int) -> tuple[float, float, float]:
            try:
                return sweep_replica(
                    loss,
                    subproblem,
                    u,
                    order,
                    leeway,
                    gap_stride,
                    self._sigma,
                    group,
                    thread,
                )
            finally:
                group.barrier[thread * SLOTS_PER_THREAD] = GONE

        try:
            outcomes = self._team.map(take_part, range(len(group.replicas)))
        finally:
            group.barrier[:] = GONE  # No thread may wait for one that never started.
        self._sigma = outcomes[0][2]
        tail = sweep(loss, subproblem, u, order[group.cuts[-1] :], leeway, gap_stride, 1.0)
        return [*(outcome[:2] for outcome in outcomes), tail]

    def _group_for(self, order: Array, least_work: int, pieces: int) -> ReplicaGroup | None:
        count = len(order) - min(int(_TAIL_SHARE * len(order)), _MAX_TAIL_ROWS)
        done = None if self._work is None else np.cumsum(self._work[order[:count]])
        work, threads = int(count * self._mean_work if done is None else done[-1]), self._team.size
        if not self._insist:
            threads = min(threads, pieces * work // max(least_work, _MIN_WINDOWS * self._window))
        if threads < 2:
            return None
        ample = max(_MIN_WINDOW, _AMPLE_WINDOW_PER_FEATURE * self._width)
        own = pieces * work // threads
        windows = max(own // ample, min(own // self._window, _FEW_WINDOWS), _MIN_WINDOWS)
        parts = threads * math.ceil(min(windows, _MAX_WINDOWS) / pieces)
        shares = np.arange(parts + 1) / parts
        cuts = (
            (shares * count).astype(np.intp) if done is None else done.searchsorted(shares * work)
        )
        if len(self._replicas) != threads:
            self._replicas = np.empty((threads, self._width + _PAGE))
        barrier = np.zeros(threads * SLOTS_PER_THREAD, np.int64)
        return ReplicaGroup(self._replicas, cuts, barrier, np.zeros((threads, 2 + TILE)))
