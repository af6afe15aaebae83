"""Predicting on the server, without asking for the model's features each time."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np

from ...data.schema import Schema
from ...errors import InputError, ServerError
from ...v1.jobs_pb2 import PredictRequest, PredictResponse, PullModelRequest
from ..wire.model_inputs import INPUTS_KEY, inputs_digest
from ..wire.models import model_inputs
from .batches import batches
from .calls import Caller

_TRIES = 3


class _Inputs(NamedTuple):
    width: int
    table: Schema | None
    digest: str


class Predictor:
    """For one job. Thread-safe. Each answer says whether the remembered features still hold."""

    def __init__(self, caller: Caller, job_id: str) -> None:
        self._caller, self._job_id = caller, job_id
        self._known: _Inputs | None = None
        self._first_fetch = threading.Lock()

    def answers(self, X: Any) -> list[PredictResponse]:
        from scipy.sparse import csr_array

        from ...io.matrices import inputs_for_model

        inputs, is_fresh = self._recall()
        for _ in range(_TRIES):
            try:
                given, refusal = inputs_for_model(X, inputs.width, inputs.table), None
            except InputError as error:
                if is_fresh:
                    raise
                # X may suit the model as it now is.
                given, refusal = (csr_array((0, 0)), np.empty(0)), error
            replies = [self._ask(batch) for batch in batches(self._job_id, *given)]
            if all(digest == inputs.digest for _, digest in replies):
                if refusal:
                    raise refusal
                return [answer for answer, _ in replies]
            inputs, is_fresh = self._fetch(), True
        raise ServerError(f"the features of job {self._job_id} keep changing; try again")

    def _recall(self) -> tuple[_Inputs, bool]:
        """And whether they have just been fetched. Calls that begin together share one fetch."""
        # With a limit, or else each call would wait in turn for a server that is away.
        has_turn = self._first_fetch.acquire(timeout=self._caller.timeout)
        try:
            return (known, False) if (known := self._known) else (self._fetch(), True)
        finally:
            if has_turn:
                self._first_fetch.release()

    def _fetch(self) -> _Inputs:
        request = PullModelRequest(job_id=self._job_id, knows_offsets=True, knows_buckets=True)
        first: Any = self._caller.retrying(
            lambda left: self._caller.read("PullModel", request, next, left)
        )
        width, table = model_inputs(first.model)
        self._known = inputs = _Inputs(width, table, inputs_digest(width, table))
        return inputs

    def _ask(self, batch: PredictRequest) -> tuple[PredictResponse, str | None]:
        def take(call: Any) -> tuple[PredictResponse, str | None]:
            return call.result(), dict(call.trailing_metadata()).get(INPUTS_KEY)

        return self._caller.retrying(lambda left: self._caller.read("Predict", batch, take, left))
