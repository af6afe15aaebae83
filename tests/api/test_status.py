"""What `cocoa status` and `cocoa cancel` say of a server's answers."""

import re

import pytest

from ps.cli.descriptions import describe_cancelling, describe_notes, describe_work
from ps.cli.tables import status_tables
from ps.cluster.wire.views import plain_job, plain_status
from ps.v1 import jobs_pb2 as pb

QUEUED, RUNNING, FINISHED, FAILED = pb.JobState.values()[1:]
DECEMBER = {"paths": ["clicks/12"]}


def job(state=RUNNING, kind="train", **fields):
    return plain_job(pb.Job(id="j", state=state, kind=kind, **fields))


def pool_with(parts, workers=3):
    status = pb.GetStatusResponse(
        is_pool=True,
        expected_workers=1,
        workers=[{"rank": rank, "memory_budget": 15 * 10**8} for rank in range(workers)],
        jobs=[{"id": "j", "state": RUNNING, "data": DECEMBER, "parts": parts}],
    )
    return status_tables(plain_status(status))


def test_plain_values_name_a_cancelled_job_its_measures_and_its_trials():
    assert job(FAILED, cancelled=True)["state"] == "cancelled"
    assert job(FAILED)["state"] == "failed"
    assert job(FINISHED, cancelled=True, outcome={"status": "cancelled"})["state"] == "finished"
    plain = job(measures=[{"name": "auc", "value": 0.75}], trials=[{"c": 2, "mean": 0.5}])
    assert plain["measures"] == {"auc": 0.75}
    assert plain["trials"] == [{"C": 2, "mean": 0.5, "std": 0, "converged": False, "rounds": 0}]
    assert {*plain} == {*pb.Job.DESCRIPTOR.fields_by_name, "constant_measures"}


@pytest.mark.parametrize(
    ("fields", "work"),
    [
        ({}, "train on the workers' shards; C 1, sync"),
        (
            {"data": DECEMBER | {"test_paths": ["a", "b"]}, "config": {"c": 0.5, "mode": "async"}},
            "train on clicks/12, test on a b; C 0.5, async",
        ),
        ({"data": DECEMBER, "config": {"lambda": 0}}, "train on clicks/12; lambda 0, sync"),
        (
            {"kind": "cv", "data": DECEMBER, "cross_validation": {}, "trials": [{}]},
            "cv on clicks/12; C to be chosen by 5 folds (1 tried), sync",
        ),
        (
            {"kind": "cv", "data": DECEMBER, "cross_validation": {"folds": 3}, "config": {"c": 8}},
            "cv on clicks/12; C 8 chosen by 3 folds (0 tried), sync",
        ),
        ({"kind": "evaluate", "data": {"paths": [*"abcde"]}}, "evaluate on a b c and 2 more"),
        (
            {"kind": "predict", "data": DECEMBER, "predictions": {"output": "out"}},
            "predict on clicks/12, into out",
        ),
    ],
)
def test_a_jobs_work_names_its_kind_data_and_settings(fields, work):
    assert describe_work(job(**fields)) == work


@pytest.mark.parametrize(
    ("fields", "notes"),
    [
        ({"place": 2, "waiting_for": "job 0a"}, "2 jobs ahead; waits for job 0a"),
        ({"missing_ranks": [1]}, "waits for worker 1"),
        ({"missing_ranks": [1], "waiting_for": "worker 1"}, "waits for worker 1"),
        ({"measures": [{"name": "rmse", "value": 2}], "scored_rows": 9}, "test RMSE 2 on 9 rows"),
        ({"test_error": "no such file"}, "not tested: no such file"),
        ({"kind": "predict", "predictions": {}, "scored_rows": 1200}, "predicted 1,200 rows"),
    ],
)
def test_a_jobs_notes_say_what_it_waits_for_and_what_it_found(fields, notes):
    assert describe_notes(job(FINISHED, **fields)) == notes


def test_a_few_parts_are_listed_by_name_as_text():
    parts = [
        {"number": 0, "name": "a\n\x1b[31m", "bytes": 2048, "worker": 0, "state": "loaded"},
        {"number": 1, "name": "b" * 500, "bytes": 7, "state": "waiting"},
    ]
    shown = pool_with(parts, workers=2)
    assert shown.startswith("a pool of 2 workers\n")
    assert re.findall(r"(?m)^(\d) +up +(\d) +1.5 GB", shown) == [("0", "1"), ("1", "0")]
    assert re.search(
        r"\n0 +0 +loaded +2.0 kB +a\\n\\x1b\[31m\n1 +- +waiting +7 bytes +b+\.{3}b+$", shown
    )


def test_thousands_of_parts_fit_on_a_screen():
    parts = [
        {"number": number, "name": "f", "bytes": 10**6, "worker": number % 3, "state": "loaded"}
        for number in range(6000)
    ]
    for number in (*range(10, 20), 4000):
        parts[number] |= {"worker": 7, "state": "lost"}
    lines = pool_with(parts).splitlines()
    assert len(lines) < 20
    assert max(map(len, lines)) <= 80
    assert re.fullmatch(r"10-19, 4000 +7 +lost +11.0 MB +11 parts", lines[-1])
    assert re.fullmatch(r"0, 3, 6, 9, 21, 24, \.\.\. +0 +loaded +2.0 GB +1,997 parts", lines[-4])


@pytest.mark.parametrize(
    ("before", "after", "said"),
    [
        (QUEUED, job(FAILED, cancelled=True), "cancelled JOB, which was queued"),
        (
            RUNNING,
            job(FINISHED, cancelled=True, outcome={"status": "cancelled"}),
            "cancelled JOB, which was running; it keeps its best model",
        ),
        (RUNNING, job(FINISHED, outcome={"status": "stalled"}), "JOB had already ended: stalled"),
        (FAILED, job(FAILED, cancelled=True), "JOB had already ended: cancelled"),
    ],
)
def test_cancel_names_what_it_stopped(before, after, said):
    named = 'job j "nightly" (train on clicks/12; C 1, sync)'
    before = job(before, name="nightly", data=DECEMBER)
    assert describe_cancelling(before, after) == said.replace("JOB", named)


def test_lost_slow_returned_and_set_aside_workers_are_listed_with_their_hosts():
    status = pb.GetStatusResponse(
        is_pool=True,
        workers=[
            {"rank": 0, "host": "a\x1b[31m", "seconds_since_slow": 7200},
            {"rank": 2, "host": "c", "set_aside": "it cannot see a9a"},
            {"rank": 3, "host": "d", "returns": 2, "seconds_since_returned": 120},
        ],
        lost_workers=[{"rank": 1, "host": "b", "address": "ipv4:b", "seconds_since_lost": 3}],
    )
    presence, _, *rows = status_tables(plain_status(status)).splitlines()[:6]
    assert presence == "a pool of 3 workers, 1 set aside"
    assert [(cells[1], *cells[-2:]) for cells in (re.split("  +", row) for row in rows)] == [
        ("up", "a\\x1b[31m", "was slow 2 h ago"),
        ("lost", "b", "lost 3 s ago"),
        ("set aside", "c", "it cannot see a9a"),
        ("up", "d", "returned 2 times, last 2 min ago"),
    ]
