"""Loops over CSV text: following its quotation marks, or dividing it if it has none."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....base.arrays import Array
from ....base.jit.compiling import inlined, kernel
from ....base.jit.intrinsics import floats_at, pointer_to, trailing_zeros

NONE, DOUBLE, BACKSLASH = range(3)
"""How a cell is quoted, in the order of --quote's choices."""
UNCLOSED, STRAY, RAGGED, TOO_LONG, MAYBE_ROWS_IN_CELL, ROWS_IN_CELL = FAULTS = range(6)
_QUOTE, _SPACE, _TAB, _LF, _CR, _ESCAPE, _END_OF_FILE = b'" \t\n\r\\\x1a'
_POINT, _MINUS, _ZERO, _NINE = b".-09"
# Up to this many lines of prose may each have a row's number of commas by chance.
_FEW_ROWS = 4
# Their text stays in the processor's cache while each column is taken from it.
_BLOCK_ROWS = 64
_EACH_BYTE, _LOW_BITS = np.uint64(0x0101010101010101), np.uint64(0x7F7F7F7F7F7F7F7F)
# The top byte of a product with this has the lowest bit of each byte.
_GATHER, _TOP = np.uint64(0x0102040810204080), np.uint64(56)


@kernel
def scan_rows(
    text: Array, start: int, at_least: int, dialect: tuple[int, int, int, int], faults: Array
) -> int:
    """From `start`, which is taken for the start of a row, up to the first row that reaches
    `at_least`. Returns where the last whole row ends.

    `dialect` has the delimiter, the quoting, the cells of a row and the limit on its bytes. Each
    place in `faults` is lowered to where such a fault begins.
    """
    delimiter, quoting, width, limit = dialect
    size, at, row_end, marks, is_filled = len(text), start, start, 0, False
    while at < size:
        byte = text[at]
        at += 1
        if byte == delimiter:
            marks += 1
        elif byte == _QUOTE and quoting != NONE and _opens(text, at - 1, row_end, delimiter):
            opened = at - 1
            at, has_break = _closing(text, at, quoting)
            fault = _fault_around(text, opened, at, delimiter, width) if has_break else -1
            if fault >= 0:
                faults[fault] = min(faults[fault], opened)
            if at >= size:
                faults[UNCLOSED] = opened
                break
            at, is_filled = at + 1, is_filled or at > opened + 1
            while at < size and text[at] != delimiter and _is_padding(text[at]):
                at += 1
            if at < size and not (text[at] == delimiter or text[at] == _LF or text[at] == _CR):
                faults[STRAY] = min(faults[STRAY], opened)
        elif byte == _LF or (byte == _CR and at < size and text[at] != _LF):
            if is_filled and marks + 1 != width:
                faults[RAGGED] = min(faults[RAGGED], row_end)
            if at - row_end > limit:
                faults[TOO_LONG] = min(faults[TOO_LONG], row_end)
            row_end, marks, is_filled = at, 0, False
            if at >= at_least:
                break
        else:
            is_filled |= byte > _SPACE
    return row_end


@inlined
def _opens(text: Array, at: int, row_start: int, delimiter: int) -> bool:
    """Not so an inch mark."""
    before = at - 1
    while before >= row_start and text[before] == _SPACE:
        before -= 1
    return bool(at == row_start or (before >= row_start and text[before] == delimiter))


@inlined
def _closing(text: Array, at: int, quoting: int) -> tuple[int, bool]:
    """The mark that ends a quoted cell, and whether a line break comes before it."""
    size, has_break = len(text), False
    while at < size:
        byte = text[at]
        if byte == _QUOTE and not (quoting == DOUBLE and at + 1 < size and text[at + 1] == _QUOTE):
            break
        has_break |= (byte == _LF) | (byte == _CR)
        at += 2 if byte == _QUOTE or (byte == _ESCAPE and quoting == BACKSLASH) else 1
    return at, has_break


@inlined
def _is_padding(byte: int) -> bool:
    """The last two make a no-break space."""
    is_blank = (byte == _SPACE) | (byte == _TAB) | (byte == _END_OF_FILE)
    return is_blank | (byte == 0xC2) | (byte == 0xA0)


@inlined
def _fault_around(text: Array, start: int, stop: int, delimiter: int, width: int) -> int:
    """-1, unless nearly all the lines that a cell touches would be whole rows without it.

    Even a few are no prose if they all have a number in the same column.
    """
    while start > 0 and text[start - 1] != _LF and text[start - 1] != _CR:
        start -= 1
    lines, whole, marks, length = 0, 0, 0, 0
    digits, others, common = 0, 0, -1  # A bit for each column.
    for at in range(start, len(text) + 1):
        byte = text[at] if at < len(text) else _LF
        if byte != _LF and byte != _CR:
            if (byte >= _ZERO) & (byte <= _NINE):
                digits |= 1 << marks % 63
            elif byte != delimiter and byte != _POINT and byte != _MINUS and byte != _SPACE:
                others |= 1 << marks % 63
            marks, length = marks + (byte == delimiter), length + 1
            continue
        lines, whole = lines + (length > 0), whole + (length > 0 and marks + 1 == width)
        common &= digits & ~others if length else -1
        marks, length, digits, others = 0, 0, 0, 0
        if at > stop:
            break
    if lines < 2 or whole < lines - lines // 4:
        return -1
    return ROWS_IN_CELL if lines > _FEW_ROWS or common else MAYBE_ROWS_IN_CELL


@kernel
def divide_cells(text: Array, delimiter: int, width: int, wanted: Array) -> tuple[Array, Array]:
    """The offsets of each wanted column's cells, and their bytes, as Arrow holds strings.

    The text has no quotation mark or CR, and ends in LF. If a row is ragged, there are no offsets.
    """
    size, starts = len(text), np.empty(len(text) + 1, np.int32)
    count, rows = _find_cells(text, delimiter, pointer_to(starts))
    cells = np.empty(size + 8 * len(wanted), np.uint8)
    if count != rows * width:
        return np.empty((0, 0), np.int32), cells
    free = np.zeros(len(wanted) + 1, np.int64)
    for first in range(0, rows * width, width):
        if text[starts[first + width] - 1] != _LF:
            return np.empty((0, 0), np.int32), cells
        for j in range(np.uint64(len(wanted))):
            cell = np.uint64(first + wanted[j])
            free[j + np.uint64(1)] += starts[cell + np.uint64(1)] - starts[cell] - 1
    offsets = np.empty((len(wanted), rows + 1), np.int32)
    for j in range(len(wanted)):
        offsets[j, 0] = free[j]
        free[j + 1] += free[j] + 8  # A cell is copied eight bytes at a time.
    source, target = np.int64(text.ctypes.data), np.int64(cells.ctypes.data)
    for block in range(0, rows, _BLOCK_ROWS):
        for j in range(len(wanted)):
            at = free[j]
            for row in range(block, min(block + _BLOCK_ROWS, rows)):
                cell = np.uint64(row * width + wanted[j])
                start, stop = starts[cell], starts[cell + np.uint64(1)] - 1
                if stop + 8 > size:
                    for k in range(stop - start):
                        cells[at + k] = text[start + k]
                else:
                    k = 0
                    while k < stop - start:
                        word = floats_at(np.uint64(source + start + k))[0]
                        floats_at(np.uint64(target + at + k))[0] = word
                        k += 8
                at += stop - start
                offsets[np.uint64(j), np.uint64(row + 1)] = at
            free[j] = at
    return offsets, cells


@inlined
def _find_cells(text: Array, delimiter: int, starts: Any) -> tuple[int, Any]:
    """Writes where each starts, and where one more would. Returns the counts of cells and rows."""
    whole, count, rows = len(text) // 64 * 64, 0, np.int64(0)
    words = text[:whole].view(np.uint64)
    starts[0] = 0
    for first in range(0, whole, 64):
        ends, breaks = np.uint64(0), np.uint64(0)
        for j in range(8):
            word = words[np.uint64(first // 8 + j)]
            is_break = _bytes_like(word, _LF)
            ends |= (is_break | _bytes_like(word, delimiter)) * _GATHER >> _TOP << np.uint64(8 * j)
            breaks += is_break
        rows += np.int64(breaks * _EACH_BYTE >> _TOP)
        while ends:
            count += 1
            starts[count] = first + np.int64(trailing_zeros(ends)) + 1
            ends &= ends - np.uint64(1)
    for at in range(whole, len(text)):
        if text[at] == delimiter or text[at] == _LF:
            count, rows = count + 1, rows + (text[at] == _LF)
            starts[count] = at + 1
    return count, rows


@inlined
def _bytes_like(word: Any, byte: int) -> Any:
    """1 in each of its bytes that is that one, and else 0."""
    other = word ^ np.uint64(byte) * _EACH_BYTE
    return ~((other & _LOW_BITS) + _LOW_BITS | other | _LOW_BITS) >> np.uint64(7)
