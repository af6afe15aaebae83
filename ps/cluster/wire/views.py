"""A server's answers as plain values, ready for JSON."""

from __future__ import annotations

from typing import Any

from google.protobuf.message import Message as Proto

from ...errors import InputError
from ...v1 import jobs_pb2 as pb
from .records import config_from_proto

STATES = ("queued", "running", "finished", "failed", "cancelled")
_LISTED_JOBS = 20


def plain_status(status: pb.GetStatusResponse) -> dict[str, Any]:
    return _plain(status) | {"jobs": [plain_job(job) for job in status.jobs]}


def plain_job(job: pb.Job) -> dict[str, Any]:
    return _plain(job) | {
        "state": plain_state(job),
        "config": config_from_proto(job.config).as_keywords(),
        "error": job.error or None,
        "measures": {measure.name: measure.value for measure in job.measures},
        "constant_measures": {m.name: m.constant for m in job.measures if m.HasField("constant")},
        "trials": [
            {"C" if name == "c" else name: value for name, value in _plain(trial).items()}
            for trial in job.trials
        ],
    }


def plain_state(job: pb.Job) -> str:
    """One of STATES. On the wire, a job that was cancelled without a model has failed."""
    if job.cancelled and job.state == pb.JOB_STATE_FAILED:
        return "cancelled"
    return pb.JobState.Name(job.state).removeprefix("JOB_STATE_").lower()


def only_unfinished(ids: list[str]) -> str:
    """Which of the unfinished jobs a bare cancel is for. Of several, any may be someone else's."""
    if len(ids) > 1:
        listed = ", ".join(ids[:_LISTED_JOBS]) + ", ..." * (len(ids) > _LISTED_JOBS)
        raise InputError(f"{len(ids):,} jobs are unfinished, so name the one to cancel: {listed}")
    return "".join(ids)


def _plain(proto: Any) -> dict[str, Any]:
    def value(field: Any) -> Any:
        given = getattr(proto, field.name)
        if field.is_repeated:
            return [_plain(item) if isinstance(item, Proto) else item for item in given]
        if field.has_presence and not proto.HasField(field.name):
            return None
        return _plain(given) if isinstance(given, Proto) else given

    return {field.name: value(field) for field in proto.DESCRIPTOR.fields}
