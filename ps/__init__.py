"""Train linear models on one machine or many, with a duality gap that proves the answer."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    AccessError,
    CocoaError,
    DeadlineError,
    InputError,
    Interrupted,
    LimitError,
    NotFoundError,
    ServerError,
    ServerUnavailableError,
)
from .migrations import ReleasedModules

if TYPE_CHECKING:
    from .cluster.client.asynchronous import AsyncClient, AsyncJob
    from .cluster.client.blocking import Client, Job
    from .io.dataset import Dataset, read_data
    from .methods.node.custom_solver import LocalProblem
    from .model.public import Model, load_model
    from .result import Progress, Result, Snapshot
    from .training import train

__all__ = [
    "AccessError",
    "AsyncClient",
    "AsyncJob",
    "Client",
    "CocoaError",
    "Dataset",
    "DeadlineError",
    "InputError",
    "Interrupted",
    "Job",
    "LimitError",
    "LocalProblem",
    "Model",
    "NotFoundError",
    "Progress",
    "Result",
    "ServerError",
    "ServerUnavailableError",
    "Snapshot",
    "load_model",
    "read_data",
    "train",
]

# Imported on first use: Numba and gRPC are slow to load, and most commands need only one.
_HOMES = {
    "AsyncClient": "cluster.client.asynchronous",
    "AsyncJob": "cluster.client.asynchronous",
    "Client": "cluster.client.blocking",
    "Dataset": "io.dataset",
    "Job": "cluster.client.blocking",
    "LocalProblem": "methods.node.custom_solver",
    "Model": "model",
    "Progress": "result",
    "Result": "result",
    "Snapshot": "result",
    "load_model": "model.public",
    "read_data": "io.dataset",
    "train": "training",
}

# For pickles of earlier releases. Importing any module that one names comes through here first.
sys.meta_path.insert(0, ReleasedModules())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
