"""The decorators that compile kernels, and their disk cache.

Numba's cache needs help in three places. It does not notice an edit to a callee in another
file, so the folder is named after all the compiled sources. It does not lock concurrent
writers, so we do. And it raises if nowhere is writable, where we go without.
"""

from __future__ import annotations

import fcntl
import functools
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger(__name__)
_this_thread = threading.local()
_PACKAGE = Path(__file__).parent.parent

# Sums may be reordered and fused. NaN and infinity keep their meaning, so divergence shows.
_RELAXED_MATH = {"reassoc", "contract", "nsz"}
HELPER_OPTIONS = {"forceinline": True, "fastmath": False, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile with exact IEEE arithmetic, as parsing and the certificate need."""
    return _compile(function, fastmath=False)


def relaxed_kernel(function: Function) -> Function:
    """Compile with sums in any order, which lets them vectorise."""
    return _compile(function, fastmath=_RELAXED_MATH)


def inlined(function: Function) -> Function:
    """A helper for kernels."""
    return cast(Function, register_jitable(**HELPER_OPTIONS)(function))


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    folder = _cache_folder()
    if folder is not None:
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = users_folder
        dispatcher.compile = functools.partial(_compile_in_turn, dispatcher.compile, folder)
    return cast(Function, dispatcher)


def _compile_in_turn(load_or_compile: Callable[[Any], Any], folder: Path, signature: Any) -> Any:
    """One process compiles while the others wait, and then find the kernel in the cache."""
    if getattr(_this_thread, "has_turn", False):  # A kernel that another one calls.
        return load_or_compile(signature)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        _this_thread.has_turn = True
        try:
            with event.install_listener("numba:compile", _CompileNotice()):
                return load_or_compile(signature)
        finally:
            _this_thread.has_turn = False


class _CompileNotice(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        _say_compiling()

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _say_compiling() -> None:
    _log.info("compiling kernels; later runs load them from the cache")


@functools.cache
def _cache_folder() -> Path | None:
    sources = sorted([*_PACKAGE.glob("kernels/*.py"), *_PACKAGE.glob("losses/*.py")])
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for parent in (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "cocoa-ps")):
        if parent and _is_writable(folder := Path(parent, f"kernels-{digest[:16]}")):
            return folder
    _log.warning("no folder for compiled kernels is writable; set NUMBA_CACHE_DIR to keep them")
    return None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
