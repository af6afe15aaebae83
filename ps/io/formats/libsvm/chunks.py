"""Cutting text into chunks of whole lines, all of them or one worker's share."""

from __future__ import annotations

import codecs
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import IO

from ....base.limits import MAX_LINE_BYTES
from ....errors import InputError
from ..reader import Share
from ..sources import LINE_BREAK, Source, count_breaks

CHUNK_BYTES = 2 * 2**20
_MAX_STRETCHES, _MIN_STRETCH_BYTES = 256, 2**14


@dataclass(frozen=True)
class Chunk:
    text: bytes
    """Whole lines, ending in a line break."""
    source: str
    lines_before: Callable[[], int]
    """For error messages. It may read the file again."""

    def error(self, line_in_chunk: int, cause: str) -> InputError:
        return InputError(f"{self.source}, line {self.lines_before() + line_in_chunk + 1}: {cause}")


def read_chunks(source: Source, share: Share) -> Iterator[Chunk]:
    with source.open() as file:
        yield from (_share_of_stream if source.size is None else _share_of_file)(
            source, file, share
        )


def _share_of_file(source: Source, file: IO[bytes], share: Share) -> Iterator[Chunk]:
    # From a store, each read is a request.
    for start, stop in _stretches(
        file, share, CHUNK_BYTES if source.is_remote else _MIN_STRETCH_BYTES
    ):
        file.seek(start)
        for text in _whole_lines(iter(partial(_read_until, file, stop), b"")):
            yield _cleaned(Chunk(text, source.name, partial(source.lines_before, start)))
            start += len(text)


def _share_of_stream(source: Source, file: IO[bytes], share: Share) -> Iterator[Chunk]:
    """A stream cannot seek, so all of it is decoded and the share is cut from every block."""
    share.check_needs_no_seeking(source.name)
    lines, head = 0, file.read(len(source.head))
    for text in _whole_lines(chain([head], iter(partial(file.read, CHUNK_BYTES), b""))):
        for start, stop in _stretches(io.BytesIO(text), share, _MIN_STRETCH_BYTES):
            lines_before = partial(_lines_before, text, start, lines)
            yield _cleaned(Chunk(text[start:stop], source.name, lines_before))
        lines += count_breaks(text)


def _stretches(file: IO[bytes], share: Share, least: int) -> Iterator[tuple[int, int]]:
    """The share's ranges of bytes, each moved forward to the start of a line.

    Shares take turns along the file, so they are alike even if it is sorted. Contiguous shares
    of a sorted file can need tens of times more rounds.
    """
    size = file.seek(0, io.SEEK_END)
    turns = min(_MAX_STRETCHES, 1 + size // (share.count * least))
    turns = 1 if share.count == 1 or share.is_contiguous else turns
    count, line_start = share.count * turns, 0
    for index in share.turns(turns):
        cuts = []
        for position in Share(index, count).bounds(size):
            if position > line_start:
                line_start = _next_line_start(file, position)
            cuts.append(line_start)
        if cuts[0] < cuts[1]:
            yield cuts[0], cuts[1]


def _read_until(file: IO[bytes], stop: int) -> bytes:
    return file.read(min(CHUNK_BYTES, stop - file.tell()))


def _whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks that end at a line break. A line over the limit ends them, cut short."""
    unfinished: list[bytes] = []
    for block in blocks:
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
    if len(text) > MAX_LINE_BYTES and not LINE_BREAK.search(text, 0, MAX_LINE_BYTES + 1):
        raise chunk.error(0, f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
    if not text.endswith((b"\n", b"\r")):
        text += b"\n"
    if codecs.BOM_UTF8[:1] in text:  # Joining files leaves marks in the middle.
        text = text.replace(codecs.BOM_UTF8, b" ")
    return Chunk(text, chunk.source, chunk.lines_before)


def _next_line_start(file: IO[bytes], position: int) -> int:
    """The first offset at or after `position` where a line starts, or the end of the file."""
    file.seek(position - 1)
    size = 128
    while block := file.read(size := min(2 * size, CHUNK_BYTES)):
        if block.endswith(b"\r"):
            block += file.read(1)
        if found := LINE_BREAK.search(block):
            return file.tell() - len(block) + found.end()
    return file.tell()


def _lines_before(text: bytes, offset: int, earlier: int) -> int:
    return earlier + count_breaks(text[:offset])
