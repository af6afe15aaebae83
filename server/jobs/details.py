"""What a job is asked beyond its settings, and what it finds, kept as those fields of a `Job`."""

from __future__ import annotations

from ps.cluster.wire.files import flags_from_proto
from ps.errors import InputError
from ps.objective.config import RULES, JobConfig
from ps.selection.search import checked_metric
from ps.v1 import jobs_pb2 as pb

TRAIN, CV, EVALUATE, PREDICT = "train", "cv", "evaluate", "predict"
_DEFAULT_FOLDS, _MAX_FOLDS, _MAX_VALUES = 5, 100, 1000
# A status repeats this much for every job, in one message.
_MAX_DATA_BYTES = 2**16


def of_training(request: pb.SubmitJobRequest, config: JobConfig, is_pool: bool) -> pb.Job:
    """Raises `InputError` for a request that this server can never run."""
    details = _with_data(request.data, is_pool)
    details.kind = TRAIN
    if request.data.paths and not is_pool:
        remedy = "leave the data out, or start the server with --pool"
        raise InputError(f"this server's workers train on the shards that they hold; {remedy}")
    if request.HasField("cross_validation"):
        details.kind = CV
        details.cross_validation.CopyFrom(_checked_search(request.cross_validation, config))
    return details


def of_scoring(request: pb.SubmitScoringRequest, is_pool: bool) -> pb.Job:
    details = _with_data(request.data, is_pool)
    details.kind = PREDICT if request.HasField("predictions") else EVALUATE
    if request.data.test_paths:
        raise InputError("only a job that trains has test data")
    if details.kind == PREDICT:
        if not (request.data.paths and request.predictions.output):
            raise InputError("predicting on a server needs the data, and a folder for the output")
        if request.predictions.ByteSize() > _MAX_DATA_BYTES:
            raise InputError("the name of the output or of the id column is too long")
        details.predictions.CopyFrom(request.predictions)
    return details


def _with_data(data: pb.JobData, is_pool: bool) -> pb.Job:
    flags_from_proto(data.flags)
    if data.ByteSize() > _MAX_DATA_BYTES:
        limit = f"a job's paths and data flags may take {_MAX_DATA_BYTES:,} bytes"
        raise InputError(f"{limit}; name a folder or a pattern")
    if is_pool and not data.paths:
        raise InputError("a pool has no data of its own; name some below the workers' --data-root")
    if data.flags.ListFields() and not (data.paths or data.test_paths):
        flag = data.flags.ListFields()[0][0].name.replace("_", "-")
        raise InputError(f"--{flag} is for data that the job names; ranked workers have their own")
    return pb.Job(data=data if data.paths or data.test_paths else None)


def _checked_search(asked: pb.CrossValidation, config: JobConfig) -> pb.CrossValidation:
    if config.C is not None or config.lambda_ is not None or config.warm_start:
        raise InputError("cross-validation chooses C, so it takes no -C, --lambda or --warm-start")
    if not 2 <= (folds := asked.folds or _DEFAULT_FOLDS) <= _MAX_FOLDS:
        raise InputError(f"on a server --folds must be from 2 to {_MAX_FOLDS}, not {folds}")
    if len(asked.values) > _MAX_VALUES:
        raise InputError(f"on a server there are at most {_MAX_VALUES:,} --values")
    values = [RULES["C"].check("each of --values", value) for value in asked.values]
    metric = checked_metric(config.loss, asked.metric)
    return pb.CrossValidation(folds=folds, values=values, metric=metric)
