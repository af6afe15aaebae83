"""The local solver: sweeps of SDCA in random order, on one thread or several (PASSCoDe).

A sweep visits every active row once. With shrinking, a row whose alpha would stay at its bound
even if its score moved by a few typical steps is left out, until a certificate shows otherwise.
If that finds more of the gap in the rows left out than in the others, the margin doubles.
"""

from __future__ import annotations

import math

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats, weighted
from ....data.rows import DenseRows, SparseRows
from ....data.rows.loops import MIN_UNCACHED_WIDTH
from ...kernels import sdca
from ...messages import Configure, Solve
from ..shard import Shard
from .layout import Layout, has_common_first
from .momentum import Momentum
from .multiplier import Multiplier
from .replicas import Replicas
from .restless import further_visits
from .turns import Turns

_WRITES = {"lock": sdca.LOCKED_WRITES, "atomic": sdca.ATOMIC_WRITES}
_GAP_SAMPLES, _MIN_GAP_SAMPLES = 4096, 128
# The gap estimate forgets what it saw over about this share of a sweep.
_GAP_MEMORY = 0.25
# On easy data a sweep leaves about this share of the gap. The first ones seem to leave less.
_LEAST_DECAY = 0.1
# Each jump to a random row misses the cache and the TLB. Short runs of neighbours share that cost.
_RUN_ENTRIES, _MAX_RUN, _MIN_ENTRIES_FOR_RUNS = 1024, 8, 500_000
_MIN_RUNS = 256
# Starting a sweep takes as long as this many short rows do.
_LEAST_STEPS_OF_SWEEP = 256
_MIN_SPARED_ENTRIES = 2**24


class Sdca:
    subproblem: sdca.Subproblem
    feature_sigma: Floats
    _u: Floats
    _entries: tuple[Array, Array | None, Array]

    def __init__(self, shard: Shard, dead_zone: float = 0.0) -> None:
        """A `dead_zone` is the `Subproblem`'s, and needs a sigma' for each feature."""
        self._shard, self._loss, self._dead_zone = shard, shard.loss, dead_zone
        self.alpha = shard.alpha
        """Only `improve` changes one: its own copy, which the shard may take over."""
        self.is_in_place = False
        """It makes no copy. A lone node's every step is accepted, so nothing needs the old one."""
        self._active = np.ones(shard.n_samples, np.bool_)
        self.gap_estimate, self._typical_move, self._least_move = math.nan, math.inf, 0.0
        self._order: Array = np.empty(0, np.uint32)
        self._unvisited = self._order
        self.sweep_length, self._sweeps, self._squared_moves = 0, 0, 0.0
        self._gap_seen, self.centre_move = math.nan, 0.0
        self._leeway_in_moves = tuning.FIRST_LEEWAY_IN_MOVES

        config, entries = shard.problem.config, shard.matrix.n_entries
        self._rows: SparseRows | DenseRows | None = None
        self._run_length = 1
        self._replicas: Replicas | None = None
        self._layout: Layout | None = None
        self._turns = Turns(shard) if Turns.suit(shard) else None
        # Neighbouring features are often near copies, and each sweep must meet them in a new order.
        if (
            config.method == "auto"
            and entries > _MIN_ENTRIES_FOR_RUNS
            and not shard.problem.by_features
        ):
            self._run_length = min(math.ceil(_RUN_ENTRIES * shard.n_samples / entries), _MAX_RUN)

    def _prepare(self, has_feature_sigma: bool) -> SparseRows | DenseRows:
        """The rows as sweeps read them. That may take a copy, so it waits until there are some."""
        shard, config, rows = self._shard, self._shard.problem.config, self._shard.matrix.stored
        if isinstance(rows, DenseRows):
            self._entries = len(rows.shift) * np.arange(rows.n_rows + 1), None, rows.row_after_row()
        else:
            rows = shard.for_sweeps(rows)
            self._entries = rows.offsets, rows.columns, rows.values
            stride = 2 if has_feature_sigma and shard.team.size == 1 else 1
            if self._wants_layout(rows) and (stride > 1 or not has_common_first(rows)):
                self._layout = Layout(rows, shard.n_features, stride, shard.team)
        self._u = self._layout.u if self._layout else np.empty(shard.n_features)
        insist = config.thread_mode == "replica"
        if shard.team.size > 1 and (insist or config.thread_mode == config.method == "auto"):
            self._replicas = Replicas(self._entries[0], shard.n_features, shard.team, insist)
        return rows

    def _wants_layout(self, rows: SparseRows) -> bool:
        """Locks need columns that ascend, and a copy of mapped ones may not fit in memory."""
        problem, is_wide = self._shard.problem, self._shard.n_features >= MIN_UNCACHED_WIDTH
        is_free = problem.config.method == "auto" and problem.config.thread_mode != "lock"
        return (
            is_wide and is_free and not (problem.by_features or rows.is_mapped or _is_spared(rows))
        )

    def configure(self, setup: Configure) -> None:
        """Set the subproblem's quadratic term. What shrinking has learnt is kept."""
        shard, mode = self._shard, self._shard.problem.config.thread_mode
        self._threads = 1 if mode in ("auto", "replica") else shard.team.size
        writes = _WRITES.get(mode, sdca.PLAIN_WRITES) if self._threads > 1 else sdca.PLAIN_WRITES
        self._u_tells_delta_v = not (setup.minibatch or (mode == "wild" and self._threads > 1))
        self.is_in_place = setup.moves_centre and self._u_tells_delta_v and shard.owns_alpha
        self._shrinking, self._unvisited = setup.shrinking, self._unvisited[:0]

        feature_sigma = self.feature_sigma = np.require(setup.feature_sigma, np.float64, ["C", "W"])
        self._sigma, self._is_damped = setup.sigma, setup.damped
        scale = setup.sigma * shard.cost
        stored = self._rows = self._rows or self._prepare(len(feature_sigma) > 0)
        is_recounted = _is_spared(stored) and not (len(feature_sigma) or setup.damped)
        curvatures = np.zeros(0 if is_recounted else shard.n_samples)
        constant = shard.matrix.constant
        self._multiplier = (
            Multiplier(shard, setup.sigma) if setup.moves_centre and constant else None
        )
        last_scale = float(feature_sigma[-1:].prod())
        last_scale *= self._multiplier.ease if self._multiplier else 1.0
        if setup.minibatch:  # Its subproblem has no scale from which a sweep could work these out.
            assert isinstance(stored, SparseRows)
            norms = stored.squared_norms(feature_sigma, shard.team) + constant**2 * last_scale
            curvatures = np.maximum(scale * weighted(norms, shard.weights), sdca.MIN_CURVATURE)
        offsets, columns, values = self._entries
        self.subproblem = sdca.Subproblem(
            offsets,
            self._layout.columns if self._layout else columns,
            values,
            labels=shard.labels,
            curvatures=curvatures,
            scale=0.0 if setup.minibatch else scale,
            feature_scale=self._layout.arranged(feature_sigma) if self._layout else feature_sigma,
            alpha=self.alpha,
            active=self._active,
            writes=writes,
            locks=np.zeros(shard.n_features if writes == sdca.LOCKED_WRITES else 0, np.uint8),
            weights=shard.weights,
            model=np.empty(0),
            model_columns=columns,
            constant=constant,
            scaled_constant=constant * last_scale,
            may_be_rough=shard.problem.config.method == "auto",
            dead_zone=self._dead_zone,
        )
        # Each of these samples costs a second product with the row, so the nodes share them.
        share = shard.n_samples / shard.problem.data.n_samples if setup.damped else 1.0
        self._gap_samples = max(round(share * _GAP_SAMPLES), _MIN_GAP_SAMPLES)

    def improve(
        self, start: Floats, w: Floats, order: Solve, remainder: Floats | None = None
    ) -> tuple[Floats, int]:
        """Leave a better point than `start` in `alpha`. Returns its change to v, and the steps.

        `remainder` is an earlier change that `w` knows nothing of, and becomes part of this one.
        """
        self._turn_to(start if self.is_in_place else start.copy())
        imbalance = self._multiplier.imbalance(start) if self._multiplier else 0.0
        around = self._layout.places if self._layout else None, w, self._sigma, self.feature_sigma
        sdca.start_u(self._u, *around, w[:0] if remainder is None else remainder)
        self.subproblem = self.subproblem._replace(model=w if self._is_damped else w[:0])
        steps, first_moves, self._least_move = 0, 0.0, 0.0
        if not self.subproblem.scale and len(self._unvisited) < order.steps:
            self._begin_sweep()  # A mini-batch must not hold a row twice.
        momentum = Momentum(self.alpha, self._u, self._active) if order.momentum else None
        # Shrinking may leave a few rows. Were their sweeps free, a slow run would never seem slow.
        is_solo = order.whole_sweeps and not self._shard.problem.by_features
        least_steps = is_solo * min(_LEAST_STEPS_OF_SWEEP, len(start))
        while steps < order.steps:
            if momentum and steps:
                momentum.overlook(self._multiplier.take_moves() if self._multiplier else 0.0)
                momentum.carry_on(self._squared_moves)
            if not len(self._unvisited) and not self._begin_sweep():
                if self._multiplier:  # Only a new intercept can wake a row.
                    self._multiplier.step(self.alpha, self._u)
                break
            count = len(self._unvisited) if order.whole_sweeps else order.steps - steps
            rows, self._unvisited = self._unvisited[:count], self._unvisited[count:]
            self._visit(rows)
            if momentum and not self._loss.has_kink:
                self._foresee_gap()
            steps += max(len(rows), least_steps)
            if order.whole_sweeps and self._is_damped and self._loss.has_kink:
                steps += self._visit_restless(rows, start)
            first_moves = first_moves or self._squared_moves
            if order.enough_gap and self.gap_estimate <= order.enough_gap:
                break
            if order.enough_decay and self._squared_moves <= order.enough_decay * first_moves:
                break
        if self.is_in_place:  # Its sweeps are whole, and a certificate can use their memory.
            self._order = self._unvisited = np.empty(0, np.uint32)
        if self._u_tells_delta_v:
            delta_v = np.empty(len(w)) if remainder is None else remainder
            sdca.read_delta_v(self._u, *around, delta_v)
        else:
            delta_v = self._shard.share_of_v(self.alpha - start)
            delta_v = delta_v if remainder is None else delta_v + remainder
        if self._multiplier:
            delta_v[-1] = self._multiplier.imbalance(self.alpha) - imbalance
            self.centre_move = float(self._u[-1] - w[-1] - self._sigma * delta_v[-1])
        return delta_v, steps

    def _turn_to(self, alpha: Floats) -> None:
        self.alpha, self.subproblem = alpha, self.subproblem._replace(alpha=alpha)

    def _foresee_gap(self) -> None:
        """A sweep sees each row's gap from before its step. With a smooth loss it falls evenly."""
        seen, before = self.gap_estimate, self._gap_seen
        self._gap_seen = seen
        if seen < before:
            self.gap_estimate *= max(seen / before, _LEAST_DECAY)

    def _visit_restless(self, rows: Array, start: Floats) -> int:
        """Returns the steps. They run on one thread, so with more threads they are fewer."""
        self._sweeps += 1
        if self._sweeps <= tuning.SWEEPS_BEFORE_RESTLESS_ROWS:
            return 0
        gains = self.subproblem.curvatures[rows] * (self.alpha[rows] - start[rows]) ** 2
        order = further_visits(rows, gains, 1 / self._shard.team.size, self._shard.random)
        sdca.sweep(self._loss, self.subproblem, self._u, order, math.inf, len(order), 1.0)
        return len(order)

    def revisit(self, rows: Array) -> None:
        """Bring the rows in this mask into the next sweep."""
        self._active |= rows

    def take_share(self, start: Floats, share: float) -> Floats:
        """The point that share of the way from `start` to `alpha`."""
        if share == 1.0:
            return self.alpha
        sdca.take_share(start, self.alpha, share, taken := np.empty(len(start)), self._active)
        return taken

    @property
    def has_shrunk(self) -> bool:
        return not self._active.all()

    def reconsider_shrinking(self, alpha: Floats, scores: Floats) -> None:
        if self.has_shrunk:
            self._turn_to(alpha)
            if sdca.missed_gap(self._loss, self.subproblem, scores) > self.gap_estimate:
                self._leeway_in_moves *= 2
            sdca.find_active(self._loss, self.subproblem, scores, self._leeway)

    def _begin_sweep(self) -> bool:
        """False if no row is active."""
        turns = self._is_damped and self._turns
        due = turns.among(self._active, self.alpha) if turns else self._active
        self._order = self._order if len(self._order) else np.empty(len(due), np.uint32)
        rows = self._order[: sdca.list_active(due, self._order)]
        self._unvisited = _shuffled(rows, self._run_length, self._shard.random)
        self.sweep_length, self._squared_moves = len(self._unvisited), 0.0
        if not self.sweep_length:
            self.gap_estimate = 0.0
        return self.sweep_length > 0

    def _visit(self, rows: Array) -> None:
        stride = 1 + len(rows) // self._gap_samples
        pieces, outcomes = self._multiplier.pieces_of(rows) if self._multiplier else [rows], []
        for piece in pieces:
            if self._multiplier:
                self._multiplier.step(self.alpha, self._u)
            outcomes += self._on_threads(piece, stride, len(pieces))
        share = len(rows) / self.sweep_length
        seen, weight = sum(gap for gap, _ in outcomes) / share, share / _GAP_MEMORY
        if weight < 1 and math.isfinite(self.gap_estimate):
            seen = weight * seen + (1 - weight) * self.gap_estimate
        self.gap_estimate = seen

        self._squared_moves += sum(moves for _, moves in outcomes)
        if self._shrinking and not len(self._unvisited):
            self._typical_move = max(
                math.sqrt(self._squared_moves / self.sweep_length), self._least_move
            )
            if self._is_damped:
                # Later sweeps around the same model move less, but the next model is no nearer.
                self._least_move = self._typical_move
                self._typical_move *= tuning.LEEWAY_FACTOR_IF_DAMPED

    def _on_threads(self, rows: Array, stride: int, pieces: int) -> list[tuple[float, float]]:
        task = (self._loss, self.subproblem, self._u)
        if self._replicas:
            return self._replicas.sweep(*task, rows, self._leeway, stride, pieces)
        return self._shard.team.map(
            lambda part: sdca.sweep(*task, part, self._leeway, stride, 1.0),
            np.array_split(rows, self._threads) if self._threads > 1 else [rows],
        )

    @property
    def _leeway(self) -> float:
        return self._leeway_in_moves * self._typical_move


def _is_spared(rows: SparseRows | DenseRows) -> bool:
    """Many rows of ones. A layout would double their memory, and their norms are quick to count."""
    is_large = rows.n_entries >= _MIN_SPARED_ENTRIES
    return is_large and isinstance(rows, SparseRows) and rows.has_only_ones


def _shuffled(rows: Array, run_length: int, random: np.random.Generator) -> Array:
    """In random order, but for runs of neighbours that stay together."""
    runs = len(rows) // run_length - 1
    if run_length == 1 or runs < _MIN_RUNS:
        random.shuffle(rows)
        return rows
    sdca.shuffle_runs(rows[random.integers(run_length) :], run_length, random.random(runs))
    return rows
