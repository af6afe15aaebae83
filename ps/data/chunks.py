"""Cutting text into chunks of whole lines, all of them or one worker's share."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

from ..errors import InputError
from ..limits import MAX_LINE_BYTES
from .sources import Source

CHUNK_BYTES = 2 * 2**20
_LINE_BREAK = re.compile(rb"\r\n?|\n")


@dataclass(frozen=True)
class Share:
    """The `index`-th of `count` parts. Together the parts hold every line once."""

    index: int = 0
    count: int = 1

    def bounds(self, size: int) -> tuple[int, int]:
        return size * self.index // self.count, size * (self.index + 1) // self.count


@dataclass(frozen=True)
class Chunk:
    text: bytes
    """Whole lines, ending in a line break."""
    source: str
    lines_before: Callable[[], int]
    """For error messages. It may re-read the file, so call it while the source is open."""

    def error(self, line_in_chunk: int, cause: str) -> InputError:
        return InputError(f"{self.source}, line {self.lines_before() + line_in_chunk + 1}: {cause}")


def read_chunks(source: Source, share: Share) -> Iterator[Chunk]:
    if source.plain_file is None:
        return _share_of_stream(source, share)
    return _share_of_file(source, source.plain_file, share)


def _share_of_file(source: Source, file: IO[bytes], share: Share) -> Iterator[Chunk]:
    """The lines that start in the share's range of bytes. No other part of the file is read."""
    start, stop = (_next_line_start(file, at) for at in share.bounds(file.seek(0, io.SEEK_END)))
    file.seek(offset := start)

    def chunk_at(offset: int, text: bytes) -> Chunk:
        return Chunk(text, source.name, lambda: _count_lines_before(file, offset))

    for text in _whole_lines(lambda size: source.read(min(size, stop - file.tell()))):
        yield _cleaned(chunk_at(offset, text))
        offset += len(text)


def _share_of_stream(source: Source, share: Share) -> Iterator[Chunk]:
    """A stream cannot seek, so all of it is decoded and the share is cut from every chunk."""

    def chunk_after(lines: int, text: bytes) -> Chunk:
        return Chunk(text, source.name, lambda: lines)

    lines = 0
    for text in _whole_lines(source.read):
        start, stop = (_next_line_start(io.BytesIO(text), at) for at in share.bounds(len(text)))
        if start < stop:
            yield _cleaned(chunk_after(lines + _count_breaks(text[:start]), text[start:stop]))
        lines += _count_breaks(text)


def _whole_lines(read: Callable[[int], bytes]) -> Iterator[bytes]:
    """Blocks that end at a line break. A line over the limit ends them, cut short."""
    unfinished: list[bytes] = []
    while block := read(CHUNK_BYTES):
        # A final CR may be half of a CRLF.
        end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
        if end:
            yield b"".join([*unfinished, memoryview(block)[:end]])
            unfinished.clear()
        unfinished.append(block[end:])
        if sum(map(len, unfinished)) > MAX_LINE_BYTES:
            break
    if rest := b"".join(unfinished):
        yield rest


def _cleaned(chunk: Chunk) -> Chunk:
    """Enforce the line limit, end the last line, and drop byte-order marks."""
    text = chunk.text
    if len(text) > MAX_LINE_BYTES and not _LINE_BREAK.search(text, 0, MAX_LINE_BYTES + 1):
        raise chunk.error(0, f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
    if not text.endswith((b"\n", b"\r")):
        text += b"\n"
    if codecs.BOM_UTF8[:1] in text:  # Joining files leaves marks in the middle.
        text = text.replace(codecs.BOM_UTF8, b" ")
    return Chunk(text, chunk.source, chunk.lines_before)


def _next_line_start(file: IO[bytes], position: int) -> int:
    """The first offset at or after `position` where a line starts, or the end of the file."""
    if position == 0:
        return 0
    file.seek(position - 1)
    while block := file.read(io.DEFAULT_BUFFER_SIZE):
        if block.endswith(b"\r"):
            block += file.read(1)
        if found := _LINE_BREAK.search(block):
            return file.tell() - len(block) + found.end()
    return file.tell()


def _count_lines_before(file: IO[bytes], offset: int) -> int:
    file.seek(0)
    return sum(map(_count_breaks, _whole_lines(lambda n: file.read(min(n, offset - file.tell())))))


def _count_breaks(text: bytes) -> int:
    breaks = text.count(b"\n")
    return breaks + text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else breaks
