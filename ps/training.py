"""`ps.train`."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from .base.limits import MAX_WORKERS
from .errors import InputError
from .io.arrow_memory import prepare_to_train
from .io.options import FLAGS, ReadOptions
from .io.storage.files import PathLike
from .io.storage.finding import find_files
from .io.storage.input_file import InputFile
from .model import Model, ModelRecord, model_record
from .model.prior import config_for, prior_of
from .model.recorded_flags import data_flags_from, job_flags_from
from .objective.config import Rule
from .result import Progress, Result

if TYPE_CHECKING:
    from .data.record import DataRecord
    from .io.dataset import Dataset
    from .methods.node.custom_solver import LocalSolver

_WORKERS = Rule("Worker processes.", int, low=1, high=MAX_WORKERS)
_SECONDS = Rule("A wait.", float, low=0.01)


def train(
    data: Dataset | PathLike | Sequence[PathLike] | Any,
    *,
    workers: int | None = None,
    worker_timeout: float | None = None,
    warm_start: Result | Model | None = None,
    prior: Result | Model | PathLike | None = None,
    local_solver: LocalSolver | str | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    **settings: Any,
) -> Result:
    """Train on a `Dataset`, or on the files or data frame that `read_data` would read. Blocks.

    The other keywords are the job flags: `loss`, `C` or `lambda_`, `tol`, `mode` and so on;
    and for those, the data flags. `warm_start` is a result or a model to start from, and the flags
    that the model records are then the defaults. So are those of a `prior`, whose weights and
    precisions become the penalty.
    With `workers`, a server and that many worker processes do the work on loopback. A worker
    that dies is started again, and may take `worker_timeout` seconds to load its data and join.
    `local_solver` is a function of a `LocalProblem`, or its name, that replaces SDCA in CoCoA+.
    `on_progress` is called about ten times a second.

    A run that stops short returns its best model with `converged` false. Ctrl-C raises
    `Interrupted`, a `KeyboardInterrupt` whose `result` holds the same.
    """
    if local_solver is not None:
        settings = _for_local_solver(settings)
    if not isinstance(warm_start, Result | Model | None) or (warm_start and workers):
        raise InputError("warm_start takes an earlier Result or Model, and no workers")
    options = ReadOptions.pop_from(settings)
    start = warm_start.model if isinstance(warm_start, Result) else warm_start
    if model := model_record(start) if start else None:
        settings = job_flags_from(model, settings)
    earlier = prior_of(prior)
    config = config_for(earlier, settings | {"warm_start": warm_start is not None})
    source, options = _files_or_dataset(data, options, model or earlier)
    report = on_progress or (lambda _: None)
    if workers is not None:
        from .cluster.launcher.local_cluster import train_on_local_cluster

        workers = _WORKERS.check("--workers", workers)
        # Workers that read for themselves take stretches, and know no earlier table.
        if config.partition != "random" or options.earlier:
            source = _in_memory(source, options)
        return train_on_local_cluster(
            source,
            config,
            workers=workers,
            worker_timeout=worker_timeout and _SECONDS.check("--worker-timeout", worker_timeout),
            options=options,
            prior=Model(earlier) if earlier else None,
            local_solver=_importable(local_solver),
            on_progress=report,
        )

    from .engine.in_process import LocalTrainer
    from .methods.node.custom_solver import load_local_solver

    solver = load_local_solver(local_solver) if isinstance(local_solver, str) else local_solver
    if isinstance(source, list):
        prepare_to_train(source := _in_memory(source, options))
    return LocalTrainer(source, warm_start, solver, earlier).run(config, report)


def _in_memory(source: DataRecord | list[InputFile], options: ReadOptions) -> DataRecord:
    from .io.reading import read_whole

    return read_whole(source, options) if isinstance(source, list) else source


def _for_local_solver(settings: dict[str, Any]) -> dict[str, Any]:
    algorithm = settings.get("algorithm") or "auto"
    if algorithm not in ("auto", "cocoa+", "cocoa"):
        raise InputError(f"{algorithm} has no local solver to replace; use --algorithm cocoa+")
    if settings.get("local_steps") is not None:
        raise InputError("--local-steps is for SDCA; a local solver chooses its own steps")
    return {**settings, "algorithm": "cocoa+" if algorithm == "auto" else algorithm}


def _importable(solver: LocalSolver | str | None) -> str | None:
    """The name by which another process can load the solver."""
    if solver is None or isinstance(solver, str):
        return solver
    name, module = getattr(solver, "__qualname__", ""), inspect.getmodule(solver)
    # Were it in the running script, each worker would run that script, and start more workers.
    if not name.isidentifier() or module is None or module.__name__ == "__main__":
        raise InputError(
            "with workers, the local solver must be a top-level function in an imported module"
        )
    return f"{module.__name__ if module.__package__ else module.__file__}:{name}"


def _files_or_dataset(
    data: Any, given: ReadOptions, start: ModelRecord | None
) -> tuple[DataRecord | list[InputFile], ReadOptions]:
    options = data_flags_from(start, given) if start else given
    paths = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(path, str | os.PathLike | InputFile) for path in paths):
        return find_files(paths), options

    from .data.record import DataRecord
    from .io.dataset import Dataset, data_record
    from .io.matrices import is_frame
    from .io.reading import read_whole_frame

    if is_frame(data):
        return read_whole_frame(data, options), options
    data = data_record(data) if isinstance(data, Dataset) else data
    if not isinstance(data, DataRecord):
        kinds = "ps.Dataset(X, y), a data frame or file names"
        raise InputError(f"expected {kinds}, not {type(data).__name__}")
    if named := [name for name in FLAGS if getattr(given, name) not in (None, ())]:
        raise InputError(f"{named[0]} is for files and data frames; pass it to ps.read_data")
    if not data.has_labels:
        raise InputError("these rows have no labels to train on")
    return data, options
