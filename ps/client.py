"""A blocking client of a server's jobs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import grpc

from .config import JobConfig
from .errors import InputError, ServerError
from .model import Model
from .result import Progress, Result
from .v1 import common_pb2, jobs_pb2_grpc
from .v1 import jobs_pb2 as pb
from .wire.channels import open_channel
from .wire.records import from_proto, model_from_frames, to_proto


class Client:
    """A connection to `cocoa-server` at "HOST:PORT". Thread-safe; every call blocks.

    Calls wait up to `timeout` seconds for the server to be reachable, and then raise
    `ServerError`. Bad settings and unknown jobs raise `InputError`.
    """

    def __init__(self, address: str, *, timeout: float = 10.0) -> None:
        self._address, self._timeout = address, timeout
        self._channel = open_channel(address)
        self._stub = jobs_pb2_grpc.JobServiceStub(self._channel)

    def submit(self, **settings: Any) -> Job:
        """Queue a job on the workers' data. The keywords are the job flags, as for `ps.train`."""
        config = to_proto(JobConfig.from_keywords(settings), common_pb2.JobConfig)
        return Job(
            self, self._call(self._stub.SubmitJob, pb.SubmitJobRequest(config=config)).job.id
        )

    def job(self, job_id: str | None = None) -> Job:
        """A job that was submitted earlier; by default the newest."""
        return Job(self, self._describe(job_id or "").job.id)

    def status(self) -> dict[str, Any]:
        """`expected_workers`, and lists of the `workers` and the `jobs`, as plain values."""
        status = self._call(self._stub.GetStatus, pb.GetStatusRequest())
        return {
            "expected_workers": status.expected_workers,
            "workers": [_plain(worker) for worker in status.workers],
            "jobs": [_plain_job(job) for job in status.jobs],
        }

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _describe(self, job_id: str) -> pb.GetJobResponse:
        response: pb.GetJobResponse = self._call(self._stub.GetJob, pb.GetJobRequest(job_id=job_id))
        return response

    def _call(self, method: Any, request: Any, timeout: float | None = None) -> Any:
        with self._translating_errors():
            return method(request, timeout=timeout or self._timeout, wait_for_ready=True)

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            code, details = error.code(), error.details()
            if code in (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.NOT_FOUND):
                raise InputError(details) from None
            if code == grpc.StatusCode.DEADLINE_EXCEEDED:
                raise ServerError(f"no server answered at {self._address} in time") from None
            if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED):
                raise ServerError(f"lost the server at {self._address}: {details}") from None
            raise ServerError(details) from None


class Job:
    """A job on a server. Get one from `Client.submit` or `Client.job`."""

    def __init__(self, client: Client, job_id: str) -> None:
        self._client, self.id = client, job_id
        self._warned: set[str] = set()

    def watch(self) -> Iterator[Progress]:
        """Yield the job's progress, from its start until it ends."""
        stream = self._client._stub.WatchJob(pb.WatchJobRequest(job_id=self.id))
        try:
            with self._client._translating_errors():
                for response in stream:
                    for warning in set(response.warnings) - self._warned:
                        self._warned.add(warning)
                        warnings.warn(warning, stacklevel=2)
                    yield from (from_proto(progress, Progress) for progress in response.progress)
        finally:
            stream.cancel()

    def result(self) -> Result:
        """Wait for the job to end. Raises if it ended without a model."""
        for _ in self.watch():
            pass
        ended = self._client._describe(self.id)
        if ended.job.state == pb.JOB_STATE_FAILED:
            raise (InputError if ended.job.bad_input else ServerError)(ended.job.error)
        history = tuple(from_proto(progress, Progress) for progress in ended.history)
        return from_proto(ended.job.outcome, Result, model=self.model(), history=history)

    def model(self) -> Model:
        """The best model so far, without waiting for the job to end."""
        with self._client._translating_errors():
            request = pb.PullModelRequest(job_id=self.id)
            return model_from_frames(self._client._stub.PullModel(request))

    def cancel(self) -> None:
        """Stop the job, and wait until it has. It keeps its best model."""
        self._cancel_within(None)

    def _cancel_within(self, seconds: float | None) -> None:
        request = pb.CancelJobRequest(job_id=self.id)
        self._client._call(self._client._stub.CancelJob, request, seconds)

    def _is_queued(self) -> bool:
        return self._client._describe(self.id).job.state == pb.JOB_STATE_QUEUED


def _plain(proto: Any) -> dict[str, Any]:
    return {field.name: getattr(proto, field.name) for field in proto.DESCRIPTOR.fields}


def _plain_job(job: pb.Job) -> dict[str, Any]:
    return {
        "id": job.id,
        "state": pb.JobState.Name(job.state).removeprefix("JOB_STATE_").lower(),
        "config": vars(from_proto(job.config, JobConfig)),
        "progress": _plain(job.progress) if job.HasField("progress") else None,
        "outcome": _plain(job.outcome) if job.HasField("outcome") else None,
        "error": job.error or None,
    }
