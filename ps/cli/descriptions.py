"""A server's plain status in words, for `cocoa status`, `cocoa cancel` and the live page."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from ..base.sizes import size_text
from ..engine.supervision.connections import name_workers
from .progress import describe_class
from .summary import describe_scores

Plain = Mapping[str, Any]

_MAX_PATHS, _MAX_PATH_LENGTH, _MAX_LISTED_PARTS, _MAX_RANGES = 3, 80, 16, 6


def trains(job: Plain) -> bool:
    """If not, its settings mean nothing, and it has no certificate."""
    return job["kind"] in ("train", "cv")


def describe_state(job: Plain) -> str:
    return str(job["outcome"]["status"] if job["outcome"] else job["state"])


def describe_work(job: Plain) -> str:
    """As in "train on clicks/2026-12, test on clicks/2027-01; C 64, sync"."""
    data = job["data"] or {"paths": [], "test_paths": []}
    own_shards = "the workers' shards"
    work = f"{job['kind']} on {_name_paths(data['paths']) or own_shards}"
    if data["test_paths"]:
        work += f", test on {_name_paths(data['test_paths'])}"
    if job["predictions"]:
        work += f", into {_name_paths([job['predictions']['output']])}"
    return f"{work}; {_describe_strength(job)}, {job['config']['mode']}" if trains(job) else work


def describe_notes(job: Plain) -> str:
    """What holds it up, what it has found, and what went wrong."""
    progress, outcome, place = job["progress"], job["outcome"], job["place"]
    awaited = job["waiting_for"] or (job["missing_ranks"] and name_workers(job["missing_ranks"]))
    notes: list[Any] = [
        job["error"],
        progress and describe_class(progress),
        place and f"{counted(place, 'job')} ahead",
        awaited and f"waits for {awaited}",
        outcome and not outcome["converged"] and outcome["message"],
        _describe_scoring(job),
        job["test_error"] and f"not tested: {job['test_error']}",
        *job["warnings"],
    ]
    return "; ".join(filter(None, notes))


def describe_cancelling(before: Plain, after: Plain) -> str:
    name = f' "{before["name"]}"' if before["name"] else ""
    job = f"job {before['id']}{name} ({describe_work(before)})"
    if before["state"] not in ("queued", "running") or not after["cancelled"]:
        return f"{job} had already ended: {describe_state(after)}"
    kept = "; it keeps its best model" if after["outcome"] else ""
    return f"cancelled {job}, which was {before['state']}{kept}"


def describe_trial(trial: Plain, is_best: bool, has_folds: bool) -> list[str]:
    """A row of C, the mean score, its deviation over any folds, and notes."""
    shortfall = "a fold stopped short" if has_folds else "stopped short"
    notes = ["best"] * is_best + [shortfall] * (not trial["converged"])
    deviation = [f"{trial['std']:.2g}"] * has_folds
    return [f"{trial['C']:g}", f"{trial['mean']:.6g}", *deviation, ", ".join(notes)]


def describe_held_out(job: Plain) -> str:
    """What a cv job scores each C on."""
    data, folds = job["data"], job["cross_validation"]["folds"] or 5
    if data and data["validation_paths"]:
        return f"validation on {_name_paths(data['validation_paths'])}"
    column = data and data["flags"] and data["flags"]["group_column"]
    return f"{folds} folds" + (f" of {_shortened(column)}" if column else "")


def describe_parts(parts: Sequence[Plain]) -> list[list[str]]:
    """Rows of parts, worker, state, size and files. Many parts share a row by worker and state."""
    groups = defaultdict(list)
    for part in parts:
        alone = part["number"] if len(parts) <= _MAX_LISTED_PARTS else 0
        worker = -1 if part["worker"] is None else part["worker"]
        groups[alone, worker, part["state"]].append(part)
    return [
        [
            _name_ranges([part["number"] for part in group]),
            "-" if worker < 0 else str(worker),
            state,
            size_text(sum(part["bytes"] for part in group)),
            _shortened(group[0]["name"]) if len(group) == 1 else counted(len(group), "part"),
        ]
        for (_, worker, state), group in sorted(groups.items())
    ]


def count_parts(status: Plain) -> Counter[int | None]:
    """For each worker of a pool, the running jobs' parts that it has or is to have."""
    return Counter(part["worker"] for job in status["jobs"] for part in job["parts"])


def describe_presence(status: Plain) -> str:
    present, expected = len(status["workers"]), status["expected_workers"]
    if not status["is_pool"]:
        return f"{present} of {expected} workers"
    aside = sum(bool(worker["set_aside"]) for worker in status["workers"])
    shortage = f"; jobs start with {expected}" if present < expected else ""
    return f"a pool of {counted(present, 'worker')}{f', {aside} set aside' * bool(aside)}{shortage}"


def describe_turns(jobs: Sequence[Plain]) -> str:
    """Not whose turn it is, which changes faster than anyone reads."""
    count = sum(job["state"] == "running" and not job["place"] for job in jobs)
    return f"{count:,} running jobs take turns on the workers" if count > 1 else ""


def list_workers(status: Plain) -> list[Plain]:
    """By rank, each with its `state` and `notes`. A rank that nobody has held has little more."""
    lost = {worker["rank"]: worker for worker in status["lost_workers"]}
    states = dict.fromkeys(lost, "lost")
    for state in "missing", "retired":
        states |= dict.fromkeys(status[f"{state}_ranks"], state)
    present = {worker["rank"]: worker for worker in status["workers"]}
    for rank, worker in present.items():
        slow = "straggling" if worker["is_straggler"] else "up"
        states[rank] = "set aside" if worker["set_aside"] else slow
    known = lost | present
    return [
        {
            **known.get(rank, {"rank": rank, "host": "", "address": ""}),
            "is_connected": rank in present,
            "state": state,
            "notes": _describe_attendance(known[rank]) if rank in known else "",
        }
        for rank, state in sorted(states.items())
    ]


def describe_figures(worker: Plain, held: Counter[int | None]) -> dict[str, str]:
    """Those that an entry of `list_workers` has, by the names of their columns."""
    if not worker["is_connected"]:
        return {}
    figures = {
        "parts": f"{held[worker['rank']]:,}",
        "budget": size_text(worker["memory_budget"]),
        "rows": f"{worker['n_samples']:,}",
    }
    latency = {
        "pushes": f"{worker['pushes']:,}",
        "lag": f"{worker['lag']:,}",
        "answers in": f"{1e3 * worker['answer_seconds']:,.0f} ms",
    }
    return figures | latency if worker["answer_seconds"] else figures


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _describe_attendance(worker: Plain) -> str:
    def ago(what: str, field: str) -> str:
        if (seconds := worker[f"seconds_since_{field}"]) is None:
            return ""
        age = f"{seconds:.0f} s" if seconds < 59.5 else f"{seconds / 60:.0f} min"
        return f"{what} {age if seconds < 5400 else f'{seconds / 3600:.0f} h'} ago"

    times = f" {worker['returns']:,} times, last" if worker["returns"] > 1 else ""
    notes: list[Any] = [
        worker["set_aside"],
        ago("lost", "lost"),
        ago(f"returned{times}", "returned"),
        not worker["is_straggler"] and ago("was slow", "slow"),
    ]
    return "; ".join(filter(None, notes))


def _describe_strength(job: Plain) -> str:
    config, choosing = job["config"], job["cross_validation"]
    if config["lambda_"] is not None:
        return f"lambda {config['lambda_']:g}"
    if not choosing:
        return f"C {config['C'] or 1:g}"
    choice = f"C {config['C']:g} chosen" if config["C"] else "C to be chosen"
    return f"{choice} by {describe_held_out(job)} ({len(job['trials'])} tried)"


def _describe_scoring(job: Plain) -> str:
    rows = counted(job["scored_rows"], "row")
    if job["measures"]:
        return f"{'test ' if trains(job) else ''}{describe_scores(job['measures'])} on {rows}"
    return f"predicted {rows}" if job["predictions"] and job["state"] == "finished" else ""


def _shortened(path: str) -> str:
    half = _MAX_PATH_LENGTH // 2
    return path if len(path) <= _MAX_PATH_LENGTH else f"{path[: half - 3]}...{path[-half:]}"


def _name_paths(paths: Sequence[str]) -> str:
    more = f" and {len(paths) - _MAX_PATHS:,} more" if len(paths) > _MAX_PATHS else ""
    return " ".join(map(_shortened, paths[:_MAX_PATHS])) + more


def _name_ranges(numbers: Sequence[int]) -> str:
    """As in "0-3, 7, 9-10"."""
    ranges = []
    for _, run in groupby(enumerate(sorted(numbers)), lambda entry: entry[1] - entry[0]):
        first, *rest = (number for _, number in run)
        ranges.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ", ".join(ranges[:_MAX_RANGES]) + (", ..." if len(ranges) > _MAX_RANGES else "")
