"""Plain tables for the terminal, and the one that `cocoa status` prints."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import zip_longest

from .descriptions import (
    Plain,
    count_parts,
    describe_figures,
    describe_notes,
    describe_parts,
    describe_presence,
    describe_state,
    describe_turns,
    describe_work,
    list_workers,
    trains,
)
from .logs import printable


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip_longest(*cells, fillvalue="")]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def status_tables(status: Plain) -> str:
    jobs = status["jobs"]
    sections = [
        f"{describe_presence(status)}\n{_workers_table(status)}",
        f"{describe_turns(jobs)}\n{jobs_table(jobs)}".lstrip() if jobs else "no jobs",
    ]
    return "\n\n".join([*sections, *(_parts_table(job) for job in jobs if job["parts"])])


def _workers_table(status: Plain) -> str:
    held, is_pool = count_parts(status), status["is_pool"]
    columns = ["PARTS", "BUDGET"] * is_pool + ["ROWS", "PUSHES", "LAG", "ANSWERS IN"]

    def row(worker: Plain) -> list[object]:
        figures = describe_figures(worker, held)
        cells = [figures.get(column.lower(), "-") for column in columns]
        cells += [worker["address"], worker["host"] or "-", worker["notes"]]
        is_known = worker["is_connected"] or worker["address"]
        return [worker["rank"], worker["state"], *cells * bool(is_known)]

    header = ["WORKER" if is_pool else "RANK", "STATE", *columns, "ADDRESS", "HOST", "NOTE"]
    return table(header, map(row, list_workers(status)))


def jobs_table(jobs: Sequence[Plain]) -> str:
    """A job's work has a line of its own, because paths would make every row too wide."""
    header, *rows = table(
        ["JOB", "LOSS", "STATE", "GAP", "OBJECTIVE", "ROUNDS", "SECONDS", "NAME", "NOTE"],
        map(_job_row, jobs),
    ).split("\n")
    works = (printable(describe_work(job)) for job in jobs)
    return "\n".join([header, *map("{}\n  {}".format, rows, works)])


def _job_row(job: Plain) -> list[str]:
    formats = {"relative_gap": ".2e", "primal": ".8g", "round": ",", "seconds": ".1f"}
    progress, loss = job["progress"], job["config"]["loss"] if trains(job) else "-"
    figures = [format(progress[name], how) if progress else "-" for name, how in formats.items()]
    return [job["id"], loss, describe_state(job), *figures, job["name"] or "-", describe_notes(job)]


def _parts_table(job: Plain) -> str:
    rows = table(["PART", "WORKER", "STATE", "SIZE", "FILES"], describe_parts(job["parts"]))
    return f"the parts of job {printable(job['id'])}\n{rows}"
