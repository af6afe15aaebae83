"""Measuring a model and writing its predictions, where the data are."""

from __future__ import annotations

import asyncio
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

from ps.cluster.wire.files import flags_to_proto
from ps.cluster.wire.models import serialised_model
from ps.cluster.wire.records import notes_in, to_proto
from ps.data.division import Part
from ps.data.notes import Note, messages_of
from ps.engine.memory import bytes_of, scoring_on_worker
from ps.errors import InputError
from ps.io.options import ReadOptions
from ps.model import ModelRecord
from ps.v1 import jobs_pb2
from ps.v1 import tasks_pb2 as pb

from .job import PartPlace, ServerJob
from .workers import JobWorkers

if TYPE_CHECKING:
    from ps.model.scoring import Evaluation, Tally

# The record of warnings belongs to the process, and two jobs may merge at once.
_CATCHING = threading.Lock()
Found = TypeVar("Found")


class Scoring:
    def __init__(
        self, job: ServerJob, workers: JobWorkers, model: ModelRecord, warns: bool = True
    ) -> None:
        self._warn: Callable[[str], None] = job.warn if warns else lambda _: None
        self._job, self._workers, self._model = job, workers, model
        self._sent = serialised_model(model)

    async def of_loaded(self) -> Evaluation:
        return await self._merge(await self._ask(), lambda t: t.evaluation("the workers' rows"))

    async def of_files(
        self, parts: Sequence[Part], options: ReadOptions, paths: Iterable[str]
    ) -> Evaluation:
        reports = await self._ask_of_files(parts, options)
        return await self._merge(reports, lambda tally: tally.evaluation(", ".join(paths)))

    async def score_of_files(
        self, parts: Sequence[Part], options: ReadOptions, source: str, metric: str
    ) -> float | None:
        def score(tally: Tally) -> float | None:
            tally.check_labels(source)
            return tally.score(metric)

        return await self._merge(await self._ask_of_files(parts, options), score)

    async def predict(self, parts: Sequence[Part], options: ReadOptions) -> int:
        """All but `finish`. Returns the count of rows."""
        wanted, flags = self._job.details.predictions, flags_to_proto(options)
        await self._workers.tasks.claim_output(pb.Task(claim_output=self._folder(parts)))
        orders = (pb.PredictPart(part=to_proto(p, pb.Part), predictions=wanted) for p in parts)
        reports = await self._read(parts, [pb.Task(flags=flags, predict_part=o) for o in orders])
        if not (rows := sum(report.predicted_rows for report in reports)):
            raise InputError(f"{', '.join(self._job.details.data.paths)}: there are no rows")
        return rows

    async def finish(self, parts: Sequence[Part]) -> None:
        await self._workers.tasks.ask_any(pb.Task(finish_output=self._folder(parts)))

    def _folder(self, parts: Sequence[Part]) -> pb.OutputFolder:
        return pb.OutputFolder(path=self._job.details.predictions.output, parts=len(parts))

    async def _ask(self) -> list[pb.TaskReport]:
        if any(part.summary.feature_parts for part in self._workers.parts):
            raise InputError("scoring needs whole rows, but the shards hold features")
        self._tell(note for part in self._workers.parts for note in part.summary.notes)
        reports = await self._workers.ask_holders(
            lambda part: pb.Task(score_loaded=pb.ScoreLoaded(key=part.key)),
            self._sent,
        )
        return list(reports.values())

    async def _ask_of_files(
        self, parts: Sequence[Part], options: ReadOptions
    ) -> list[pb.TaskReport]:
        flags = flags_to_proto(options)
        tasks = [pb.Task(flags=flags, score_files=to_proto(part, pb.Part)) for part in parts]
        return await self._read(parts, tasks)

    async def _read(self, parts: Sequence[Part], tasks: list[pb.Task]) -> list[pb.TaskReport]:
        places = [PartPlace(part, None, "waiting") for part in parts]

        def note(number: int, worker: int | None, state: str) -> None:
            places[number] = PartPlace(parts[number], worker, state)

        held, self._job.places = self._job.places, lambda: places
        await self._workers.tasks.make_room(scoring_on_worker(bytes_of(self._model)))
        reports = await self._workers.tasks.share_out(tasks, self._sent, note)
        self._job.places = held
        self._tell(found for report in reports for found in notes_in(report))
        return reports

    def _tell(self, notes: Iterable[Note]) -> None:
        for message in messages_of(notes):
            self._warn(message)

    async def _merge(
        self, reports: Iterable[pb.TaskReport], measure: Callable[[Tally], Found]
    ) -> Found:
        def merge() -> Found:
            from ps.cluster.wire.tallies import merged_tally

            tally = merged_tally(self._model, (report.tally for report in reports))
            with _CATCHING, warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always")
                found = measure(tally)
            for doubt in doubts:
                self._warn(str(doubt.message))
            return found

        return await asyncio.to_thread(merge)


def note_measures(details: jobs_pb2.Job, found: Evaluation) -> None:
    details.scored_rows = found.n_samples
    del details.measures[:], details.calibration[:]
    for name, value in found.measures.items():
        details.measures.add(name=name, value=value, constant=found.constant.get(name))
    for of_bin in found.calibration:
        details.calibration.add(**of_bin)
