"""Choosing C on the loaded rows. A fit leaves a fold out by giving its rows no weight."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ps.base.arrays import Array
from ps.data.folds import BUCKETS, Fold, deal_groups
from ps.data.labels import label_text
from ps.data.summary import DataSummary, combine
from ps.engine.cost_path import GREATEST_COST, LEAST_COST, CostPath, Span, Trial
from ps.engine.supervisor import HeldOut
from ps.errors import InputError, ServerError
from ps.objective.problem import Problem
from ps.result import Result
from ps.v1 import common_pb2, jobs_pb2
from ps.v1 import tasks_pb2 as pb
from ps.wire.records import from_proto, summary_from_proto, to_proto

from .job import ServerJob
from .scoring import Scoring
from .workers import JobWorkers

_log = logging.getLogger(__name__)
_SAMPLED_PARTS = 4


class Search:
    def __init__(self, job: ServerJob, workers: JobWorkers) -> None:
        """Once the parts are loaded."""
        self._job, self._workers = job, workers
        self._asked, self._parts = job.details.cross_validation, workers.parts
        data = combine([part.summary for part in self._parts])
        if data.feature_parts:
            raise InputError("cross-validation needs whole rows, but the shards hold features")
        self._problem = Problem(job.config, replace(data, shards=1))
        self._path = CostPath(self._problem, self._asked.folds, self._asked.metric)
        self._earlier: dict[int, Result] = {}

    async def best_cost(self) -> float:
        """A job that resumes does not repeat the values that it has tried."""
        job, path, given = self._job, self._path, list(self._asked.values)
        tried = {trial.c: from_proto(trial, Trial) for trial in job.details.trials}
        folds = await self._deal()
        for C in path.costs(given, None if given else await self._span()):
            path.add(trial := tried.get(C) or await self._try(C, folds))
            if C not in tried:
                job.details.trials.append(to_proto(trial, jobs_pb2.Trial))
                job.details.trials.sort(key=lambda other: other.c)
                job.notes.append(f"C {C:g}  {path.metric} {trial.mean:.6g}")
                _log.info("job %s: %s", job.id, job.notes[-1])
        job.details.may_miss_best = path.may_miss_best
        return path.best.C

    async def _deal(self) -> list[HeldOut]:
        count, seed, classes = self._asked.folds, self._problem.config.seed, self._problem.classes
        first, warn = Fold(0, count, seed, is_stratified=classes is not None), self._job.warn
        if dealt := deal_groups(await self._count_groups(), count, seed, classes, warn):
            return await self._describe(replace(first, count=max(dealt) + 1, fold_of_bucket=dealt))
        folds = await self._describe(first)
        if classes is None:
            return folds
        of_fits = [{c for part in f.summaries.values() for c in part.classes} for f in folds]
        keeping = first.keeping(classes, of_fits, warn)
        return folds if keeping == first else await self._describe(keeping)

    async def _count_groups(self) -> Array:
        classes = list(map(label_text, self._problem.classes or ()))
        reports = await self._workers.ask_holders(
            lambda part: pb.Task(count_groups=pb.CountGroups(key=part.key, classes=classes))
        )
        counts = np.zeros(BUCKETS * max(len(classes), 1))
        for number, report in reports.items():
            cells, rows = list(report.groups.cells), list(report.groups.rows)
            if len(cells) != len(rows) or max(cells, default=0) >= len(counts):
                raise ServerError(f"a worker misdescribed the groups of part {number}")
            counts[cells] += rows
        return counts.reshape(BUCKETS, -1)

    async def _describe(self, first: Fold) -> list[HeldOut]:
        count = first.count
        sent = to_proto(first, common_pb2.Fold)
        reports = await self._workers.ask_holders(
            lambda part: pb.Task(describe_folds=pb.DescribeFolds(key=part.key, fold=sent))
        )
        summaries: list[dict[int, DataSummary]] = [{} for _ in range(count)]
        for part in self._parts:
            told = list(map(summary_from_proto, reports[part.number].folds.summaries))
            if len(told) != count or any(summary.fault() for summary in told):
                raise ServerError(f"a worker misdescribed the folds of part {part.number}")
            for of_fold, summary in zip(summaries, told, strict=True):
                of_fold[part.number] = replace(summary, table=part.summary.table)
        return [HeldOut(replace(first, index=at), own) for at, own in enumerate(summaries)]

    async def _span(self) -> Span | None:
        """From the largest few parts. If none shows a pull, as when each has one class, a guess."""
        data, config = self._problem.data, to_proto(self._problem.config, common_pb2.JobConfig)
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
        if not (squares := self._problem.mean_squared_norm * self._problem.mean_weight):
            return None
        weak = data.n_nonzeros / data.n_samples / squares
        return Span(1 / (squares * data.n_samples), weak / data.n_samples, weak)

    async def _try(self, C: float, folds: list[HeldOut]) -> Trial:
        scores = []
        for held_out in folds:
            fold, earlier = held_out.fold, self._earlier.get(held_out.fold.index)
            config = replace(self._problem.config, C=C, warm_start=True)
            result = await self._workers.fit_fold(config, held_out, earlier)
            self._earlier[fold.index] = result
            scoring = Scoring(self._job, self._workers, result.model)
            scores.append(await scoring.of_fold(fold, self._path.metric))
        return self._path.trial_of(C, scores, list(self._earlier.values()))
