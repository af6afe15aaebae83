"""What a job is asked beyond its settings, and what it finds, kept as those fields of a `Job`."""

from __future__ import annotations

from ps.cluster.wire.files import flags_from_proto
from ps.errors import InputError
from ps.objective.config import RULES, JobConfig
from ps.selection.search import checked_folds, checked_metric
from ps.v1 import jobs_pb2 as pb

TRAIN, CV, EVALUATE, PREDICT = "train", "cv", "evaluate", "predict"
_MAX_FOLDS, _MAX_VALUES = 100, 1000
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
        details.cross_validation.CopyFrom(_checked_search(request, config))
    elif request.data.validation_paths:
        raise InputError("only a job that chooses C has validation data")
    return details


def of_scoring(request: pb.SubmitScoringRequest, is_pool: bool) -> pb.Job:
    details = _with_data(request.data, is_pool)
    details.kind = PREDICT if request.HasField("predictions") else EVALUATE
    if request.data.test_paths or request.data.validation_paths:
        raise InputError("only a job that trains has test or validation data")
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
    if data.flags.group_column and not data.paths:
        raise InputError("ranked workers read their own rows, so start them with --group-column")
    has_files = data.paths or data.test_paths or data.validation_paths
    if data.flags.ListFields() and not has_files:
        flag = data.flags.ListFields()[0][0].name.replace("_", "-")
        raise InputError(f"--{flag} is for data that the job names; ranked workers have their own")
    return pb.Job(data=data if has_files else None)


def _checked_search(request: pb.SubmitJobRequest, config: JobConfig) -> pb.CrossValidation:
    asked, data = request.cross_validation, request.data
    if config.C is not None or config.lambda_ is not None or config.warm_start:
        raise InputError("cross-validation chooses C, so it takes no -C, --lambda or --warm-start")
    folds = checked_folds(asked.folds, bool(data.validation_paths), data.flags.group_column)
    if asked.folds and not 2 <= folds <= _MAX_FOLDS:
        raise InputError(f"on a server --folds must be from 2 to {_MAX_FOLDS}, not {folds}")
    if len(asked.values) > _MAX_VALUES:
        raise InputError(f"on a server there are at most {_MAX_VALUES:,} --values")
    values = [RULES["C"].check("each of --values", value) for value in asked.values]
    metric = checked_metric(config.loss, asked.metric)
    return pb.CrossValidation(folds=folds, values=values, metric=metric)
