"""A blocking client of a server's jobs."""

from __future__ import annotations

import logging
import secrets
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self

import grpc

from .config import JobConfig, Rule
from .errors import InputError, NotFoundError, ServerError
from .files import PathLike
from .limits import MAX_WORKERS
from .model import Model
from .result import CoveredShard, Progress, Result
from .v1 import common_pb2
from .v1 import jobs_pb2 as pb
from .wire.calls import Caller
from .wire.channels import explain
from .wire.credentials import Credentials
from .wire.records import from_proto, model_from_frames, to_proto
from .wire.views import plain_status

_log = logging.getLogger(__name__)
_RANK = Rule("A worker's rank.", int, high=MAX_WORKERS - 1)


class Client:
    """A connection to `cocoa-server` at "HOST:PORT". Thread-safe; every call blocks.

    A call waits up to `timeout` seconds for an answer, and one that follows a job waits up to
    `server_timeout` for a lost server to come back. Both then raise `ServerUnavailableError`.
    The other keywords are the flags of the same names; the token defaults to COCOA_TOKEN.
    """

    def __init__(
        self,
        address: str,
        *,
        timeout: float = 10.0,
        server_timeout: float = 60.0,
        token: str | None = None,
        token_file: PathLike | None = None,
        tls: bool = False,
        tls_ca: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        tls_server_name: str | None = None,
        insecure: bool = False,
    ) -> None:
        if not (timeout > 0 and server_timeout > 0):
            raise InputError("timeout and server_timeout must be above 0")
        credentials = Credentials.read(
            token=token,
            token_file=token_file,
            tls=tls,
            tls_ca=tls_ca,
            tls_cert=tls_cert,
            tls_key=tls_key,
            tls_server_name=tls_server_name,
            insecure=insecure,
        )
        self._caller, self._server_timeout = Caller(address, credentials, timeout), server_timeout

    def submit(self, **settings: Any) -> Job:
        """Queue a job on the workers' data. The keywords are the job flags, as for `ps.train`."""
        config = to_proto(JobConfig.from_keywords(settings), common_pb2.JobConfig)
        request = pb.SubmitJobRequest(config=config, request_id=secrets.token_hex(16))
        return Job(self, self._caller.call("SubmitJob", request).job.id)

    def job(self, job_id: str | None = None) -> Job:
        """A job that was submitted earlier; by default the newest."""
        return Job(self, self._caller.call("GetJob", pb.GetJobRequest(job_id=job_id or "")).job.id)

    def status(self) -> dict[str, Any]:
        """The `workers`, the `jobs`, and the ranks that are missing or retired, as plain values."""
        return plain_status(self._caller.call("GetStatus", pb.GetStatusRequest()))

    def retire(self, rank: int, *, undo: bool = False) -> None:
        """Take a rank's shard out of the data set, and release its worker. Jobs go on without."""
        request = pb.RetireRankRequest(rank=_RANK.check("the rank", rank), undo=undo)
        self._caller.call("RetireRank", request)

    def close(self) -> None:
        self._caller.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Job:
    """A job on a server. Get one from `Client.submit` or `Client.job`."""

    def __init__(self, client: Client, job_id: str) -> None:
        self.id, self._caller, self._patience = job_id, client._caller, client._server_timeout
        self._warned: set[str] = set()

    def watch(self) -> Iterator[Progress]:
        """Yield the job's progress, from its start until it ends, also across a server restart."""
        seen, request = -1.0, pb.WatchJobRequest(job_id=self.id)
        while True:
            stream, told_until = self._caller.start("WatchJob", request), seen
            try:
                for response in stream:
                    self._warn_of(response.warnings)
                    for progress in response.progress:
                        if progress.seconds > told_until:
                            seen = progress.seconds
                            yield from_proto(progress, Progress)
                    told_until = -1.0 if response.progress else told_until
                return
            except grpc.RpcError as error:
                self._caller.raise_unless_away(error)
                _log.info("lost the server (%s); waiting for it", explain(error))
            finally:
                stream.cancel()
            self._describe()

    def result(self) -> Result:
        """Wait for the job to end. Raises if it ended without a model."""
        for _ in self.watch():
            pass
        ended = self._describe()
        if ended.job.state == pb.JOB_STATE_FAILED:
            raise (InputError if ended.job.bad_input else ServerError)(ended.job.error)
        outcome, model = ended.job.outcome, self._pull(self._patience)
        history = tuple(from_proto(progress, Progress) for progress in ended.history)
        shards = tuple(from_proto(shard, CoveredShard) for shard in outcome.shards)
        return from_proto(outcome, Result, model=model, history=history, shards=shards)

    def model(self) -> Model:
        """The best model so far, without waiting for the job to end."""
        return self._pull(None)

    def cancel(self) -> None:
        """Stop the job, and wait until it has. It keeps its best model."""
        self._cancel_within(None)

    def _cancel_within(self, seconds: float | None) -> None:
        self._caller.call("CancelJob", pb.CancelJobRequest(job_id=self.id), seconds)

    def _pull(self, timeout: float | None) -> Model:
        """A large model may take longer than any deadline, so pings alone bound the stream."""
        request = pb.PullModelRequest(job_id=self.id)
        return self._caller.retrying(
            lambda _: model_from_frames(self._caller.start("PullModel", request)), timeout
        )

    def _describe(self) -> Any:
        try:
            return self._caller.call("GetJob", pb.GetJobRequest(job_id=self.id), self._patience)
        except NotFoundError:
            cause = "it was restarted without --state-dir, or has forgotten older jobs"
            raise ServerError(f"the server no longer has job {self.id}: {cause}") from None

    def _warn_of(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, stacklevel=3)
