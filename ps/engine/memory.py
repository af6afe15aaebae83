"""The most memory that a job needs, on its server and on a worker, from summaries alone.

Each method declares its `Vectors`. The counts cover the messages in flight, a checkpoint that is
being written, and a change of workers, which is when a job holds most. Nothing here allocates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .. import tuning
from ..base.arrays import index_type
from ..data.schema import Schema
from ..data.summary import DataSummary
from ..methods.auto.plan import most_vectors
from ..methods.core.dominant import MAX_DOMINANT, may_be_dominated
from ..methods.softmax.forms import most_entries
from ..model import ModelRecord
from ..model.calibration import COLUMNS, MOST_CELLS
from ..model.sketches import graded_size, sketch_size
from ..objective.algorithms import Vectors
from ..objective.problem import Problem
from .alphas import keeps_idle_alphas

SERVERS_OWN_BYTES, WORKERS_OWN_BYTES = 300_000_000, 450_000_000
"""Without a job: the interpreter, the kernels, and gRPC's buffers."""

_FLOAT = 8
# A pool's worker has this much for each job outside its budget, so a small one loads nothing twice.
_UNCOUNTED_BYTES = 2**21
# For alpha, scores and the like, with five folds.
_BYTES_PER_ROW, _USUAL_ALPHAS = 96, Vectors().alphas + 5
# For each entry. Scaling works on several float64 arrays that are as long as all the entries.
_BYTES_TO_SCALE, _BYTES_TO_COPY = 48, 12
# Python's objects.
_BYTES_PER_NODE_ON_SERVER, _BYTES_PER_NODE_ON_WORKER, _BYTES_PER_JOB = 4000, 10_000, 50_000
# A name or a bucket is in the problem, in the model, and in a message or a checkpoint.
_BYTES_PER_NAME, _BYTES_PER_BUCKET, _COPIES_OF_NAMES = 80, 8, 4
# A model that a worker is sent is held as bytes and as a message, until it is an array.
_COPIES_TO_RECEIVE = 5
# Of one class against the rest: the first, the best, the one in a checkpoint, and those that carry
# them over a change of workers. A lean job carries over no weights but the best.
_COPIES_OF_CLASSES, _COPIES_OF_CLASSES_IF_LEAN = 8, 6
# It is read from the state folder, and then cut to the job's classes.
_COPIES_OF_START = 2
# A penalty for each feature, --scale, and finding the values of C, in vectors.
_FOR_FACTORS, _TO_SCALE, _FOR_SPAN = 3, 2, 20
# For each row of weights: the prior, its copy on the job's features, and the penalty.
_FOR_PRIOR = 17
# The precisions, and the model that they are of while a checkpoint is written.
_FOR_PRECISION = 2
# Of a dense Hessian, and of the blocks of one. Each node sends a triangle, perhaps with indices.
_COPIES_OF_HESSIAN, _COPIES_OF_BLOCKS, _SENT_SHARE = 7, 5, 0.75


class ExtraMemory(NamedTuple):
    """What a job needs on a worker, beyond `usual_bytes` for each of its parts."""

    job_bytes: int = 0
    row_bytes: int = 0
    entry_bytes: int = 0
    feature_bytes: int = 0
    """For each feature that a part uses."""

    def for_part(self, part: DataSummary) -> int:
        for_entries = self.entry_bytes * part.n_nonzeros + self.feature_bytes * part.most_used
        return self.row_bytes * part.n_samples + for_entries

    def for_parts(self, parts: Sequence[DataSummary]) -> int:
        return self.job_bytes + sum(map(self.for_part, parts))


class Storage(NamedTuple):
    """What spares a ranked worker copies of its shard. See its `Hello`."""

    is_mapped: bool = False
    is_centred: bool = False
    is_float32: bool = False
    is_tall: bool = False


def left_for_jobs(limit: float, own: int) -> float:
    """However low the limit, small jobs run."""
    return max(limit - own, limit / 4)


def usual_bytes(stored: int, rows: int = 0, centred: int = 0) -> int:
    """For a part of a pool, whose rows take `stored` bytes, and `centred` if they need centring.

    It has room for one copy: of the part while it is joined, or of the columns for a node.
    """
    return stored + max(stored, centred) + _BYTES_PER_ROW * rows


def bytes_of(model: ModelRecord | None) -> int:
    if model is None:
        return 0
    return sum(array.nbytes for array in model.arrays().values()) + _names(model.table)


def scoring_on_server(model: ModelRecord, parts: int) -> int:
    """Beside the model itself."""
    classes = 0 if model.classes is None else len(model.classes)
    return _tallies(classes, parts) + _COPIES_OF_NAMES * _names(model.table)


def scoring_on_worker(model_bytes: int) -> int:
    return max(_COPIES_TO_RECEIVE * model_bytes - _UNCOUNTED_BYTES, 0)


@dataclass(frozen=True)
class Training:
    problem: Problem
    folds: int = 0
    finds_span: bool = False
    """The workers are asked for the values of C."""
    scored_parts: int = 0
    """The most that are scored together, for a fold or a test."""
    start_bytes: int = 0
    """Of the model that a warm start follows, which may be of any other shape."""

    @property
    def model_bytes(self) -> int:
        problem = self.problem
        rows = problem.turns * problem.stacked_classes + problem.config.scale
        return _FLOAT * rows * problem.width

    def on(self, workers: int) -> Training:
        data = replace(self.problem.data, shards=workers)
        return (
            self
            if self.problem.by_features
            else replace(self, problem=replace(self.problem, data=data))
        )

    def on_server(self) -> int:
        problem, config, vectors = self.problem, self.problem.config, self._vectors
        length, used = self._lengths(problem.data.most_used)
        held = min(self._nodes * used, self._held_by_all())
        whole = vectors.whole + _FOR_FACTORS * bool(config.penalty_flags)
        floats: float = whole * length + vectors.used * used + vectors.held * held
        floats *= problem.stacked_classes
        floats += _TO_SCALE * config.scale * problem.width
        if problem.by_features:  # The weights are then no vectors of the method's.
            floats += Vectors().whole * problem.width
        if problem.turns > 1:
            copies = _COPIES_OF_CLASSES_IF_LEAN if config.is_lean else _COPIES_OF_CLASSES
            floats += copies * problem.turns * problem.width
        if problem.turns > 1 and problem.keeps_precision:  # Else the method's vectors make room.
            floats += _FOR_PRECISION * problem.turns * problem.width
        floats += _FOR_PRIOR * config.has_prior * self.model_bytes / _FLOAT
        dense, blocks = self._hessians()
        floats += max(_COPIES_OF_HESSIAN * dense, _COPIES_OF_BLOCKS * blocks)
        floats += _SENT_SHARE * max(dense, blocks) * held / max(min(used, length), 1)
        starts = min(self.folds, 1) if config.is_lean else self.folds
        others = _tallies(len(problem.classes or ()), self.scored_parts)
        others += _BYTES_PER_NODE_ON_SERVER * self._nodes + self._names
        others += _COPIES_OF_START * self.start_bytes
        if problem.data.table and problem.data.table.buckets:  # Each part's summary has its own.
            others += 4 * problem.data.most_used
        return int(_FLOAT * floats) + starts * self.model_bytes + others

    def in_pool(self, parts: Sequence[DataSummary]) -> ExtraMemory:
        """It holds for a worker with any of the parts, and is least for one with these."""
        is_sent_models = bool(self.scored_parts) or not self.problem.config.is_lean
        # A copy with the intercept's column has values, even if the rows have none.
        for_values = _FLOAT * self._stores_intercept
        bounds = [
            bound._replace(
                job_bytes=max(bound.job_bytes - _UNCOUNTED_BYTES, 0),
                entry_bytes=bound.entry_bytes + for_values,
            )
            for bound in self._on_worker(self.problem.config.nodes or 1, is_sent_models)
        ]
        return min(bounds, key=lambda bound: bound.for_parts(parts))

    def on_ranked_worker(self, shard: DataSummary, storage: Storage) -> int:
        """Beside the shard. Plain copies of one that is mapped are mapped too."""
        nodes = -(-self._nodes // self.problem.data.shards)
        extra = min(b.for_parts([shard]) for b in self._on_worker(nodes, bool(self.scored_parts)))
        per_entry = -_BYTES_TO_COPY * self._is_copied
        if not storage.is_mapped:
            per_entry = self._copies_of_entry(storage)
        return extra + usual_bytes(0, shard.n_samples) + per_entry * shard.n_nonzeros

    def _copies_of_entry(self, storage: Storage) -> int:
        """In bytes, beyond those that `_on_worker` counts."""
        problem, config = self.problem, self.problem.config
        is_auto, column = config.method == "auto", index_type(problem.width).itemsize
        # The columns are renumbered and, if there are many, laid out again for the cache.
        renumbered = column * (2 if is_auto and column > 2 else 1)
        if config.scale or config.normalize:  # No later copy needs more than that did.
            return renumbered
        is_moved = problem.has_intercept and is_auto and not storage.is_centred
        is_widened = not problem.tolerates_float32 and (is_moved or not storage.is_float32)
        # Dual rounds may leave out the features that no other node has.
        is_reduced = is_auto and not storage.is_tall
        stores_intercept = self._stores_intercept or (is_reduced and problem.has_intercept)
        copies = is_moved + is_reduced + stores_intercept
        return renumbered + _BYTES_TO_COPY * copies + _FLOAT * is_widened

    @property
    def _stores_intercept(self) -> bool:
        problem = self.problem
        is_plain = problem.config.method == "auto" and not problem.penalty.l1_weight
        return problem.has_intercept and not is_plain

    @property
    def _vectors(self) -> Vectors:
        return most_vectors(self.problem)

    @property
    def _nodes(self) -> int:
        return max(self.problem.config.nodes or 0, self.problem.data.shards)

    @property
    def _names(self) -> int:
        return _COPIES_OF_NAMES * _names(self.problem.data.table)

    @property
    def _is_copied(self) -> bool:
        problem = self.problem
        return problem.by_features or problem.has_working_set or self._nodes > problem.data.shards

    def _lengths(self, used: int) -> tuple[int, int]:
        """Of a method's vectors, and of their entries that rows with so many features touch."""
        problem = self.problem
        if problem.by_features:
            return problem.data.n_samples, problem.data.n_samples
        # A lone node keeps the empty features too, if they are the fewer.
        return problem.width, min(problem.width, used * (2 if self._nodes == 1 else 1) + 1)

    def _held_by_all(self) -> int:
        """The nodes' features, added up."""
        data = self.problem.data
        if self._nodes == 1:
            return self._lengths(data.most_used)[1]
        in_shards = data.n_nonzeros if self.problem.by_features else data.most_used
        held = min(data.n_nonzeros, in_shards * -(-self._nodes // data.shards))
        return held + (data.n_samples if self.problem.by_features else self._nodes)

    def _hessians(self) -> tuple[int, int]:
        """The entries of the largest dense one, and of the largest set of blocks."""
        problem = self.problem
        if problem.by_features:
            return 0, 0
        pinned = 0 if problem.has_many_unpenalised else problem.count_unpenalised
        if problem.config.method != "auto":
            return pinned**2, 0
        if problem.stacked_classes > 1:
            dense, blocks = most_entries(problem)
            return max(dense, pinned**2), blocks
        if problem.width <= tuning.MAX_DENSE_HESSIAN_WIDTH:
            return problem.width**2, 0
        return (pinned + MAX_DOMINANT * may_be_dominated(problem)) ** 2, 0

    def _on_worker(self, nodes: int, is_sent_models: bool) -> list[ExtraMemory]:
        """Each is a bound. A node has no more features than the model, its parts or its entries."""
        problem, config, vectors = self.problem, self.problem.config, self._vectors
        alphas = vectors.alphas * problem.stacked_classes + self.folds
        alphas *= problem.turns if keeps_idle_alphas(problem) else 1
        # A node lists all the features, until it knows which it uses.
        floats = (1.25 + alphas * problem.by_features) * problem.width
        if self.finds_span:  # It leaves out the empty features, if they are the more.
            sampled = min(problem.data.most_used, tuning.ENTRIES_FOR_SPAN)
            floats += _FOR_SPAN * min(problem.width, 2 * sampled)
        floats += _COPIES_OF_HESSIAN * max(self._hessians())
        fixed = (
            int(_FLOAT * floats) + _BYTES_PER_NODE_ON_WORKER * nodes + _BYTES_PER_JOB + self._names
        )
        fixed += _COPIES_TO_RECEIVE * self.model_bytes * is_sent_models
        per_row = 0 if problem.by_features else _FLOAT * max(alphas - _USUAL_ALPHAS, 0)
        per_entry = _BYTES_TO_SCALE * (config.scale or config.normalize)
        per_entry += _BYTES_TO_COPY * self._is_copied
        held = _FLOAT * vectors.node * problem.stacked_classes
        if problem.by_features:  # A feature is then what a row is otherwise.
            fixed += held * nodes * problem.data.n_samples
            return [ExtraMemory(fixed, 0, per_entry, _BYTES_PER_ROW)]
        fixed, twice = fixed + held * nodes, 2 if self._nodes == 1 else 1
        return [
            ExtraMemory(fixed + held * nodes * problem.width, per_row, per_entry),
            ExtraMemory(fixed, per_row, per_entry, held * nodes * twice),
            ExtraMemory(fixed, per_row, per_entry + held * twice),
        ]


def _names(table: Schema | None) -> int:
    if table is None:
        return 0
    return _BYTES_PER_NAME * table.named_width + _BYTES_PER_BUCKET * len(table.buckets or ())


def _tallies(classes: int, parts: int) -> int:
    """Each has three sketches for each curve, and a calibration, as a message and as arrays."""
    curves = classes if classes > 2 else 1
    numbers = 2 * curves * (sketch_size(curves) + graded_size(curves)) + len(COLUMNS) * MOST_CELLS
    return parts * 2 * _FLOAT * numbers
