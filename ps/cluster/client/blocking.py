"""A blocking client of a server's jobs."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np

from ...base.arrays import Array
from ...base.limits import MAX_ENDED_JOBS, MAX_WORKERS, UNFETCHED_DAYS
from ...base.text import is_text
from ...errors import InputError, NotFoundError, ServerError, ServerUnavailableError, error_for
from ...io.storage.files import PathLike
from ...model import Model
from ...model.prior import prior_of
from ...objective.config import Rule
from ...result import Progress, Result, Snapshot
from ...v1 import jobs_pb2 as pb
from ..wire.credentials import Credentials
from ..wire.models import model_from_frames
from ..wire.records import result_from_proto
from ..wire.views import plain_job, plain_status
from .batches import predictions_in
from .calls import Caller, Stake
from .predicting import Predictor
from .submitting import (
    Paths,
    Upload,
    add_search,
    checked_text,
    scoring_request,
    training_request,
    with_prior,
)
from .watching import ENDED, Watch, warn_once

_log = logging.getLogger(__name__)
_FIRST_LOOK_SECONDS = 1.0
_RANK = Rule("A worker's rank.", int, high=MAX_WORKERS - 1)
_FORGETTING = (
    "it was restarted without --state-dir, or has forgotten older jobs,"
    f" which were fetched or ended over {UNFETCHED_DAYS} days ago"
)


class Client:
    """A connection to `cocoa-server` at "HOST:PORT". Thread-safe; every call blocks.

    A call waits up to `timeout` seconds for an answer, and one that follows a job waits up to
    `server_timeout` for a lost server to come back. Both then raise `ServerUnavailableError`.
    The other keywords are the flags of the same names; the token defaults to COCOA_TOKEN or
    else, on loopback, to the one that this user's servers take by default.
    """

    _ADVISES = True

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
        self._caller = Caller(address, credentials, timeout, self._ADVISES)
        self._server_timeout = server_timeout
        self._predictor = lru_cache(MAX_ENDED_JOBS)(partial(Predictor, self._caller))

    def submit(
        self,
        data: Paths = None,
        *,
        test: Paths = None,
        name: str = "",
        prior: Result | Model | PathLike | None = None,
        **settings: Any,
    ) -> Job:
        """Queue a job. The keywords are the job flags and the data flags, as for `ps.train`.

        `data` and `test` are files, folders or patterns below the workers' --data-root. A pool
        needs `data`; ranked workers train on their own shards. A `prior` is uploaded from here.
        """
        request = training_request(name, data, test, settings, earlier := prior_of(prior))
        return self._queue(request if earlier is None else with_prior(request, earlier))

    def cross_validate(
        self,
        data: Paths = None,
        *,
        folds: int | None = None,
        validate: Paths = None,
        values: Sequence[float] = (),
        metric: str | None = None,
        test: Paths = None,
        name: str = "",
        **settings: Any,
    ) -> Job:
        """As `submit`, but the job first chooses C, as `cocoa cv` does. Its status has `trials`."""
        request = training_request(name, data, test, settings)
        add_search(request, folds, validate, values, metric)
        return self._queue(request)

    def evaluate(self, model: Model, data: Paths = None, *, name: str = "", **flags: Any) -> Job:
        """Queue a job that measures the model there. `wait()["measures"]` is the answer."""
        return self._queue(scoring_request(name, model, data, None, flags))

    def predict(
        self,
        model: Model,
        data: Paths,
        output: PathLike,
        *,
        id_column: str | None = None,
        probability: bool = False,
        name: str = "",
        **flags: Any,
    ) -> Job:
        """Queue a job that writes predictions to a new folder below the workers' --output-root."""
        predictions = pb.Predictions(
            output=checked_text("the output", output),
            id_column=checked_text("the id column", id_column or ""),
            probability=bool(probability),
        )
        return self._queue(scoring_request(name, model, data, predictions, flags))

    def job(self, job_id: str | None = None) -> Job:
        """A job that was submitted earlier; by default the newest."""
        return self._find(job_id or "", None)

    def jobs(self) -> list[Job]:
        """Those that the server remembers, newest first."""
        jobs, request = [], pb.ListJobsRequest()
        while True:
            page = self._caller.call("ListJobs", request)
            jobs += [self._job(job) for job in page.jobs]
            if not page.next_page_token:
                return jobs
            request.page_token = page.next_page_token

    def status(self) -> dict[str, Any]:
        """The `workers`, the `jobs`, and the ranks that are missing or retired, as plain values."""
        return plain_status(self._caller.call("GetStatus", pb.GetStatusRequest()))

    def retire(self, rank: int, *, undo: bool = False) -> None:
        """Take a rank's shard out of the data set, and release its worker. Jobs go on without."""
        request = pb.RetireRankRequest(rank=_RANK.check("the rank", rank), undo=undo)
        self._caller.call("RetireRank", request)

    def close(self) -> None:
        self._caller.close()

    def _find(self, job_id: str, timeout: float | None) -> Job:
        if not is_text(job_id):
            raise InputError(f"a job's id is text, as in `job.id`, not {job_id!r}")
        request, stake = pb.GetJobRequest(job_id=job_id), Stake(job_id) if job_id else None
        return self._job(self._caller.call("GetJob", request, timeout, stake).job)

    def _queue(self, request: pb.SubmitJobRequest | Upload) -> Job:
        """A large model may take longer than any deadline, so pings alone bound an upload."""
        caller, stake = self._caller, Stake(request.request_id, is_new=True)
        if isinstance(request, Upload):
            send = partial(caller.read, request.method, request, lambda call: call.result())
            queued = caller.retrying(lambda _: send(), stake=stake).job
        else:
            queued = caller.call("SubmitJob", request, stake=stake).job
        warn_once(queued.warnings, warned := set[str]())
        return self._job(queued, warned)

    def _job(self, seen: pb.Job, warned: Iterable[str] = ()) -> Job:
        return Job(seen, self._caller, self._server_timeout, self._predictor, set(warned))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class InternalClient(Client):
    """For a command, or a server that ends with its fit, where advice on `Client` would mislead."""

    _ADVISES = False

    def awaited_job(self, job_id: str) -> Job:
        """`job`, from a server that may have been lost. Why it is away is logged at once."""
        try:
            try:
                return self._find(job_id, min(_FIRST_LOOK_SECONDS, self._server_timeout))
            except ServerUnavailableError as away:
                _log.info("no answer from the server yet: %s", away.cause)
            return self._find(job_id, self._server_timeout)
        except NotFoundError as error:
            raise NotFoundError(f"{error}; if this server ever had it, {_FORGETTING}") from None


class Job:
    """A job on a server. Get one from `Client.submit` or `Client.job`."""

    def __init__(
        self,
        seen: pb.Job,
        caller: Caller,
        patience: float,
        predictor: Callable[[str], Predictor],
        warned: set[str],
    ) -> None:
        self.id, self._caller, self._patience = seen.id, caller, patience
        self._seen = seen
        """As it was last described, which takes no call that could fail."""
        self._predictor, self._warned = predictor, warned
        self._on_note: Callable[[str], None] = lambda _: None
        self._peeks = False
        """Its model is only looked at, so the server must keep it for someone who saves it."""

    def watch(self, timeout: float | None = None) -> Iterator[Progress]:
        """Yield the job's progress, from its start until it ends, also across a server restart.

        After `timeout` seconds it raises `DeadlineError`, and the job runs on.
        """
        return iter(self._watch(timeout))

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the job to end, as `watch` does. Raises if it ended without a model."""
        for _ in self.watch(timeout):
            pass
        return self._fetch_result()

    def wait(self, timeout: float | None = None) -> dict[str, Any]:
        """Wait for a job of any kind to end, and return its `status`. Raises if it failed."""
        for _ in self.watch(timeout):
            pass
        return plain_job(self._ended().job)

    def status(self) -> dict[str, Any]:
        """Its `state`, `config`, `progress` and `outcome`, as plain values."""
        return plain_job(self._caller.call("GetJob", pb.GetJobRequest(job_id=self.id)).job)

    def model(self) -> Model:
        """The best model so far, without waiting for the job to end."""
        return self.snapshot().model

    def snapshot(self) -> Snapshot:
        """The same, with its version and its certificate."""
        return self._pull(None)

    def predict(self, X: Any) -> Array:
        """`model().predict(X)` for any X but a `Dataset`, computed on the server."""
        from ...io.dataset import Dataset

        if isinstance(X, Dataset):
            raise InputError("the server predicts no Dataset; use `job.model().predict(data)`")
        answers = self._predictor(self.id).answers(X)
        if ignored := sum(answer.ignored_entries for answer in answers):
            warnings.warn(f"ignored {ignored:,} entries beyond the model's features", stacklevel=2)
        return np.concatenate(list(map(predictions_in, answers)))

    def cancel(self) -> None:
        """Stop the job, and wait until it has. It keeps its best model."""
        self._cancel_within(None)

    def _cancel_within(self, seconds: float | None) -> None:
        request = pb.CancelJobRequest(job_id=self.id)
        self._seen = self._caller.call("CancelJob", request, seconds).job

    def _last_status(self) -> dict[str, Any]:
        return plain_job(self._seen)

    def _watch(self, timeout: float | None) -> Watch:
        return Watch(self._caller, self.id, timeout, self._describe, self._warned, self._on_note)

    def _fetch_result(self) -> Result:
        ended = self._ended()
        if ended.job.test_error:
            warn_once([f"the test data were not scored: {ended.job.test_error}"], self._warned)
        with self._still_there():
            return result_from_proto(ended, self._pull(self._patience).model)

    def _ended(self) -> Any:
        if (ended := self._describe(fetches=True)).job.state == pb.JOB_STATE_FAILED:
            raise error_for(ended.job.reason, ended.job.error)
        return ended

    def _pull(self, timeout: float | None) -> Snapshot:
        """A large model may take longer than any deadline, so pings alone bound the stream."""
        request = pb.PullModelRequest(
            job_id=self.id,
            knows_offsets=True,
            knows_buckets=True,
            peeks=self._peeks,
            with_precision=True,
        )
        stake = Stake(self.id, has_ended=self._seen.state in ENDED)
        return self._caller.retrying(
            lambda _: self._caller.read("PullModel", request, model_from_frames), timeout, stake
        )

    def _describe(self, within: float = math.inf, fetches: bool = False) -> Any:
        request = pb.GetJobRequest(job_id=self.id, fetches=fetches)
        stake = Stake(self.id, has_ended=fetches or self._seen.state in ENDED)
        with self._still_there():
            answer = self._caller.call("GetJob", request, min(within, self._patience), stake)
        self._seen = answer.job
        return answer

    @contextmanager
    def _still_there(self) -> Iterator[None]:
        try:
            yield
        except NotFoundError:
            raise ServerError(f"the server no longer has job {self.id}: {_FORGETTING}") from None
