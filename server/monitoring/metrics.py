"""Prometheus metrics. The gauges are read from the server's state at each scrape."""

from __future__ import annotations

from collections import Counter as Tally
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ps.cluster.wire.views import STATES, plain_state
from ps.v1 import jobs_pb2 as pb

from ..api.descriptions import describe_cluster
from ..jobs.queue import JobQueue
from ..workers.membership import Membership

_OF_JOB = {
    "relative_gap": ("relative_gap", "(primal - dual)/primal"),
    "objective": ("primal", "The best model's objective"),
    "dual_bound": ("dual", "The best lower bound on the objective"),
    "rounds": ("round", "The rounds done"),
}
_OF_WORKER = {
    "worker_lag_pushes": ("lag", "Pushes behind the leading worker."),
    "worker_answer_seconds": ("answer_seconds", "Recent time from an order to its report."),
    "worker_straggling": ("is_straggler", "1 if the worker answers far slower than the others."),
}
_PART_STATES = ("waiting", "loading", "loaded", "moving", "lost", "reading", "done")


class Metrics(Collector):
    def __init__(self, queue: JobQueue, membership: Membership) -> None:
        self._queue, self._membership = queue, membership
        self.registry = registry = CollectorRegistry()
        self._pushes = Counter("cocoa_pushes", "Pushes applied to v.", registry=registry)
        self._staleness = Histogram(
            "cocoa_push_staleness",
            "The pushes by which a node led the slowest when its own arrived.",
            buckets=(0, 1, 2, 4, 8, 16, 32, 64, 128, 256),
            registry=registry,
        )
        self._steps = Histogram(
            "cocoa_accepted_step",
            "The share of a push that was applied.",
            buckets=(0, 0.1, 0.25, 0.5, 0.75, 0.99, 1),
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def on_push(self, step: float, staleness: int) -> None:
        self._pushes.inc()
        self._steps.observe(step)
        self._staleness.observe(staleness)

    def collect(self) -> Iterator[Metric]:
        status = describe_cluster(self._queue.jobs, self._membership)
        yield from _of_jobs(status.jobs)
        moved = CounterMetricFamily(
            "cocoa_worker_bytes", "On workers' streams.", labels=["direction"]
        )
        moved.add_metric(["sent"], self._membership.bytes_sent)
        moved.add_metric(["received"], self._membership.bytes_received)
        yield moved
        yield from _of_workers(status)
        if status.is_pool:
            yield from _of_pool(status)


def _gauge(name: str, text: str, label: str, values: Mapping[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"cocoa_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([str(key)], value)
    return family


def _of_jobs(jobs: Sequence[pb.Job]) -> Iterator[Metric]:
    counts = dict.fromkeys(STATES, 0) | Tally(map(plain_state, jobs))
    yield _gauge("jobs", "Jobs that the server has.", "state", counts)
    certified = [job for job in jobs if job.HasField("progress")]
    running = [job for job in certified if job.state == pb.JOB_STATE_RUNNING]
    # The oldest, so that a long job's series does not jump whenever a short one comes and goes.
    chosen = running[:1] or sorted(certified, key=lambda job: job.ended_at)[-1:]
    for name, (field, text) in _OF_JOB.items():
        values = {job.id: getattr(job.progress, field) for job in running}
        yield _gauge(f"job_{name}", f"{text}, of each running job.", "id", values)
        for job in chosen:
            meaning = f"{text}, of the oldest running job or else the last to end."
            yield GaugeMetricFamily(f"cocoa_{name}", meaning, getattr(job.progress, field))


def _of_workers(status: pb.GetStatusResponse) -> Iterator[Metric]:
    yield GaugeMetricFamily("cocoa_workers", "Workers that are connected.", len(status.workers))
    up = dict.fromkeys(status.missing_ranks, 0) | {worker.rank: 1 for worker in status.workers}
    yield _gauge("worker_up", "1 if the rank has a worker.", "rank", up)
    for name, (field, text) in _OF_WORKER.items():
        values = {worker.rank: getattr(worker, field) for worker in status.workers}
        yield _gauge(name, text, "rank", values)


def _of_pool(status: pb.GetStatusResponse) -> Iterator[Metric]:
    parts = [part for job in status.jobs for part in job.parts]
    counts = dict.fromkeys(_PART_STATES, 0) | Tally(part.state for part in parts)
    yield _gauge("parts", "The parts of all running jobs.", "state", counts)
    held = Tally(part.worker for part in parts if part.HasField("worker"))
    counts_held = {worker.rank: held[worker.rank] for worker in status.workers}
    yield _gauge("worker_parts", "Its parts, over all running jobs.", "rank", counts_held)
    aside = {worker.rank: bool(worker.set_aside) for worker in status.workers}
    yield _gauge("worker_set_aside", "1 if it cannot see what the others see.", "rank", aside)
    budgets = {worker.rank: worker.memory_budget for worker in status.workers}
    yield _gauge("worker_memory_budget_bytes", "What its parts may take.", "rank", budgets)
