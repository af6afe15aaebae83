"""An input file's bytes, wherever it lies and however it is packed or encoded."""

from __future__ import annotations

import codecs
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal

from ...base.text import WIDE, encoding_of
from ...errors import InputError
from ..storage.input_file import STANDARD_INPUT, InputFile, naming_os_errors
from ..storage.ranges import RangedFile
from ..storage.urls import downloaded, is_url
from .detection import binary_format
from .unpacking import is_packed, stream_of, unpacked

LINE_BREAK = re.compile(rb"\r\n?|\n")
_HEAD_BYTES, _BLOCK_BYTES = 2**16, 2**20
Need = Literal["all", "part", "head"]
_Opener = Callable[[], AbstractContextManager[Any]]


@dataclass(frozen=True)
class Source:
    """Unpacked and, if it is text, with ASCII's bytes for ASCII's characters."""

    name: str
    """For messages. That of a zip is followed by its member's."""
    head: bytes
    _open: _Opener
    size: int | None = None
    """None unless it can seek."""
    path: str | None = None
    """If these are the very bytes of a local file."""
    is_pipe: bool = False
    """It can be opened only once."""
    is_remote: bool = False

    @contextmanager
    def open(self, offset: int = 0) -> Iterator[IO[bytes]]:
        """`read(n)` gives n bytes, unless the end comes first."""
        with naming_os_errors(self.name), self._open() as file:
            if self.size is not None:
                file.seek(offset)
            else:
                while offset and (skipped := len(file.read(min(offset, _BLOCK_BYTES)))):
                    offset -= skipped
            yield file

    def read_all(self) -> bytes:
        with self.open() as file:
            return file.read()

    def lines_before(self, offset: int) -> int:
        """It reads the file again, so it is for messages only."""
        lines, last = 0, b""
        with self.open() as file:
            while offset > 0 and (block := file.read(min(offset, _BLOCK_BYTES))):
                lines += count_breaks(block) - (last + block[:1] == b"\r\n")
                offset, last = offset - len(block), block[-1:]
        return lines

    @contextmanager
    def copied(self) -> Iterator[Source]:
        """In a temporary file, which can seek."""
        with tempfile.TemporaryDirectory(prefix="cocoa-", ignore_cleanup_errors=True) as folder:
            with self.open() as file, (copy := Path(folder, "table")).open("wb") as target:
                shutil.copyfileobj(file, target)
            size = copy.stat().st_size
            yield Source(self.name, self.head, partial(copy.open, "rb"), size, str(copy))


def count_breaks(text: bytes) -> int:
    breaks = text.count(b"\n")
    return breaks + text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else breaks


@contextmanager
def open_source(
    file: InputFile, encoding: str | None = None, need: Need = "all"
) -> Iterator[Source]:
    """By what it holds, not by its name. `need` decides whether a URL is downloaded."""
    with ExitStack() as stack:
        place, is_remote = file.location, is_url(file.location)
        remote = RangedFile.at(place) if is_remote else None
        if remote and (need == "head" or _suits_ranges(remote.fetch(0, 8), file.name, need)):
            found = _source(stack, file.name, remote.open, encoding, remote.size)
        elif is_remote or file.is_on_disk:
            path = Path(stack.enter_context(downloaded([place]))[0])
            found = _source(
                stack, file.name, partial(path.open, "rb"), encoding, path.stat().st_size
            )
            found = found if found.size is None else replace(found, path=str(path))
        else:
            is_input, pipe = place == STANDARD_INPUT, partial(Path(place).open, "rb")
            start = partial(nullcontext, sys.stdin.buffer) if is_input else pipe
            found = _source(stack, file.name, start, encoding, None)
        yield replace(found, is_remote=is_remote)


def _suits_ranges(head: bytes, name: str, need: Need) -> bool:
    is_plain_text = not (is_packed(head) or binary_format(head, name) or b"\0" in head)
    return head.startswith(b"PAR1") or (need == "part" and is_plain_text)


def _source(
    stack: ExitStack, name: str, start: _Opener, encoding: str | None, size: int | None
) -> Source:
    """`size` is None for a pipe, which `stack` then keeps open."""

    @contextmanager
    def decoded() -> Iterator[tuple[Any, str, bool]]:
        with naming_os_errors(name), start() as raw:
            given = raw if hasattr(raw, "peek") else io.BufferedReader(raw, _HEAD_BYTES)
            with unpacked(given, name) as (stream, own_name):
                text = _in_utf8(stream, own_name, encoding)
                yield text, own_name, text is given

    @contextmanager
    def again() -> Iterator[Any]:
        with decoded() as opened:
            yield opened[0]

    with ExitStack() as first:
        stream, own_name, is_plain = first.enter_context(decoded())
        head = stream.read(_HEAD_BYTES)
        if size is not None:
            return Source(name, head, start, size) if is_plain else Source(own_name, head, again)
        stack.enter_context(first.pop_all())
    rest = stream_of(chain([head], _blocks(stream)))
    return Source(own_name, head, partial(nullcontext, rest), is_pipe=True)


def _in_utf8(stream: Any, name: str, encoding: str | None) -> Any:
    """For UTF-16 and UTF-32, whose characters have zero bytes, and for what --encoding names."""
    if binary_format(head := stream.peek(8)[:_HEAD_BYTES], name):
        return stream
    if b"\0" in head and (found := encoding_of(head)) in WIDE:
        encoding = found

    def recoded(encoding: str) -> Iterator[bytes]:
        try:
            b" ".decode(encoding, "ignore")  # It refuses the codecs that make no text.
            yield from codecs.iterencode(codecs.iterdecode(_blocks(stream), encoding), "utf-8")
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{name} cannot be read with --encoding {encoding}: {error}") from None

    return stream_of(recoded(encoding)) if encoding else stream


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, _HEAD_BYTES), b"")
