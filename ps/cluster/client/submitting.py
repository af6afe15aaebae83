"""The requests that queue a job."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from ...base.arrays import Array
from ...base.text import is_text
from ...errors import InputError, without_secrets
from ...io.options import ReadOptions
from ...io.storage.files import PathLike
from ...model import Model, ModelRecord, model_record
from ...model.prior import config_for
from ...objective.config import RULES, Rule
from ...v1 import jobs_pb2 as pb
from ..wire.arrays import pack_runs
from ..wire.files import flags_to_proto
from ..wire.models import serialised_model
from ..wire.records import submitted_to_proto

Paths = PathLike | Sequence[PathLike] | None
_FOLDS = Rule("How many.", int, low=2, high=2**31)


def training_request(
    name: str, data: Paths, test: Paths, keywords: dict[str, Any], prior: ModelRecord | None = None
) -> pb.SubmitJobRequest:
    named = _job_data(data, test, keywords)
    return pb.SubmitJobRequest(
        config=submitted_to_proto(config_for(prior, keywords)),
        request_id=secrets.token_hex(16),
        name=_name(name),
        data=named,
    )


def add_search(
    request: pb.SubmitJobRequest,
    folds: int | None,
    validate: Paths,
    values: Sequence[float],
    metric: str | None,
) -> None:
    search = pb.CrossValidation(
        folds=0 if folds is None else _FOLDS.check("--folds", folds),
        values=[RULES["C"].check("each of --values", value) for value in values],
        metric=checked_text("the metric", metric or ""),
    )
    request.cross_validation.CopyFrom(search)
    request.data.validation_paths.extend(_paths(validate))


@dataclass(frozen=True)
class Upload:
    """A request with a model. Iterating gives its frames, afresh for each try."""

    method: str
    request_id: str
    first: pb.SubmitScoringRequest | pb.SubmitWithPriorRequest
    model: list[Array]

    def __iter__(self) -> Iterator[Any]:
        rest = pack_runs(self.model, self.first.packed_model)
        return chain([self.first], (type(self.first)(continuation=piece) for piece in rest))


def with_prior(request: pb.SubmitJobRequest, prior: ModelRecord) -> Upload:
    first, model = pb.SubmitWithPriorRequest(job=request), serialised_model(prior, True)
    return Upload("SubmitWithPrior", request.request_id, first, model)


def scoring_request(
    name: str,
    model: Model,
    data: Paths,
    predictions: pb.Predictions | None,
    keywords: dict[str, Any],
) -> Upload:
    if not isinstance(model, Model):
        raise InputError(f"expected a ps.Model, not {type(model).__name__}; see ps.load_model")
    first = pb.SubmitScoringRequest(
        request_id=secrets.token_hex(16),
        name=_name(name),
        data=_job_data(data, None, keywords),
        predictions=predictions,
    )
    for unknown in keywords:
        raise InputError(f"there is no keyword {unknown!r}; scoring takes only data flags")
    return Upload("SubmitScoring", first.request_id, first, serialised_model(model_record(model)))


def checked_text(what: str, text: Any) -> str:
    if not is_text(text := os.fspath(text) if isinstance(text, os.PathLike) else text):
        raise InputError(f"{what} must be Unicode text, not {repr(text)[:60]}")
    if without_secrets(text) != text:  # The server would keep it, and show it to others.
        raise InputError(f"{what} cannot hold a URL with a password, a token or a query: {text}")
    return str(text)


def _name(name: Any) -> str:
    return checked_text("a job's name", without_secrets(name) if isinstance(name, str) else name)


def _job_data(data: Paths, test: Paths, keywords: dict[str, Any]) -> pb.JobData:
    """Takes the data flags out of the keywords."""
    options = ReadOptions.pop_from(keywords)
    if options.weight_file is not None:
        raise InputError("--weight-file cannot be divided into parts; use --weight-column")
    try:
        flags = flags_to_proto(options)
    except (TypeError, ValueError) as error:
        raise InputError(f"a data flag has a value of the wrong kind: {error}") from None
    return pb.JobData(
        paths=_paths(data), test_paths=_paths(test), flags=flags if flags.ListFields() else None
    )


def _paths(given: Paths) -> list[str]:
    paths = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [checked_text("a path below the workers' --data-root", path) for path in paths]
