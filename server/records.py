"""What the server stores of a job, and its form in a checkpoint."""

from __future__ import annotations

import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from google.protobuf import json_format

from ps.base.arrays import Floats
from ps.base.text import stored_text
from ps.cluster.wire.files import flags_from_proto
from ps.data.division import Part, SourceFile
from ps.engine.supervision.stored_results import restore_result, store_result, typed
from ps.io.options import ReadOptions
from ps.model import ModelRecord
from ps.model.loading import checked_model
from ps.model.recorded_flags import data_flags_from
from ps.objective.config import JobConfig
from ps.result import CoveredShard, Result
from ps.v1 import jobs_pb2 as pb

JOB_ID = "[0-9a-f]+"
_OF_PRIOR = "prior_"


@dataclass(frozen=True, kw_only=True)
class JobRecord:
    id: str
    number: int
    """Its place in the queue."""
    config: JobConfig
    request_id: str = ""
    name: str = ""
    is_own: bool = False
    """It came from the server's own flags."""
    is_delivered: bool = False
    """For an own job: it converged, and its outputs were written."""
    has_ended: bool = False
    result: Result | None = None
    """The best so far."""
    error: str = ""
    warnings: tuple[str, ...] = ()
    details: pb.Job = field(default_factory=lambda: pb.Job(kind="train"))
    """See `jobs.details`."""
    parts: tuple[Part, ...] = ()
    """Of the data that it names, once they have been listed."""
    test_parts: tuple[Part, ...] = ()
    validation_parts: tuple[Part, ...] = ()
    frozen_shards: tuple[CoveredShard, ...] = ()
    """Those of ranked workers, for a job of several steps."""
    given_model: ModelRecord | None = None
    """To evaluate or predict with."""
    prior: ModelRecord | None = None

    @property
    def uploaded_model(self) -> ModelRecord | None:
        return self.given_model or self.prior

    @property
    def options(self) -> ReadOptions:
        """For the files that it names. Workers need a prior's roles, and not its features."""
        options = flags_from_proto(self.details.data.flags)
        if self.prior is None or (table := self.prior.table) is None:
            return options
        options = data_flags_from(self.prior, options)
        return replace(options, earlier=replace(table, indicators=(), buckets=None))


def describe_job(job: JobRecord) -> tuple[dict[str, Any], dict[str, Floats]]:
    result, arrays = (None, {}) if job.result is None else store_result(job.result)
    model, arrays = (None, arrays) if job.given_model is None else job.given_model.describe()
    prior, own = (None, {}) if job.prior is None else job.prior.describe()
    arrays |= {_OF_PRIOR + name: array for name, array in own.items()}
    plain = {
        "prior": prior,
        "config": job.config.as_keywords(),
        "result": result,
        "given_model": model,
        "details": json_format.MessageToDict(job.details, preserving_proto_field_name=True),
    }
    lists = ("parts", "test_parts", "validation_parts", "frozen_shards")
    return vars(job) | plain | {name: list(map(asdict, vars(job)[name])) for name in lists}, arrays


def parse_job(record: dict[str, Any], arrays: dict[str, Floats]) -> JobRecord:
    model, details = record["given_model"], pb.Job()
    try:
        json_format.ParseDict(record["details"], details)
    except json_format.ParseError as error:
        raise ValueError(error) from None
    own = {n.removeprefix(_OF_PRIOR): a for n, a in arrays.items() if n.startswith(_OF_PRIOR)}
    job: JobRecord = typed(
        JobRecord,
        record,
        result=None if record["result"] is None else restore_result(record["result"], arrays),
        config=JobConfig.from_keywords(record["config"]),
        warnings=tuple(map(stored_text, record["warnings"])),
        details=details,
        parts=_parse_parts(record["parts"]),
        test_parts=_parse_parts(record["test_parts"]),
        validation_parts=_parse_parts(record["validation_parts"]),
        frozen_shards=tuple(typed(CoveredShard, s) for s in record["frozen_shards"]),
        given_model=None if model is None else checked_model(model, arrays),
        prior=None if record["prior"] is None else checked_model(record["prior"], own),
    )
    if not re.fullmatch(JOB_ID, job.id):
        raise ValueError("its job has no valid id")
    return job


def _parse_parts(stored: list[dict[str, Any]]) -> tuple[Part, ...]:
    def file(plain: dict[str, Any]) -> Any:
        lists = {key: tuple(map(stored_text, plain[key])) for key in ("cells", "names")}
        return typed(SourceFile, plain, **lists)

    parts = tuple(typed(Part, part, files=tuple(map(file, part["files"]))) for part in stored)
    if not all(p.number == at and p.files and p.index < p.count for at, p in enumerate(parts)):
        raise ValueError("it has an impossible part")
    return parts
