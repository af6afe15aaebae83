"""An Arrow column as the `Items` that go into its keys, with no Python object for a cell."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...base.arrays import Array
from ...data.keys import in_a_word
from . import loops
from .arrow import as_strings, emptied, plain
from .cells import Text
from .hashing import ONE_EACH, Items, view
from .vectors import is_list, list_lengths

NO_TEXT = (UnicodeError, pa.ArrowException)
"""What these functions raise for cells that are no text."""
# As in N/A. Cells that --na-values names are null already.
_MOST_BLANK_WORDS = 2
_ASCII_IN_WORDS = bytes([*map(in_a_word, range(0x80)), *range(0x80, 0x100)])


def value_items(column: Any, spell: Callable[[str], str]) -> tuple[Items, Array, bool]:
    """Each cell's value, or its list's items; which cells are empty; and whether they are lists."""
    are_lists = is_list((column := plain(column)).type)
    cells = as_strings(plain(pc.list_flatten(column)) if are_lists else column)
    (offsets, text), marks = _parts(cells), np.empty(len(cells), np.uint8)
    if loops.mark_cells(offsets, text, marks):
        is_unusual = marks == loops.UNUSUAL
        distinct = cells.filter(is_unusual).dictionary_encode()
        usual = [spell(cell.strip()) for cell in distinct.dictionary.to_pylist()]
        places = np.arange(len(cells))
        places[is_unusual] = len(cells) + distinct.indices.to_numpy().astype(np.int64)
        offsets, text = _parts(pa.concat_arrays([cells, pa.array(usual, pa.string())]).take(places))
        marks = (np.diff(offsets) > 0).view(np.uint8)
    if not are_lists:
        return Items(ONE_EACH, offsets, text, marks), marks == 0, False
    starts = np.append(0, list_lengths(column).cumsum())
    sizes = np.diff(np.append(0, marks.cumsum(dtype=np.int64))[starts])
    is_empty = column.is_null().to_numpy(zero_copy_only=False)
    return Items(starts, offsets, text, sizes), is_empty, True


def text_items(column: Text) -> Items:
    """Of cells that are spelled as usual, and of which none is empty."""
    cells = pa.array(column.values, pa.string()).take(column.codes)
    return Items(ONE_EACH, *_parts(cells), np.ones(len(cells), np.uint8))


def word_items(column: Any, blanks: Collection[str]) -> Items:
    """`blanks` are the words for an empty cell."""
    words = _words(cells := as_strings(plain(column)))
    short = np.flatnonzero(words.sizes <= _MOST_BLANK_WORDS)
    if len(short) and emptied(cells.take(short), {*blanks} - {""}).null_count:
        return _words(as_strings(emptied(cells, blanks)))
    return words


def _words(cells: Any) -> Items:
    offsets, text = _parts(cells)
    if text[offsets[0] : offsets[-1]].max(initial=0) >= 0x80:
        offsets, text = _lowered(offsets, text)
    size, starts = int(offsets[-1] - offsets[0]), np.empty(len(offsets), np.int64)
    ends, words = np.empty((size + len(offsets)) // 2 + 2, np.int32), np.empty(size + 1, np.uint8)
    loops.split_words(offsets, text, view(_ASCII_IN_WORDS, np.uint8), starts, ends, words)
    return Items(starts, view(ends, np.int32), view(words, np.uint8), np.diff(starts))


def _parts(cells: Any) -> tuple[Array, Array]:
    if not len(cells):
        return view(bytes(4), np.int32), view(None, np.uint8)
    _, ends, text = cells.buffers()
    return view(ends, np.int32)[cells.offset :][: len(cells) + 1], view(text, np.uint8)


def _lowered(offsets: Array, text: Array) -> tuple[Array, Array]:
    """In NFC, with each code point `in_a_word`. It works on one string, with a NUL after each cell.

    Arrow's own functions follow another version of Unicode than Python's.
    """
    own = text[offsets[0] : offsets[-1]]
    joined = np.insert(np.maximum(own, 1), offsets[1:] - offsets[0], 0).tobytes().decode()
    codes = np.frombuffer(unicodedata.normalize("NFC", joined).encode("utf-32-le"), "<u4")
    known = _known_code_points()
    if len(new := np.unique(codes[(known[codes] == 0) & (codes > 0)])):
        known[new] = list(map(in_a_word, new.tolist()))
    text = view(known[codes].tobytes().decode("utf-32-le").encode(), np.uint8)
    return view(np.append(0, np.flatnonzero(text == 0)).astype(np.int32), np.int32), text


@cache
def _known_code_points() -> Array:
    """Each one `in_a_word`, or 0 until it is met. Asking for them all would take half a second."""
    return np.zeros(0x110000, "<u4")
