"""`ps.train`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from .config import JobConfig, Rule
from .data.sources import find_files
from .errors import InputError
from .files import PathLike
from .limits import MAX_WORKERS
from .result import Progress, Result

if TYPE_CHECKING:
    from .data.dataset import Dataset

_WORKERS = Rule("Worker processes.", int, low=1, high=MAX_WORKERS)


def train(
    data: Dataset | PathLike | Sequence[PathLike],
    *,
    workers: int | None = None,
    zero_based: bool | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    **settings: Any,
) -> Result:
    """Train on a `Dataset`, or on the LIBSVM files that `read_data` would read. Blocks.

    The other keywords are the job flags: `loss`, `C` or `lambda_`, `tol`, `mode` and so on.
    With `workers`, a server and that many worker processes do the work on loopback.
    `on_progress` is called about ten times a second.

    A run that stops short returns its best model with `converged` false. Ctrl-C raises
    `Interrupted`, a `KeyboardInterrupt` whose `result` holds the same.
    """
    config = JobConfig.from_keywords(settings)
    source = _files_or_dataset(data, zero_based)
    report = on_progress or (lambda _: None)
    if workers is not None:
        from .local_cluster import train_on_local_cluster

        workers = _WORKERS.check("--workers", workers)
        return train_on_local_cluster(
            source, config, workers=workers, zero_based=zero_based, on_progress=report
        )

    from .data.reading import read_data
    from .engine.in_process import train_in_process

    dataset = read_data(source, zero_based=zero_based) if isinstance(source, list) else source
    return train_in_process(dataset, config, report)


def _files_or_dataset(data: Any, zero_based: bool | None) -> Dataset | list[str]:
    paths = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return find_files(paths)

    from .data.dataset import Dataset

    if not isinstance(data, Dataset):
        raise InputError(f"expected ps.Dataset(X, y) or file names, not {type(data).__name__}")
    if zero_based is not None:
        raise InputError("zero_based is for files; pass it to ps.read_data")
    return data
