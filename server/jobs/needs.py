"""Counting a running job's memory before it is used, and claiming the server's share of it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from ps.base.sizes import size_text
from ps.engine.memory import Training, bytes_of, scoring_on_server, scoring_on_worker
from ps.errors import InputError
from ps.model import ModelRecord
from ps.objective.problem import Problem

from ..workers.membership import Member
from .details import CV
from .job import ServerJob
from .room import Room

_SMALLER_MODEL = "use a smaller model"
_VECTORS_OF_A_LARGE_SHARE = 50


class Needs:
    """Its methods raise `InputError` if the job can never fit, and `CrowdedError` if not now."""

    def __init__(self, job: ServerJob, room: Room, start_bytes: int) -> None:
        self._job, self._room, self._start_bytes, self._claimed = job, room, start_bytes, 0

    def of_training(
        self, problem: Problem, parts: int, fits_workers: Callable[[Training], bool]
    ) -> Training:
        """Call it whenever the workers have changed. The first call decides if the job is lean."""
        job = self._job
        if not self._claimed:
            full, lean = (self._training(problem, parts, is_lean) for is_lean in (False, True))
            spares_workers = lean.in_pool([]) != full.in_pool([])
            is_lean = not self.fits_server(full) or (spares_workers and not fits_workers(full))
            job.record = replace(job.record, config=replace(job.config, is_lean=is_lean))
        training = self._training(problem, parts, job.config.is_lean)
        remedy = "" if self.fits_server(training) else self._remedy(training)
        self._claim(training.on_server(), remedy)
        return training

    def fits_server(self, training: Training) -> bool:
        return self._room.could_hold(self._job.stay, training.on_server())

    def of_scoring(self, model: ModelRecord, parts: int, members: Collection[Member]) -> None:
        """Each ranked worker may be sent the model. A pool does without those that lack room."""
        most = max((member.memory_budget for member in members), default=0)
        largest = [member for member in members if member.memory_budget == most]
        self.check_workers(
            dict.fromkeys(largest, scoring_on_worker(bytes_of(model))), _SMALLER_MODEL
        )
        self._claim(bytes_of(model) + scoring_on_server(model, parts), _SMALLER_MODEL)

    def check_workers(self, needs: Mapping[Member, int], remedy: str) -> None:
        """A ranked worker need not tell its room."""
        self._job.details.worker_bytes = max(needs.values(), default=0)
        for member, need in needs.items():
            if need > (room := member.memory_budget or member.room or need):
                cause = f"the job needs {size_text(need)} of the memory of worker {member.rank}"
                have = f"which has {size_text(room)}" + " beside its shard" * bool(member.room)
                raise InputError(f"{cause}, {have}; {remedy}, or give the workers more memory")

    def _training(self, problem: Problem, parts: int, is_lean: bool) -> Training:
        job, asked = self._job, self._job.details.cross_validation
        problem = replace(problem, config=replace(problem.config, is_lean=is_lean))
        is_searching = job.details.kind == CV and job.config.C is None
        validated = len(job.record.validation_parts)
        scored = max((validated or parts) * is_searching, len(job.record.test_parts))
        finds_span = is_searching and not asked.values
        return Training(problem, asked.folds, finds_span, scored, self._start_bytes)

    def _remedy(self, training: Training) -> str:
        """One that keeps the model, if that would do."""
        if training.start_bytes and self.fits_server(replace(training, start_bytes=0)):
            size = size_text(training.start_bytes)
            return f"the model to start from takes {size}, so drop --warm-start"
        if self._job.record.parts:  # Only a pool can do with fewer of its workers.
            problem = replace(training.problem, config=replace(self._job.config, nodes=1))
            if self.fits_server(replace(training, problem=problem).on(1)):
                return "each node costs it some, so give a lower --nodes"
        return remedy_for(training)

    def _claim(self, need: int, remedy: str) -> None:
        if need > self._claimed:
            self._job.details.server_bytes = need
            self._room.claim(self._job.stay, need, remedy)
            self._claimed = need


def remedy_for(training: Training) -> str:
    problem = training.problem
    table, rows = problem.data.table, problem.turns * problem.stacked_classes
    shape = f"{rows:,} classes of " * (rows > 1) + f"{problem.data.n_features:,} features"
    fewer = "lower --hash-bits" if table and table.hash_bits else "use fewer features"
    fewer += " or classes" * (rows > 1 and not (table and table.hash_bits))
    return f"its model of {shape} takes {size_text(training.model_bytes)}, so {fewer}"


def remedy_on_ranks(training: Training, need: int) -> str:
    """Unless the model is a large share of a worker's `need`, that follows the rows."""
    if _VECTORS_OF_A_LARGE_SHARE * training.model_bytes >= need:
        return remedy_for(training)
    config = training.problem.config
    flags = [name for name in ("scale", "normalize") if getattr(config, name)]
    return "divide the rows among more workers" + "".join(f", or drop --{name}" for name in flags)
