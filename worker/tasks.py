"""A worker's tasks beside training: listing, loading, scoring and predicting."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from ps.base.sizes import size_text
from ps.cluster.serving.assignment import Send
from ps.cluster.wire.bins import edges_from_proto, sketches_to_proto
from ps.cluster.wire.files import files_in, flags_from_proto, part_from_proto
from ps.cluster.wire.handshake import task_report_frames
from ps.cluster.wire.models import model_from_proto
from ps.cluster.wire.records import config_from_proto, fold_in, to_proto
from ps.cluster.wire.tallies import tally_to_proto
from ps.data.concatenation import Parts
from ps.data.folds import Fold, count_groups
from ps.data.notes import Notes, for_sending
from ps.data.record import DataRecord
from ps.engine.memory import ExtraMemory, scoring_on_worker
from ps.engine.supervision.capabilities import READS_CELLS
from ps.engine.supervision.connections import OWN
from ps.errors import CocoaError, CrowdedError, InputError, ProtocolError, text_to_send
from ps.io.options import ReadOptions
from ps.model import ModelRecord
from ps.model.scoring import Tally
from ps.selection.span import span_from_sample
from ps.v1 import common_pb2
from ps.v1 import tasks_pb2 as pb

from .data_root import DataRoot
from .output_root import OutputRoot
from .own_shard import OwnShard
from .part_cache import Claim, LentParts, NoRoomError, PartCache
from .scoring import predict_part, rows_at_once, tally_part

_log = logging.getLogger(__name__)
_ON_ROWS = frozenset({"count_groups", "describe_folds", "find_span", "score_loaded"})
_ON_FILES = frozenset({"list_files", "check_files", "score_files", "look", "sketch_part"})
_ON_SHARD = frozenset({"sketch_shard", "rebin_shard"})
_ON_OUTPUT = frozenset({"claim_output", "predict_part", "finish_output"})


@dataclass
class _JobState:
    thread: ThreadPoolExecutor
    claim: Claim = field(default_factory=Claim)
    model: ModelRecord | None = None
    is_dropped: bool = False

    def check(self) -> None:
        if self.is_dropped:
            raise CancelledError


class TaskRunner:
    """No method blocks: each job's tasks run in order, on a thread of their own."""

    def __init__(
        self,
        data_root: DataRoot | None,
        output_root: OutputRoot | None,
        held: OwnShard | PartCache,
        threads: int,
    ) -> None:
        """`held` is a ranked worker's shard, or a pool worker's cache."""
        self._data_root, self._output_root = data_root, output_root
        self._held, self._threads, self._jobs = held, threads, dict[str, _JobState]()
        self.kinds = _ON_ROWS.union(
            _ON_FILES | {READS_CELLS} if data_root else (),
            _ON_OUTPUT if data_root and output_root else (),
            ["load_part"] if isinstance(held, PartCache) else _ON_SHARD if held.binned else (),
        )

    @property
    def cached(self) -> Collection[str]:
        return self._held.keys if isinstance(self._held, PartCache) else ()

    def parts_of(self, job_id: str) -> Parts:
        return self._parts_in(self._jobs[job_id].claim if job_id in self._jobs else Claim())

    def take(self, task: pb.Task, send: Send) -> None:
        if (state := self._jobs.get(task.job_id)) is None:
            state = self._jobs[task.job_id] = _JobState(ThreadPoolExecutor(1, "cocoa-task"))
        state.thread.submit(self._answer, task, state, send)

    def drop(self, job_id: str | None = None) -> None:
        """Those of one job, or of all, with their claims."""
        for own_id in [own_id for own_id in self._jobs if job_id in (None, own_id)]:
            state = self._jobs.pop(own_id)
            state.is_dropped = True
            state.thread.shutdown(wait=False, cancel_futures=True)
            if isinstance(self._held, PartCache):
                self._held.release(state.claim)

    def _parts_in(self, claim: Claim) -> Parts:
        if not isinstance(self._held, PartCache):
            return {OWN: self._held.data}
        return LentParts(self._held, claim)

    def _answer(self, task: pb.Task, state: _JobState, send: Send) -> None:
        report = pb.TaskReport(job_id=task.job_id, serial=task.serial)
        try:
            state.check()
            self._carry_out(task, state, report)
            send(task_report_frames(report))
        except Exception as error:  # The job fails, and the worker stays for the next.
            if state.is_dropped:
                return
            report = pb.TaskReport(job_id=task.job_id, serial=task.serial)
            report.error, report.bad_input = text_to_send(error), isinstance(error, InputError)
            report.reason = error.reason if isinstance(error, CocoaError) else ""
            if not task.HasField("look"):  # That comes every few seconds while it fails.
                _log.warning("job %s: %s", task.job_id, error, exc_info=not report.reason)
            send(task_report_frames(report))

    def _make_room_for_model(self, task: pb.Task, claim: Claim) -> None:
        if not isinstance(cache := self._held, PartCache):
            return
        sent = task.model
        need = task.model_bytes or scoring_on_worker(8 * (sent.coef.length + sent.scale.length))
        claim.model_bytes = max(claim.model_bytes, need)
        try:
            cache.make_room(claim)
        except NoRoomError as error:
            cause = f"scoring with this model needs {size_text(need)} of a worker's memory"
            if error.held_by_others and need <= cache.budget:
                raise CrowdedError(cause) from None
            budget = f"there is no room in a budget of {size_text(cache.budget)}"
            raise InputError(f"{cause}, and {budget}; raise the workers' --memory") from None

    def _carry_out(self, task: pb.Task, state: _JobState, report: pb.TaskReport) -> None:
        if (kind := task.WhichOneof("kind")) not in self.kinds:
            raise ProtocolError(f"this worker did not offer the task {kind}")
        if task.HasField("model") or task.model_bytes:
            self._make_room_for_model(task, state.claim)
        if task.HasField("model"):
            state.model = None  # The old one goes before the new one comes.
            state.model = model_from_proto(task.model)
        if kind in _ON_ROWS:
            self._on_rows(task, state, report)
        elif kind in _ON_SHARD:
            self._on_shard(task, state, report)
        elif kind in _ON_OUTPUT:
            self._on_output(task, state, report)
        else:
            self._on_files(task, state, report)

    def _on_rows(self, task: pb.Task, state: _JobState, report: pb.TaskReport) -> None:
        parts = self._parts_in(state.claim)
        match task.WhichOneof("kind"):
            case "count_groups":
                part = parts[task.count_groups.key]
                counts, groups = count_groups(part, list(task.count_groups.classes))
                rows = counts.ravel()[cells := np.flatnonzero(counts)]
                report.groups.CopyFrom(pb.GroupCounts(cells=cells, rows=rows, groups=groups))
            case "describe_folds":
                part, first = parts[task.describe_folds.key], fold_in(task.describe_folds)
                assert first is not None
                for index in range(first.count):
                    rest = part.changed(weights=replace(first, index=index).weights(part))
                    summary = replace(rest.summary(), table=None)
                    if entry := state.claim.parts.get(task.describe_folds.key):
                        base, width = entry.summary.index_base, entry.summary.n_features
                        summary = replace(summary, index_base=base, n_features=width)
                    report.folds.summaries.append(to_proto(summary, common_pb2.DataSummary))
            case "find_span":
                asked = task.find_span
                config = config_from_proto(asked.config)
                if span := span_from_sample(parts[asked.key], config, asked.n_samples):
                    report.span.CopyFrom(to_proto(span, pb.Span))
            case "score_loaded":
                part, fold = parts[task.score_loaded.key], fold_in(task.score_loaded)
                report.tally.CopyFrom(tally_to_proto(_tally_of_loaded(part, fold, state)))
                if fold and not fold.is_stratified:  # Choosing C needs no regression's labels.
                    report.tally.ClearField("label_totals")

    def _on_shard(self, task: pb.Task, state: _JobState, report: pb.TaskReport) -> None:
        assert isinstance(self._held, OwnShard)
        if task.HasField("sketch_shard"):
            report.sketches.CopyFrom(sketches_to_proto(self._held.sketches))
        else:
            data = self._held.rebinned(edges_from_proto(task.rebin_shard), state.check)
            report.loaded.summary.CopyFrom(
                to_proto(data.summary_for_server(), common_pb2.DataSummary)
            )

    def _on_files(self, task: pb.Task, state: _JobState, report: pb.TaskReport) -> None:
        root, options = self._data_root, flags_from_proto(task.flags)
        assert root is not None
        match task.WhichOneof("kind"):
            case "list_files":
                files = root.list(list(task.list_files.paths), options)
                report.listing.files.extend(to_proto(file, pb.SourceFile) for file in files)
            case "check_files":
                root.check(files_in(task.check_files))
            case "look":
                root.look(files_in(task.look))
                if task.look.output and self._output_root:
                    self._output_root.look(task.look.output, task.job_id)
            case "sketch_part":
                found = root.sketch(
                    part_from_proto(task.sketch_part), options, self._threads, state.check
                )
                report.sketches.CopyFrom(sketches_to_proto(found))
            case "load_part":
                options = replace(options, edges=edges_from_proto(task.load_part.edges))
                self._load(task.load_part, options, state, report)
            case "score_files":
                assert state.model is not None
                part = part_from_proto(task.score_files)
                tally, notes = tally_part(root, part, options, state.model, state.check)
                _add_notes(report, notes)
                report.tally.CopyFrom(tally_to_proto(tally))

    def _on_output(self, task: pb.Task, state: _JobState, report: pb.TaskReport) -> None:
        root, output = self._data_root, self._output_root
        assert root is not None
        assert output is not None
        match task.WhichOneof("kind"):
            case "claim_output":
                output.claim(task.claim_output.path, task.job_id)
            case "finish_output":
                output.finish(task.finish_output.path, task.job_id, task.finish_output.parts)
            case "predict_part":
                assert state.model is not None
                part, how = part_from_proto(task.predict_part.part), task.predict_part.predictions
                source = root, output, part, flags_from_proto(task.flags), state.model
                report.predicted_rows, notes = predict_part(
                    *source, task.job_id, how.output, how.id_column, how.probability, state.check
                )
                _add_notes(report, notes)

    def _load(
        self,
        order: pb.LoadPart,
        options: ReadOptions,
        state: _JobState,
        report: pb.TaskReport,
    ) -> None:
        root, cache, loaded = self._data_root, self._held, report.loaded
        part = part_from_proto(order.part)
        assert root is not None
        assert isinstance(cache, PartCache)

        def read(make_room: Callable[[int], None]) -> DataRecord:
            def on_bytes(held: int) -> None:
                state.check()
                make_room(held)

            data = root.load(part, options, self._threads, on_bytes, order.in_order)
            _log.info("read %s rows from %s", f"{data.n_samples:,}", part.name)
            return data

        claim, identity = state.claim, root.identity(part.files)
        claim.extra = ExtraMemory(
            0, order.extra_row_bytes, order.extra_entry_bytes, order.extra_feature_bytes
        )
        claim.model_bytes, claim.expected_bytes = order.model_bytes, order.expected_bytes
        try:
            entry = cache.load(claim, order.key, identity, set(order.keep), read)
        except NoRoomError as error:
            loaded.memory_bytes, loaded.others_bytes = error.need, error.held_by_others
        else:
            loaded.summary.CopyFrom(to_proto(entry.summary, common_pb2.DataSummary))
            loaded.fingerprint = entry.fingerprint
            loaded.memory_bytes = entry.need_with(claim.extra)
            loaded.others_bytes = cache.held_by_others(claim)
        loaded.cached.extend(cache.keys)


def _tally_of_loaded(part: DataRecord, fold: Fold | None, state: _JobState) -> Tally:
    assert state.model is not None
    if fold is None:
        _check_label_column(state.model, part)
    tally = Tally(state.model)
    rows = np.flatnonzero(fold.is_held_out(part)) if fold else np.arange(part.n_samples)
    step = rows_at_once(state.model)
    for start in range(0, len(rows), step):
        state.check()
        batch = part.take(rows[start : start + step])
        tally.add(batch, state.model.scores(batch))
    return tally


def _check_label_column(model: ModelRecord, part: DataRecord) -> None:
    """A shard was read with its worker's flags, which need not be those of the model."""
    wanted, own = model.table, part.table
    if wanted and own and wanted.label != own.label and wanted.label in own.columns:
        cause = f"the model predicts the column {wanted.label!r}"
        raise InputError(f"{cause}, but the workers' rows were read with --label {own.label}")


def _add_notes(report: pb.TaskReport, notes: Notes) -> None:
    report.notes.extend(to_proto(note, common_pb2.Note) for note in for_sending(notes))
