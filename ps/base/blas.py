"""Limiting the threads of BLAS, so that a job uses only as many as it was given."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

_LEAST_DIVIDED_SIZE = 64

_lock, _users = threading.Lock(), 0
_usual: list[int] = []


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The limit belongs to the process, so the first user sets it and the last one lifts it."""
    global _users
    with _lock:
        if not _users:
            _usual[:] = [library.num_threads for library in _libraries()]
            _set_threads([count] * len(_usual))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_threads(_usual)


def blas_for_solving(size: int) -> AbstractContextManager[None]:
    """One thread. BLAS never divides a small system, and the limit would cost more than solving."""
    return blas_threads(1) if size >= _LEAST_DIVIDED_SIZE else nullcontext()


def _set_threads(counts: list[int]) -> None:
    """threadpoolctl's own `limit` takes longer than a small product does."""
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    try:
        return ThreadpoolController().select(user_api="blas").lib_controllers
    except OSError:  # It finds them through /proc, which a sandbox may lack.
        return []
