"""Choosing C for the loaded rows. A fit leaves a fold out by giving its rows no weight."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ps.cluster.wire.models import serialised_model
from ps.cluster.wire.records import from_proto, summary_from_proto, to_proto
from ps.data.folds import BUCKETS, Counts, Fold, checksum_of, deal
from ps.data.labels import label_text
from ps.data.summary import DataSummary, combine
from ps.engine.supervision.connections import HeldPart
from ps.engine.supervision.supervisor import HeldOut
from ps.errors import InputError, ServerError
from ps.io.options import ReadOptions
from ps.model import Model, ModelRecord, model_record
from ps.model.blank import blank_model
from ps.objective.config import JobConfig
from ps.objective.problem import Problem
from ps.result import Result
from ps.selection.search import GREATEST_COST, LEAST_COST, CostSearch, Span, Trial
from ps.v1 import common_pb2, jobs_pb2
from ps.v1 import tasks_pb2 as pb

from .job import ServerJob
from .scoring import Scoring
from .workers import JobWorkers

_log = logging.getLogger(__name__)
_SAMPLED_PARTS = 4


class Search(CostSearch):
    def __init__(self, job: ServerJob, workers: JobWorkers, options: ReadOptions) -> None:
        """Once the parts are loaded. The `options` are for any validation rows."""
        self._job, self._workers, self._options = job, workers, options
        self._asked, self._parts = job.details.cross_validation, workers.parts
        data = combine([part.summary for part in self._parts])
        if data.feature_parts:
            raise InputError("cross-validation needs whole rows, but the shards hold features")
        problem = Problem(job.config, replace(data, shards=1))
        super().__init__(problem, self._asked.folds, self._asked.metric)

    async def best_cost(self) -> float:
        """A job that resumes does not repeat the values that it has tried on the same folds."""
        details, given = self._job.details, list(self._asked.values)
        fitters = await (self._validator() if self._job.record.validation_parts else self._folds())
        span = None if given else await self._span()
        tried = [from_proto(trial, Trial) for trial in details.trials]
        await self.try_costs(fitters, given, span, self._note, tried)
        details.may_miss_best = self.may_miss_best
        return self.best.C

    async def _folds(self) -> list[_Fitter]:
        details, folds = self._job.details, await self._deal()
        if details.folds_checksum != (checksum := checksum_of(folds)):
            details.folds_checksum = checksum
            del details.trials[:]
        return [
            _Fitter(self._workers, own, self.problem.config, partial(self._score_fold, own.fold))
            for own in await self._describe(folds)
        ]

    async def _score_fold(self, fold: Fold, model: ModelRecord) -> float | None:
        from ps.cluster.wire.tallies import merged_tally

        reports = await self._workers.ask_holders(
            lambda part: pb.Task(score_loaded=pb.ScoreLoaded(key=part.key, fold=_sent(fold, part))),
            serialised_model(model),
        )
        tallies = [report.tally for report in reports.values()]
        return await asyncio.to_thread(lambda: merged_tally(model, tallies).score(self.metric))

    async def _validator(self) -> list[_Fitter]:
        """The rows are read anew for each C, so they need not fit in memory."""
        job, source = self._job, ", ".join(self._job.details.data.validation_paths)

        async def score(model: ModelRecord) -> float | None:
            scoring, parts = Scoring(job, self._workers, model), job.record.validation_parts
            return await scoring.score_of_files(parts, self._options, source, self.metric)

        self.check_validation(await score(blank_model(self.problem)), source)
        return [_Fitter(self._workers, None, self.problem.config, score)]

    def _note(self, trial: Trial) -> None:
        job = self._job
        job.details.trials.append(to_proto(trial, jobs_pb2.Trial))
        job.details.trials.sort(key=lambda other: other.c)
        job.notes.append(f"C {trial.C:g}  {self.metric} {trial.mean:.6g}")
        _log.info("job %s: %s", job.id, job.notes[-1])

    async def _deal(self) -> list[Fold]:
        seed, classes = self.problem.config.seed, self.problem.classes
        names = list(map(label_text, classes or ()))
        reports = await self._workers.ask_holders(
            lambda part: pb.Task(count_groups=pb.CountGroups(key=part.key, classes=names))
        )

        def counts_of(part: HeldPart) -> tuple[int, Counts]:
            groups = reports[part.number].groups
            cells, rows = list(groups.cells), list(groups.rows)
            counts = np.zeros(BUCKETS * max(len(names), 1), np.int64)
            size = (len(groups.groups) or BUCKETS) * max(len(names), 1)
            is_outside = not max(cells, default=0) < size <= len(counts)
            if is_outside or len(cells) != len(rows) or sum(rows) > part.summary.n_samples:
                raise ServerError(f"a worker misdescribed the groups of part {part.number}")
            counts[cells] = rows
            return part.number, Counts(counts.reshape(BUCKETS, -1), tuple(groups.groups))

        counts, folds = map(counts_of, self._parts), self._asked.folds
        return deal(counts, folds, seed, classes, self._job.warn, self.group_column)

    async def _describe(self, folds: Sequence[Fold]) -> list[HeldOut]:
        reports = await self._workers.ask_holders(
            lambda part: pb.Task(
                describe_folds=pb.DescribeFolds(key=part.key, fold=_sent(folds[0], part))
            )
        )
        summaries: list[dict[int, DataSummary]] = [{} for _ in folds]
        for part in self._parts:
            told = list(map(summary_from_proto, reports[part.number].folds.summaries))
            if len(told) != len(folds) or any(summary.fault() for summary in told):
                raise ServerError(f"a worker misdescribed the folds of part {part.number}")
            for of_fold, summary in zip(summaries, told, strict=True):
                of_fold[part.number] = replace(summary, table=part.summary.table)
        return list(map(HeldOut, folds, summaries))

    async def _span(self) -> Span | None:
        """From the largest few parts. If none shows a pull, as when each has one class, a guess."""
        data, config = self.problem.data, to_proto(self.problem.config, common_pb2.JobConfig)
        largest = sorted(self._parts, key=lambda part: -part.summary.n_samples)[:_SAMPLED_PARTS]
        reports = await self._workers.ask_holders(
            lambda part: pb.Task(
                find_span=pb.FindSpan(key=part.key, config=config, n_samples=data.n_samples)
            ),
            only=[part.number for part in largest],
        )
        spans = [from_proto(r.span, Span) for r in reports.values() if r.HasField("span")]
        spans = [
            s for s in spans if all(LEAST_COST <= C <= GREATEST_COST for C in vars(s).values())
        ]
        if spans:
            return Span.around(spans)
        if not (squares := self.problem.mean_squared_norm * self.problem.mean_weight):
            return None
        weak = data.n_nonzeros / data.n_samples / squares
        return Span(1 / (squares * data.n_samples), weak / data.n_samples, weak)


class _Fitter:
    def __init__(
        self,
        workers: JobWorkers,
        held_out: HeldOut | None,
        config: JobConfig,
        score_of: Callable[[ModelRecord], Awaitable[float | None]],
    ) -> None:
        self._workers, self._held_out = workers, held_out
        self._config, self._score_of = config, score_of
        self._last: Result | None = None

    async def fit(self, C: float) -> Result:
        config = replace(self._config, C=C, warm_start=True, skip_precision=True)
        result = await self._workers.fit_fold(config, self._held_out, self._last)
        self._last = _without_weights(result) if config.is_lean else result
        return result

    async def score(self, fits: Sequence[Result]) -> list[float | None]:
        return [await self._score_of(model_record(fit.model)) for fit in fits]


def _without_weights(result: Result) -> Result:
    """A start from it is warm only by the workers' alphas."""
    model = model_record(result.model)
    empty = np.zeros((*model.coef.shape[:-1], 0))
    model = replace(model, coef=empty, intercept=0 * model.intercept, scale=None, table=None)
    return replace(result, model=Model(model))


def _sent(fold: Fold, part: HeldPart) -> common_pb2.Fold:
    return to_proto(fold.for_parts([part.number]), common_pb2.Fold)
