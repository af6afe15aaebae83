"""One node's share of the data, made ready for a job."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, Vector, index_type, weighted
from ...base.codes import as_codes, as_marks
from ...base.threads import ThreadTeam
from ...data.partition import rows_of_parts
from ...data.record import DataRecord
from ...data.renumbering import Renumbering
from ...data.rows import DenseRows, Matrix, SparseRows
from ...data.summary import column_shift
from ...objective.losses import Loss
from ...objective.problem import Problem
from ..kernels.filtering import add_vector
from ..kernels.sums import (
    MIN_ROWS_PER_THREAD,
    scaled_by_sign,
    sum_conjugates,
    sum_losses,
    sums_by_sign,
)
from ..messages import (
    Contribution,
    Description,
    Evaluation,
    FeatureProfile,
    Message,
    Rescale,
)
from .custom_solver import LocalSolver
from .pieces import ALONE, is_tall, map_pieces, sum_pieces
from .targets import Targets

# From here a copy of the columns takes 32 to 64 MB, which a few empty features are not worth.
_MIN_ENTRIES_TO_SPARE_COPY = 2**24


class Solver(Protocol):
    """Constructed from a `Shard`."""

    def handle(self, order: Message) -> Message | None:
        """Carry out an order and return its report, or None if it is for another solver."""


@dataclass(frozen=True)
class NodeContext:
    """What the nodes of one process share."""

    problem: Problem
    team: ThreadTeam
    local_solver: LocalSolver | None = None
    owns_alpha: bool = False
    """No other thread reads it during a run, as one that saves checkpoints would."""


class Shard:
    """Rows, renumbered to the features that they touch, so that vectors are only that long."""

    def __init__(self, context: NodeContext, node: int, whole: Matrix) -> None:
        self.problem, self.team = context.problem, context.team
        self.local_solver, self.owns_alpha = context.local_solver, context.owns_alpha
        self.random = np.random.default_rng([self.problem.config.seed, node])
        rows, self.features = whole.stored, np.arange(whole.width)
        if isinstance(rows, SparseRows):
            width = whole.width - bool(whole.constant)
            share = _max_used_share(self.problem, rows)
            rows, used = rows.without_empty_columns(width, share, self.team)
            if used is not None:
                self.features = np.concatenate([used, self.features[width:]])
        self.set_rows(rows, whole.constant)
        self.w = np.zeros(len(self.features))
        """The node's copy of what the coordinator sends it."""
        self.alpha = np.zeros(rows.n_rows)
        """Its present dual point. Without `owns_alpha` it is replaced, and never changed."""
        self.places: Array | slice = slice(None)
        """Where that lies among the alphas of the whole process."""

    loss: Loss
    labels: Array
    """A classifier's -1 and +1 take a byte each."""
    weights: Floats
    """Of this shard's rows; empty for ones."""
    cost: float
    targets: Targets

    def set_rows(self, rows: SparseRows | DenseRows, constant: float = 0.0) -> None:
        rows = rows.read_only() if isinstance(rows, SparseRows) else rows
        self.matrix = Matrix(rows, self.n_features, constant)
        self._rows: SparseRows | None = None

    @property
    def rows(self) -> SparseRows:
        """`matrix` with every entry stored, for what cannot do without. It may be a copy."""
        if self._rows is None:
            self._rows = self.for_sweeps(self.matrix.as_sparse())
        return self._rows

    def for_sweeps(self, rows: SparseRows) -> SparseRows:
        """They read no residuals, so a tight tolerance needs a copy of the values in float64."""
        if len(rows.residuals) and not self.problem.tolerates_float32:
            rows = rows._replace(values=rows.exact_values(), residuals=rows.residuals[:0])
        return rows.read_only()

    def shift_features(self, positions: Array, amounts: Floats) -> None:
        """Lower these features of the model in every row. The node gains any that it lacked."""
        rows, old = self.matrix.stored, self.features
        if not (len(positions) and rows.n_rows):
            return
        self.features = np.union1d(old, positions)
        if isinstance(rows, SparseRows) and len(self.features) > len(old):
            places = self.features.searchsorted(old).astype(index_type(len(self.features)))
            rows, self.w = rows._replace(columns=places[rows.columns]), np.zeros(self.n_features)
        shifted = rows.shifted(self.features.searchsorted(positions), amounts)
        self.set_rows(shifted, self.matrix.constant)

    def turn_to(self, context: NodeContext) -> None:
        """To a problem with another C, on the same rows."""
        if context.problem.tolerates_float32 != self.problem.tolerates_float32:
            self._rows = None
        self.problem, self.team, self.cost = context.problem, context.team, context.problem.cost
        self.w = np.zeros(self.n_features)

    def focus(self, target: int) -> None:
        """Turn to one class against the rest."""
        self.w = np.zeros(self.n_features)

    @property
    def n_samples(self) -> int:
        return self.matrix.stored.n_rows

    @property
    def n_features(self) -> int:
        return len(self.features)

    def describe(self, compact: bool = False) -> Description:
        features = self.features.astype(np.uint32)
        if compact and len(features) and 32 * len(features) > features[-1]:
            (is_held := np.zeros(int(features[-1]) + 1, np.bool_))[self.features] = True
            features = as_marks(is_held)
        return Description(self.n_samples, self.matrix.n_entries, features)

    def profile(self, with_counts: bool, compact: bool = False) -> FeatureProfile:
        weights = weighted(np.ones(self.n_samples), self.weights)
        squares = self.matrix.weighted_squares(weights, self.team)
        counts = self.matrix.entry_counts() if with_counts else np.empty(0)
        sent, scale = as_codes(squares) if compact else (squares, 0.0)
        return FeatureProfile(counts, sent, scale)

    def receive(self, news: Vector) -> Floats:
        if news.scale:
            add_vector(self.w, news, None)
        else:
            self.w[news.positions] = news.values
        return self.w

    def scores(self, w: Floats) -> Floats:
        return self.matrix.times(w, self.team) if w.any() else np.zeros(self.n_samples)

    def sum_over_rows(self, add_up: Callable[..., float], *per_row: Floats) -> float:
        """add_up(loss, *per_row, labels, weights), shared among the threads."""
        arrays = (*per_row, self.labels, self.weights)
        return sum(
            self.team.map(
                lambda span: add_up(self.loss, *(array[span] for array in arrays)),
                self.team.spans(self.n_samples, MIN_ROWS_PER_THREAD),
            )
        )

    def evaluation(self, scores: Floats) -> Evaluation:
        return Evaluation(self.sum_over_rows(sum_losses, scores), _largest(scores))

    def evaluate(self, w: Floats) -> Evaluation:
        if not is_tall(self.matrix):
            return self.evaluation(self.scores(w))

        def of_piece(at: slice, piece: Matrix) -> tuple[float, float]:
            scores = piece.times(w, ALONE) if is_used else np.zeros(piece.stored.n_rows)
            loss_sum = sum_losses(self.loss, scores, self.labels[at], self.weights[at])
            return loss_sum, _largest(scores)

        is_used = w.any()
        sums, largest = np.transpose(map_pieces(of_piece, self.matrix, self.team))
        return Evaluation(float(sums.sum()), float(largest.max()))

    def share_of_v(self, alpha: Floats) -> Floats:
        """C sum_i s_i alpha_i x_i."""
        if not alpha.any():
            return np.zeros(self.n_features)
        v = self.matrix.weighted_sum(weighted(alpha, self.weights), self.team)
        v *= self.cost
        return v

    def contribution(self, alpha: Floats, scaling: Rescale | None = None) -> Contribution:
        if scaling is not None and is_tall(self.matrix):
            return self._contribution_by_pieces(alpha, scaling)
        if scaling is not None:
            alpha = scaled_by_sign(alpha, scaling.positive, scaling.negative)
        v = self.share_of_v(alpha) if scaling is None or scaling.with_v else np.empty(0)
        conjugate_sum = self.sum_over_rows(sum_conjugates, alpha)
        return Contribution(Vector.nonzeros(v), conjugate_sum, *self.signed_sums(alpha))

    def _contribution_by_pieces(self, alpha: Floats, scaling: Rescale) -> Contribution:
        def scaled(at: slice) -> Floats:
            return scaled_by_sign(alpha[at], scaling.positive, scaling.negative)

        def factors_of(at: slice, _: Matrix) -> Floats:
            return weighted(scaled(at), self.weights[at])

        def conjugates_of(at: slice, _: Matrix) -> float:
            return sum_conjugates(self.loss, scaled(at), self.labels[at], self.weights[at])

        v = sum_pieces(factors_of, self.matrix, self.team) if scaling.with_v else np.empty(0)
        v *= self.cost
        conjugate_sum = float(np.sum(map_pieces(conjugates_of, self.matrix, self.team)))
        positive, negative = self.signed_sums(alpha)
        signed = scaling.positive * positive, scaling.negative * negative
        return Contribution(Vector.nonzeros(v), conjugate_sum, *signed)

    def signed_sums(self, alpha: Floats) -> tuple[float, float]:
        """Of the positive alphas and of the negative ones, which only an intercept must balance."""
        return sums_by_sign(alpha, self.weights) if self.problem.has_intercept else (0.0, 0.0)


class RowShard(Shard):
    def __init__(self, context: NodeContext, node: int, data: DataRecord) -> None:
        problem = context.problem
        rows = data.stored
        if isinstance(rows, DenseRows) and not _may_keep_empty_columns(problem):
            is_usable = problem.config.method == "auto" and rows.values.any(axis=0).all()
            rows = rows if is_usable else data.rows
        has_constant = problem.has_intercept and rows.n_rows > 0
        super().__init__(context, node, _matrix_of(rows, data, problem, has_constant))
        self.features = positions_in_model(self.features, data, problem)
        self.loss, self.cost, self.targets = problem.loss, problem.cost, Targets(data, problem)
        self.labels, self.weights = self._labels_for(0), self.targets.weights

    def focus(self, target: int) -> None:
        super().focus(target)
        self.labels = self._labels_for(target)

    def _labels_for(self, target: int) -> Array:
        return (self.targets.signs if self.loss.classifies else self.targets.labels)(target)


class FeatureShard(Shard):
    """Its rows are columns of the data, and its features are the data's rows."""

    def __init__(
        self,
        context: NodeContext,
        node: int,
        columns: SparseRows,
        positions: Array,
        targets: Targets,
    ) -> None:
        super().__init__(context, node, Matrix(columns, context.problem.data.n_samples))
        self.label_shift = 0.0
        self.positions_in_model, self.targets, self.target = positions, targets, 0
        loss = self.problem.penalty.as_loss()
        is_penalised = positions < self.problem.data.n_features
        assert loss is not None
        self.loss, self.cost = loss, 1.0
        self.labels, self.weights = is_penalised.astype(np.float64), np.empty(0)

    def focus(self, target: int) -> None:
        super().focus(target)
        self.target = target


def make_shards(context: NodeContext, data: DataRecord, nodes: range) -> Iterator[Shard]:
    """Divide a process's data among its nodes."""
    problem, config = context.problem, context.problem.config
    if not problem.by_features:
        if len(nodes) == 1:
            yield RowShard(context, nodes[0], data)
            return
        groups = rows_of_parts(data.n_samples, data.qids, len(nodes), config.partition, config.seed)
        for node, chosen in zip(nodes, groups, strict=True):
            yield _at(chosen, RowShard(context, node, data.take(chosen)))
        return

    whole = _matrix_of(data.rows, data, problem, problem.has_intercept and nodes[0] == 0)
    rows, kept = whole.as_sparse().without_empty_columns(whole.width)
    used = np.arange(whole.width) if kept is None else kept
    columns, targets = rows.transposed(len(used), context.team), Targets(data, problem)
    positions = positions_in_model(used, data, problem)
    if len(nodes) == 1:
        yield _at(used, FeatureShard(context, nodes[0], columns, positions, targets))
        return
    groups = rows_of_parts(len(used), None, len(nodes), config.partition, config.seed)
    for node, chosen in zip(nodes, groups, strict=True):
        shard = FeatureShard(context, node, columns.take(chosen), positions[chosen], targets)
        yield _at(used[chosen], shard)


def _largest(scores: Floats) -> float:
    return float(np.maximum(scores.max(initial=0.0), -scores.min(initial=0.0)))


def _may_keep_empty_columns(problem: Problem) -> bool:
    """Among several nodes one would count as their holder, and some methods divide by counts."""
    is_alone = problem.data.shards == 1 and (problem.config.nodes or 1) == 1
    return is_alone and problem.config.method == "auto" and not problem.by_features


def _max_used_share(problem: Problem, rows: SparseRows) -> float:
    """Of the features. A node that uses more of them keeps the empty ones too."""
    is_large = len(rows.columns) >= _MIN_ENTRIES_TO_SPARE_COPY
    is_wide = problem.width > tuning.MAX_DENSE_HESSIAN_WIDTH  # Else they would enlarge a Hessian.
    return 0.5 if (is_large or is_wide) and _may_keep_empty_columns(problem) else 1.0


def _at(places: Array, shard: Shard) -> Shard:
    shard.places = places
    return shard


def _matrix_of(
    rows: SparseRows | DenseRows, data: DataRecord, problem: Problem, has_constant: bool
) -> Matrix:
    return Matrix(rows, data.n_features + has_constant, has_constant * problem.constant_feature)


def positions_in_model(columns: Array, data: DataRecord, problem: Problem) -> Array:
    """A table of the node's own has some of the model's features, in the same order."""
    own, whole = data.table, problem.data.table
    if own and whole and own.width != whole.width:
        positions = Renumbering.between(own, whole).of(columns.clip(max=own.width - 1))
    else:
        positions = columns + column_shift(data.index_base, problem.data.index_base)
    if len(columns) and columns[-1] == data.n_features:
        positions[-1] = problem.data.n_features
    return positions
