"""Sending a function to processes that may lack this package, or have another version of it."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from importlib import metadata
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


def portable(task: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """`task`, for an engine that uses cloudpickle. `task` itself must suit plain pickle.

    Where cocoa-ps is missing or of another version, a call raises an `ImportError` that says so.
    Anything else of ours that the task needs belongs inside it, as in a `functools.partial`.
    """
    packed, wanted = pickle.dumps(task), installed_version()

    # A local function travels by value, so it may name no global of this module.
    def checked(*arguments: Any) -> Outcome:
        import pickle
        import platform
        import sys

        place = f"{sys.executable} on {platform.node()}"
        remedy = f"install cocoa-ps{f'=={wanted}' if wanted else ''} wherever tasks run"
        try:
            from ps.cluster.embedding.kernel_cache import find_room_for_kernels
            from ps.cluster.embedding.portable import installed_version
        except ImportError as error:
            cause = f"cocoa-ps is missing or too old for {place} ({error})"
            raise ImportError(f"{cause}; {remedy}") from None
        if wanted and (found := installed_version()) not in (wanted, None):
            raise ImportError(f"{place} has cocoa-ps {found}, and the driver {wanted}; {remedy}")
        find_room_for_kernels()
        outcome: Outcome = pickle.loads(packed)(*arguments)
        return outcome

    checked.__annotations__ = {}
    return checked


def installed_version() -> str | None:
    """None if the package is only on the path. The protocol's own checks still hold then."""
    try:
        return metadata.version("cocoa-ps")
    except metadata.PackageNotFoundError:
        return None
