"""A place for compiled kernels where there is no home, as in many executors' containers."""

from __future__ import annotations

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def find_room_for_kernels() -> None:
    """Call it before any kernel is imported. Without room, each process compiles them anew."""
    os.environ.update(cache_variables())


def cache_variables() -> dict[str, str]:
    """What to add to the environment: nothing if the user's own cache folder can be written."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if not hasattr(os, "getuid") or (usual.is_absolute() and _can_be_written(usual)):
        return {}
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"cocoa-ps-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # Kernels are code, and anyone could have made a folder of this name.
        found = folder.lstat()
        if found.st_uid == os.getuid() and found.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
            return {"XDG_CACHE_HOME": str(folder)}
    return {}


def _can_be_written(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    return os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()
