"""What the live page shows, already in words. Its script only lays them out."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

from ps.base.sizes import size_text
from ps.cli import descriptions as words
from ps.cli.descriptions import Plain
from ps.cli.summary import CALIBRATION_TITLES, list_calibration, list_scores
from ps.cluster.wire.views import plain_job, plain_status

from ..api.descriptions import describe_cluster, describe_job
from ..jobs.job import ServerJob
from ..jobs.queue import JobQueue
from ..workers.membership import Membership

View = dict[str, Any]

_MAX_POINTS, _LISTED_ENDED_JOBS, _LISTED_WAITING_JOBS = 400, 30, 20
# Any more need scrolling, so those with something to tell go first.
_WORKERS_IN_SIGHT = 10
_WORKER_MOODS = {"up": "good", "straggling": "slow", "set aside": "slow", "retired": ""}
_PART_MOODS = {"lost": "bad", "moving": "slow", "loaded": "good", "done": "good"}


def status_view(queue: JobQueue, membership: Membership, wanted: str) -> View:
    """`shown` is the job with that id, or None. Without an id it is the most topical job."""
    jobs = queue.jobs
    running = [job for job in jobs if job.has_begun and not job.has_ended]
    waiting = [job for job in jobs if not (job.has_begun or job.has_ended)]
    ended = sorted((job for job in jobs if job.has_ended), key=lambda job: -job.ended_at)
    listed = [*running, *waiting[:_LISTED_WAITING_JOBS], *ended[:_LISTED_ENDED_JOBS]]
    shown = queue.find(wanted) if wanted else next(iter([*running, *waiting, *ended]), None)
    if shown and shown not in listed:
        listed.append(shown)
    status = plain_status(describe_cluster(listed, membership))
    held, workers = words.count_parts(status), words.list_workers(status)
    if len(workers) > _WORKERS_IN_SIGHT:
        workers.sort(key=lambda worker: worker["state"] == "up" and not worker["notes"])
    return {
        "wanted": wanted,
        "is_pool": status["is_pool"],
        "presence": words.describe_presence(status),
        "turns": words.describe_turns(status["jobs"]),
        "workers": [_worker_view(w) | words.describe_figures(w, held) for w in workers],
        "jobs": list(map(_job_view, status["jobs"])),
        "hidden_jobs": len(jobs) - len(listed),
        "shown": shown and _details_view(shown),
    }


def curve_view(job: ServerJob) -> View:
    """The certificates alone, so that the curve ends at the last. The axis may run on."""
    history, progress = job.history, job.progress()
    points = [*history[: -1 : 1 + len(history) // _MAX_POINTS], *history[-1:]]
    return {
        "id": job.id,
        "is_final": job.has_ended,
        "points": [[point.seconds, point.relative_gap] for point in points],
        "now": progress.seconds if progress and not job.has_ended else 0,
        "tol": job.config.tol,
        "marks": [
            {
                "seconds": mark.seconds,
                "kind": mark.kind,
                "worker": mark.worker,
                "host": mark.host,
                "when": duration_text(mark.seconds),
            }
            for mark in job.details.marks
        ],
    }


def duration_text(seconds: float) -> str:
    if seconds < 1:
        return f"{1e3 * seconds:.0f} ms"
    if seconds < 60:
        return f"{seconds:.1f} s"
    if seconds < 3600:
        return f"{seconds // 60:.0f} min {seconds % 60 // 1:.0f} s"
    return f"{seconds // 3600:,.0f} h {seconds % 3600 // 60:.0f} min"


def _worker_view(worker: Plain) -> View:
    view = {name: worker[name] for name in ("rank", "host", "address", "state", "notes")}
    return view | {"mood": _WORKER_MOODS.get(worker["state"], "bad")}


def _job_view(job: Plain) -> View:
    progress, time_taken = job["progress"], _whole_time(job)
    brief: list[Any] = [
        words.trains(job) and job["config"]["loss"],
        progress and f"gap {progress['relative_gap']:.2e}",
        time_taken,
    ]
    return {
        "id": job["id"],
        "name": job["name"] or job["kind"],
        "state": words.describe_state(job),
        "mood": _mood_of(job),
        "brief": " · ".join(filter(None, brief)),
        "work": words.describe_work(job),
        "notes": words.describe_notes(job),
    }


def _mood_of(job: Plain) -> str:
    if (state := words.describe_state(job)) in ("queued", "cancelled"):
        return ""
    if state == "running":
        return "busy"
    if state in ("converged", "finished"):
        return "slow" if job["test_error"] else "good"
    return "slow" if state in ("max-rounds", "max-seconds", "stalled") else "bad"


def _whole_time(job: Plain) -> str:
    """Empty for a job that an earlier release accepted."""
    if job["submitted_at"] is None:
        return ""
    return duration_text(max((job["ended_at"] or time.time()) - job["submitted_at"], 0.0))


def _details_view(job: ServerJob) -> View:
    plain = plain_job(describe_job(job))
    return _job_view(plain) | {
        "work": words.describe_work(plain) + f", {job.config.loss} loss" * words.trains(plain),
        "notes": words.describe_notes(plain | {"measures": {}}),
        "has_ended": job.has_ended,
        "has_model": plain["outcome"] is not None,
        "awaits_certificate": words.trains(plain) and not (job.has_ended or plain["progress"]),
        "figures": _figures(plain, job.has_ended),
        "staleness": _describe_staleness(job) if job.config.mode == "async" else "",
        "scores": _scores(plain) if plain["measures"] else None,
        "path": _path(plain) if plain["trials"] else None,
        "parts": [
            {"cells": row, "mood": _PART_MOODS.get(row[2], "")}
            for row in words.describe_parts(plain["parts"])
        ],
    }


def _figures(job: Plain, has_ended: bool) -> list[Sequence[str]]:
    figures = {}
    if progress := job["progress"]:
        figures = {
            "gap": f"{progress['relative_gap']:.2e}",
            "objective": f"{progress['primal']:.7g}",
            "rounds": f"{progress['round']:,}",
            "passes": f"{progress['epochs']:,.1f}",
            "traffic": size_text(progress["bytes_sent"]),
            "training": duration_text(progress["seconds"]),
        }
    if time_taken := _whole_time(job):
        figures["whole time" if has_ended else "time so far"] = time_taken
    return list(figures.items())


def _describe_staleness(job: ServerJob) -> str:
    largest, mean = 0, 0.0
    if job.supervisor and (run := job.supervisor.certified_run):
        largest, mean = run.staleness.largest, run.staleness.mean
    elif result := job.state.result:
        largest, mean = result.max_staleness, result.mean_staleness
    seen = "none, as no node has led the slowest."
    if largest:
        seen = f"a node has led the slowest by up to {_pushes(largest)}, and {mean:.1f} on average."
    bound = "There is no bound, so no lead makes a node wait."
    if (most := job.config.staleness) is not None:
        bound = f"The bound is {_pushes(most)}: a node that leads by more waits."
    return f"Staleness: {seen} {bound}"


def _pushes(count: int) -> str:
    return f"{count:,} push{'es' * (count != 1)}"


def _scores(job: Plain) -> View:
    figures = list_scores(job["measures"], job["constant_measures"])
    rows = words.counted(job["scored_rows"], "test row" if words.trains(job) else "row")
    caveat = ", some of which it trained on" * job["trains_on_test"]
    bins = {"titles": CALIBRATION_TITLES, "bins": list_calibration(job["calibration"])}
    return {"rows": f"on {rows}{caveat}", "figures": figures} | bins


def _path(job: Plain) -> View:
    def row(trial: Plain) -> View:
        is_best = trial["C"] == job["config"]["C"]
        return {"cells": words.describe_trial(trial, is_best, has_folds), "is_best": is_best}

    search = job["cross_validation"]
    has_folds = search["folds"] != 1
    doubt = "; the best is at an end, so try others with --values" * job["may_miss_best"]
    return {
        "metric": search["metric"].replace("_", " "),
        "about": f"{'over' if has_folds else 'by'} {words.describe_held_out(job)}{doubt}",
        "has_folds": has_folds,
        "trials": list(map(row, job["trials"])),
    }
