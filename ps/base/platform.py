"""The calls that not every system has. Linux's is the first choice, and each has a fallback.

The choice follows what Python offers rather than the system's name, since builds for Linux differ
too. That also lets tests/support/other_systems.py reach every fallback by taking calls away.
"""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ..errors import InputError

HANG_UP: signal.Signals | None = getattr(signal, "SIGHUP", None)
_HUGE_PAGE = 2**21
_ZEROS_AT_ONCE = 2**20
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def command_line(words: Sequence[str]) -> str:
    """As one would type it into this system's shell, on one line."""

    def quoted(word: str) -> str:
        if word.isprintable():
            return shlex.quote(word)
        return "$'" + "".join(f"\\{byte:03o}" for byte in os.fsencode(word)) + "'"

    return " ".join(map(quoted, words)) if hasattr(os, "fork") else subprocess.list2cmdline(words)


def private_memory(size: int) -> mmap.mmap:
    """Zeros, which take no room until they are written."""
    if hasattr(mmap, "MAP_PRIVATE"):
        return mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    return mmap.mmap(-1, size)


def suit_allocator_to_messages() -> None:
    """Under glibc: one heap for all threads, which keeps a round's messages for the next round.

    Else each of gRPC's threads holds memory of its own, and each round faults its pages in again.
    """
    _set_allocator((_TRIM_THRESHOLD, 2**25), (_MMAP_THRESHOLD, 2**22), (_ARENA_MAX, 1))


def suit_allocator_to_vectors() -> None:
    """Under glibc: long ones go back to the system when freed, and leave no holes in its heaps."""
    _set_allocator((_TRIM_THRESHOLD, 2**22), (_MMAP_THRESHOLD, 2**22))


def _set_allocator(*settings: tuple[int, int]) -> None:
    with suppress(AttributeError, OSError, TypeError):
        for setting in settings:
            ctypes.CDLL(None).mallopt(*setting)


def return_free_memory() -> None:
    """Under glibc, whose heaps would keep much of what the last job freed."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def grow_memory(memory: mmap.mmap, size: int, used: int) -> mmap.mmap:
    """At least `size` bytes in place of `memory`, whose bytes from `used` on must be zeros.

    Linux moves the pages. Elsewhere they are copied, and so held twice for a moment.
    """
    is_large = size > _HUGE_PAGE
    size += -size % _HUGE_PAGE if is_large else 0
    if not _remap(memory, size):
        with memory, memoryview(memory) as content:
            memory = private_memory(size)
            memory[:used] = content[:used]
    if is_large and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):  # The kernel may have no huge pages.
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def release_pages(memory: mmap.mmap, start: int, stop: int) -> None:
    """Give back the pages that lie wholly between those bytes, which nothing may read again."""
    start, stop = start + -start % mmap.PAGESIZE, stop - stop % mmap.PAGESIZE
    if start < stop and hasattr(mmap, "MADV_DONTNEED"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_DONTNEED, start, stop - start)


def _remap(memory: mmap.mmap, size: int) -> bool:
    if not hasattr(mmap, "MAP_PRIVATE"):  # Windows has a `resize`, but that copies too.
        return False
    try:
        memory.resize(size)
    except (AttributeError, SystemError):  # No mremap. From Python 3.15 the method is missing.
        return False
    return True


def reserve_disk(file: IO[bytes], size: int) -> None:
    """Give an empty file its blocks, so that a full disk is an error now, and not SIGBUS later."""
    if hasattr(os, "posix_fallocate"):
        try:
            return os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # The file system lacks it.
                raise
    for start in range(0, size, _ZEROS_AT_ONCE):
        file.write(bytes(min(_ZEROS_AT_ONCE, size - start)))
    return file.flush()


def sync_file(descriptor: int) -> None:
    """Make what was written survive a power cut. On macOS fsync stops at the drive's cache."""
    with suppress(ImportError, OSError):  # Not every file system has the stronger call.
        import fcntl

        if hasattr(fcntl, "F_FULLFSYNC"):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the folder's renames survive a power cut, except on Windows, which cannot open one."""
    if hasattr(os, "O_DIRECTORY"):
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)


def lock_file(file: IO[Any], *, wait: bool) -> None:
    """Keep other processes from locking it until it is closed. Raises `OSError` if it cannot.

    That is `BlockingIOError` if another has the lock, and `wait` is false.
    """
    try:
        import fcntl
    except ImportError:
        raise OSError(errno.ENOLCK, "this system has no flock") from None
    fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


@contextmanager
def secret_path(content: bytes) -> Iterator[str]:
    """A path to `content` for as long as the block lasts, which no other user can read.

    On Linux it is in memory. Elsewhere it is a file in a private temporary folder.
    """
    with ExitStack() as stack:
        path = None
        with suppress(AttributeError, OSError):  # A sandbox may refuse the call, or hide /proc.
            stack.callback(os.close, descriptor := os.memfd_create("secret"))
            Path(in_memory := f"/proc/self/fd/{descriptor}").write_bytes(content)
            path = in_memory
        if path is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="cocoa-"))
            Path(path := str(Path(folder, "secret"))).write_bytes(content)
        yield path


def allowed_cpus() -> int:
    """How many CPUs this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def yield_address() -> int:
    """Where the C function `int f(void)` is that lets another thread run."""
    if hasattr(ctypes, "windll"):
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    address = ctypes.cast(function, ctypes.c_void_p).value
    assert address is not None
    return address


def check_daemons_can_run() -> None:
    """They need POSIX signals, process groups and locks, and to delete files that are mapped."""
    if not hasattr(os, "setpgid"):
        raise InputError(
            "the server and its workers cannot run on Windows; train without workers, or in WSL"
        )


def fast_event_loop() -> Callable[[], Any] | None:
    """What makes one of uvloop's, if that is installed."""
    try:
        import uvloop
    except ImportError:
        return None
    return uvloop.new_event_loop
