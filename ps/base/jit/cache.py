"""The disk cache of compiled kernels.

Numba's own needs help in five places. It does not notice an edit to a callee in another file,
so the folder is named after all the compiled sources. It does not lock concurrent writers, so we
do. It will not even read a folder that it cannot write, such as a container image's. It fails
on a full disk or a damaged file, which here cost only the time to compile. And it loads all that
compiling needs even for a kernel that it has.
"""

from __future__ import annotations

import functools
import hashlib
import logging
import os
import pickle
import secrets
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event, serialize
from numba.core.runtime import rtsys

from ..platform import lock_file

_log = logging.getLogger(__name__)
_this_thread = threading.local()
_CHECKSUM_BYTES = 32
_PACKAGE = Path(__file__).parents[2]
_COMPILED = (
    *(
        "base/jit/*.py",
        "base/codes.py",
        "base/limits.py",
        "data/rows/*.py",
        "io/formats/*/scanner.py",
    ),
    *("methods/kernels/*.py", "objective/losses/*.py", "objective/penalties/*.py"),
    "io/encoding/loops.py",
)


def keep_on_disk(dispatcher: Any) -> None:
    source = Path(dispatcher.py_func.__code__.co_filename)
    assert any(map(source.match, _COMPILED)), f"list {source} in _COMPILED, or its cache goes stale"
    folder, is_writable = _cache_folder()
    if folder is not None:
        dispatcher._cache = (_Cache if is_writable else _ReadOnlyCache)(dispatcher.py_func)  # noqa: SLF001
    lock = folder / f"{source.stem}.{dispatcher.__name__}.lock" if folder and is_writable else None
    dispatcher.compile = functools.partial(_compile_in_turn, dispatcher.compile, lock)


class _Locator(caching._CacheLocator):  # type: ignore[misc]  # noqa: SLF001
    def __init__(self, function: Any, source: str) -> None:
        self._py_file, self._line = source, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Any, source: str) -> _Locator:
        return cls(function, source)

    def get_cache_path(self) -> str:
        return str(_cache_folder()[0])

    def get_source_stamp(self) -> str:
        return "see the folder's name"  # A file's time would not survive an image build.

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Entries(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Files:
    """One file for each signature of a kernel, which begins with its checksum.

    Numba writes an index and then the code, so a disk that fills in between could leave a
    signature that points to the code of another.
    """

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        stored_key, code = pickle.loads(pickled)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        pickled, path = serialize.dumps((key, code)), self._path(key)
        try:
            path.write_bytes(hashlib.sha256(pickled).digest() + pickled)
        except OSError:
            path.unlink(missing_ok=True)  # The model may need the space.
            raise

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(f"{numba.__version__} {key}".encode()).hexdigest()
        return Path(f"{self._stem}.{name[:16]}.kernel")


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Entries

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path, self._impl.filename_base))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A compiled kernel needs only the runtime. The rest would take about 30 MB more."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, *entry: Any) -> None:
        try:
            super().save_overload(*entry)
        except OSError as error:
            _say_not_kept(error.strerror)


class _ReadOnlyCache(_Cache):
    def save_overload(self, *_: Any) -> None:
        pass


def _compile_in_turn(
    load_or_compile: Callable[[Any], Any], lock: Path | None, signature: Any
) -> Any:
    """One process compiles a kernel while the others that need it wait, and then load it."""
    if getattr(_this_thread, "has_turn", False):  # A kernel that another one calls.
        return load_or_compile(signature)
    with ExitStack() as stack:
        if lock is not None:
            with suppress(OSError):  # The lock only saves work.
                lock.parent.mkdir(parents=True, exist_ok=True)
                lock_file(stack.enter_context(lock.open("a")), wait=True)
        stack.enter_context(event.install_listener("numba:compile", _CompileNotice()))
        _this_thread.has_turn = True
        try:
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
    _log.info("compiling kernels" + "; later runs load them from the cache" * _cache_folder()[1])


@functools.cache
def _say_not_kept(cause: str) -> None:
    folder, effect = _cache_folder()[0], "later runs will compile them again"
    _log.warning("warning: cannot keep compiled kernels in %s: %s; %s", folder, cause, effect)


@functools.cache
def _cache_folder() -> tuple[Path | None, bool]:
    """The folder, and whether it is writable. Only NUMBA_CACHE_DIR is read-only by choice."""
    sources = sorted(source for pattern in _COMPILED for source in _PACKAGE.glob(pattern))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    parents = numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "cocoa-ps")
    folders = [Path(parent, f"kernels-{digest[:16]}") for parent in parents if parent]
    for folder in folders:
        if _is_writable(folder):
            return folder, True
        if numba.config.CACHE_DIR and folder == folders[0] and os.access(folder, os.R_OK):
            return folder, False
    _log.warning("no folder for compiled kernels is writable; set NUMBA_CACHE_DIR to keep them")
    return next((folder for folder in folders if os.access(folder, os.R_OK)), None), False


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, `tempfile` takes a refusal for a name in use, and tries billions of others.
        (probe := folder / f"probe-{secrets.token_hex(6)}").touch()
        probe.unlink()
    except OSError:
        return False
    return True
