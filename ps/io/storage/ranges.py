"""Reading parts of a file in a store, without fetching the rest."""

from __future__ import annotations

import io
import threading
from contextlib import suppress
from typing import Any

from ...errors import CocoaError
from .urls import has_query, is_chained, is_session, naming_failures, opened


class RangedFile:
    """Thread-safe."""

    def __init__(self, url: str, handle: Any) -> None:
        self._url, self._handle, self._lock = url, handle, threading.Lock()
        self.size: int = handle.size

    @classmethod
    def at(cls, url: str) -> RangedFile | None:
        """None if the store cannot do it. A download will then meet any failure, and name it."""
        if is_session(url) or has_query(url) or is_chained(url):
            return None
        with suppress(CocoaError), opened(url) as (system, path):
            handle = system.open(path, "rb", cache_type="none")
            if isinstance(handle.size, int) and handle.size > 1:
                handle.seek(1)  # A server that ignores ranges is found out only past the start.
                return cls(url, handle) if len(handle.read(1)) == 1 else None
        return None

    def fetch(self, start: int, stop: int) -> bytes:
        if (count := min(stop, self.size) - start) <= 0:
            return b""
        with self._lock, naming_failures(self._url):
            self._handle.seek(start)
            content: bytes = self._handle.read(count)
        if len(content) != count:
            raise CocoaError(f"{self._url} changed while it was being read")
        return content

    def open(self) -> io.RawIOBase:
        return _Cursor(self)


class _Cursor(io.RawIOBase):
    def __init__(self, file: RangedFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def read(self, size: int = -1) -> bytes:
        content = self._file.fetch(self._position, self._position + size if size >= 0 else 2**63)
        self._position += len(content)
        return content
