"""Importing Arrow late, and keeping what it holds beside a table's rows small."""

from __future__ import annotations

import os
import sys
import threading
from contextlib import suppress
from typing import TYPE_CHECKING

from ..base.platform import return_free_memory, suit_allocator_to_vectors
from ..errors import InputError

if TYPE_CHECKING:
    from ..data.record import DataRecord

# Beside a pass over this many, it costs nothing to fault a vector's pages in again.
_MANY_ENTRIES = 2**26
_is_own_process = False
_finders_lock = threading.Lock()


def claim_process() -> None:
    """For a command or a daemon, which may set up Arrow as it likes. Call it before any import."""
    global _is_own_process
    _is_own_process = True


def prepare_to_keep_rows() -> None:
    """Arrow's own allocator keeps 100 MB more beside them, for threads that are gone.

    Where batches only pass through, the system's takes up to 300 MB more. The choice counts only
    before Arrow is imported.
    """
    if _is_own_process:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


class _NoPandas:
    """None in `sys.modules` would not do: Arrow's compiled import takes that for the module."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def require_pyarrow(what: str) -> None:
    try:
        import pyarrow  # noqa: F401
    except ImportError:
        remedy = "install cocoa-ps with its `tables` extra, or `pip install pyarrow`"
        raise InputError(f"{what}, which needs pyarrow; {remedy}") from None
    _spare_pandas()


def _spare_pandas() -> None:
    """Arrow imports pandas, at 45 MB, just to see if a list is a Series. It tries only once."""
    if not _is_own_process or "pandas" in sys.modules:
        return
    import pyarrow

    # A thread that is importing goes through the old list, and would skip a finder if that changed.
    with _finders_lock, suppress(ImportError):
        finders, sys.meta_path = sys.meta_path, [_NoPandas(), *sys.meta_path]
        try:
            pyarrow.array([])
        finally:
            sys.meta_path = finders


def release_batches() -> None:
    """Give the memory of the batches back to the system, so that training can have it."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if _is_own_process:
        return_free_memory()


def prepare_to_train(data: DataRecord) -> None:
    """In this process, on rows that were read for nothing else."""
    data.shrink_labels()
    if _is_own_process and data.stored.n_entries >= _MANY_ENTRIES:
        suit_allocator_to_vectors()
