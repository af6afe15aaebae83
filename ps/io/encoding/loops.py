"""The compiled loops that turn a batch of a table into sparse rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel
from ...base.jit.intrinsics import floats_at, pointer_to, prefetch
from ...base.limits import MAX_VALUE

EMPTY = -1
"""In place of a cell's feature."""
UNUSUAL = 2
"""The mark of a cell that may need respelling."""
TILE_ROWS = 16
_LONGEST_WORD = len("false")
# A block of rows that is sorted together stays in the processor's cache.
_BLOCK_ROWS, _BLOCK_CELLS = 96, 2**14
_AHEAD = 16


@kernel
def are_in_range(numbers: Array, count: int) -> bool:
    """False also for NaN. `numbers` has the address of each column."""
    is_sound = True
    for address in numbers:
        column = floats_at(address)
        for i in range(count):
            is_sound &= abs(column[i]) <= MAX_VALUE
    return is_sound


@inlined
def _put(entries: Any, at: Any, column: Any, value: float) -> Any:
    """Returns the next free place. A zero is written too, which spares a branch, and then lost."""
    columns, values, residuals = entries
    narrow = np.float32(value)
    columns[at], values[at], residuals[at] = column, narrow, value - narrow
    return at + np.uint64(value != 0.0)


@inlined
def _count(entries: Any, at: Any, column: Any, last: Any) -> Any:
    """Adds 1, to the entry before if that has the same column. Returns the next free place."""
    columns, values, residuals = entries
    if column == last:
        values[at - np.uint64(1)] += 1.0
        return at
    columns[at], values[at], residuals[at] = column, 1.0, 0.0
    return at + np.uint64(1)


@kernel
def fill_rows(
    kept: Array,
    numbers: Array,
    number_columns: Array,
    vectors: tuple[Array, Array, Floats],
    slots: Array,
    hashed: tuple[Array, Array, int],
    rows: tuple[Array, Array, Array, Array],
    tile: Floats,
) -> bool:
    """One row for each in `kept`. Returns whether any residual is not zero.

    `rows` needs room for every cell, and one more entry. `numbers` has the address of each column,
    and `slots` a line for each. A slot holds the feature in which its cell counts 1, or `EMPTY`.
    Those features come next. `hashed` has each new row's start, their sorted buckets, and the
    feature of bucket 0. `tile` is room for `TILE_ROWS` rows of numbers.
    """
    starts, vector_columns, vector_values = vectors
    hash_starts, buckets, first_hashed = hashed
    offsets, columns, values, residuals = rows
    one, at, is_inexact = np.uint64(1), np.uint64(0), False
    chosen = np.empty(len(slots), np.int32)
    entries = pointer_to(columns), pointer_to(values), pointer_to(residuals)
    width, places, own = len(numbers), pointer_to(number_columns), pointer_to(tile)
    offsets[0] = 0
    for number in range(len(kept)):
        if number % TILE_ROWS == 0:  # Each column is read a cache line at a time.
            for j in range(width):
                column = floats_at(numbers[j])
                for row in range(min(TILE_ROWS, len(kept) - number)):
                    own[row * width + j] = column[pointer_to(kept)[number + row]]
        i, line, first = np.uint64(kept[number]), number % TILE_ROWS * width, at
        k, end = np.uint64(starts[i]), np.uint64(starts[i + one])
        zeros = 0
        for j in range(width if k == end else 0):  # In vector instructions, hoping for no zero.
            _put(entries, np.int64(at) + j, places[j], own[line + j])
            zeros += own[line + j] == 0.0
        if k == end and not zeros:
            at += np.uint64(width)
        else:
            for j in range(width):
                while k < end and vector_columns[k] < places[j]:
                    at = _put(entries, at, vector_columns[k], vector_values[k])
                    k += one
                at = _put(entries, at, places[j], own[line + j])
            while k < end:
                at = _put(entries, at, vector_columns[k], vector_values[k])
                k += one
        for j in range(first, first if is_inexact else at):
            is_inexact |= residuals[j] != 0.0

        count, last = 0, EMPTY
        for j in range(np.uint64(len(slots))):
            chosen[count] = slots[j, i]
            count += slots[j, i] != EMPTY
        _sort(chosen, count)
        for j in range(np.uint64(count)):
            at, last = _count(entries, at, chosen[j], last), chosen[j]
        for j in range(np.uint64(hash_starts[number]), np.uint64(hash_starts[number + 1])):
            feature = first_hashed + buckets[j]
            at, last = _count(entries, at, feature, last), feature
        offsets[number + 1] = at
    return is_inexact


@inlined
def _sort(items: Array, count: int) -> None:
    """By insertion, because they are nearly always in order already."""
    for placed in range(1, count):
        carried, j = items[np.uint64(placed)], placed
        while j and carried < items[np.uint64(j - 1)]:
            items[j], j = items[j - 1], j - 1
        items[np.uint64(j)] = carried


@kernel
def sort_rows(starts: Array, buckets: Array, longest: int) -> None:
    """Each row's, many rows at a time: hashes would defeat a branch for each comparison."""
    room = np.empty(max(longest, _BLOCK_CELLS), np.uint32)
    block, own, first = pointer_to(room), pointer_to(buckets), 0
    while first < len(starts) - 1:
        rows, length = 0, 0
        while rows < min(_BLOCK_ROWS, len(starts) - 1 - first):
            longer = max(length, starts[first + rows + 1] - starts[first + rows])
            if longer * (rows + 1) > len(room):
                break
            rows, length = rows + 1, longer
        for k in range(length * rows):
            block[k] = 0xFFFFFFFF
        for row in range(rows):
            start = starts[first + row]
            for j in range(starts[first + row + 1] - start):
                block[j * rows + row] = own[start + j]
        _sort_lines(block, length, rows)
        for row in range(rows):
            start = starts[first + row]
            for j in range(starts[first + row + 1] - start):
                own[start + j] = block[j * rows + row]
        first += rows


@inlined
def _sort_lines(block: Any, count: int, width: int) -> None:
    """Each column of the block, by Batcher's merge exchange, whose comparisons are fixed."""
    top = 1
    while 2 * top < count:
        top *= 2
    run = top
    while run:
        first, gap, next_gap = 0, run, top
        while gap:
            for line in range(first, count - gap, 2 * run):
                low, high = line * width, (line + gap) * width
                for k in range(min(run, count - gap - line) * width):
                    one, other = block[low + k], block[high + k]
                    block[low + k], block[high + k] = min(one, other), max(one, other)
            first, gap, next_gap = run, next_gap - run, next_gap // 2
        run //= 2


@kernel
def mark_cells(offsets: Array, text: Array, marks: Array) -> bool:
    """0 for an empty cell, `UNUSUAL`, or else 1. Returns whether any is unusual."""
    signs, is_any = np.uint8(0), False
    for k in range(np.uint64(offsets[0]), np.uint64(offsets[-1])):
        signs |= np.uint8(np.uint8(text[k] - ord("0")) >= 0x50) | np.uint8(text[k] == ord(":"))
    is_short = False
    for i in range(np.uint64(len(marks))):
        marks[i] = 1
        is_short |= offsets[i + np.uint64(1)] - offsets[i] <= _LONGEST_WORD
    cells = pointer_to(text)
    for i in range(np.uint64(len(marks) if signs or is_short else 0)):
        start, length = offsets[i], offsets[i + np.uint64(1)] - offsets[i]
        is_unusual = length > 0 and _may_be_respelled(cells, start, length, not signs)
        marks[i] = UNUSUAL if is_unusual else length > 0
        is_any |= is_unusual
    return is_any


@kernel
def split_words(
    offsets: Array, text: Array, in_words: Array, starts: Array, ends: Array, words: Array
) -> None:
    """`in_words` has what each byte becomes, which is a space if it is in no word.

    `words` gets them end to end, `ends` their offsets, and `starts` each cell's first word.
    """
    at, count, cells, table = np.uint64(0), np.uint64(0), pointer_to(text), pointer_to(in_words)
    own, own_ends = pointer_to(words), pointer_to(ends)
    starts[0], ends[0] = 0, 0
    for i in range(len(starts) - 1):
        was_in = False
        for k in range(offsets[i], offsets[i + 1]):  # No branch: word lengths cannot be guessed.
            byte = table[cells[k]]
            own[at] = byte
            is_in = byte != ord(" ")
            at += np.uint64(is_in)
            own_ends[count + np.uint64(1)] = at
            count += np.uint64(was_in > is_in)
            was_in = is_in
        count += np.uint64(was_in)
        starts[i + 1] = count


@kernel
def hash_items(
    heads: Array,
    head_counts: Array,
    prefix: Array,
    items: tuple[Array, Array, Array],
    rows: Array,
    ngrams: int,
    seed: int,
    bits: int,
    found: tuple[Array, Array, Array],
) -> None:
    """For each of the rows: hash each of its heads, with the prefix and each of its n-grams.

    A head is the state of the hash after the earlier parts of a cross. Without `heads` they are
    empty, and without `head_counts` a row has one. `found` has room for states, which are kept if
    `bits` is 0; room for |hash| mod 2**bits; and each row's next free place there.
    """
    starts, offsets, text = pointer_to(items[0]), pointer_to(items[1]), pointer_to(items[2])
    states, buckets, free = pointer_to(found[0]), pointer_to(found[1]), pointer_to(found[2])
    first = _absorb((np.uint32(seed), 0, 0), pointer_to(prefix), 0, len(prefix))
    mask, used = (1 << bits) - 1, 0
    if bits and not len(items[0]) and not len(head_counts):  # The usual case, in fewer steps.
        for number in range(len(rows)):
            row = pointer_to(rows)[number]
            prefetch(found[1], free[min(number + _AHEAD, len(rows) - 1)])
            length = offsets[row + 1] - offsets[row]
            if length:
                buckets[free[number]] = _digest(_absorb(first, text, offsets[row], length)) & mask
                free[number] += 1
        return
    for number in range(len(rows)):
        at, start, end = free[number], rows[number], rows[number] + 1
        if len(items[0]):
            start, end = starts[start], starts[end]
        for _ in range(head_counts[number] if len(head_counts) else 1):
            head = first
            if len(heads):
                head = np.uint32(heads[used, 0]), heads[used, 1], heads[used, 2]
                head, used = _absorb(head, pointer_to(prefix), 0, len(prefix)), used + 1
            for k in range(start, end):
                if offsets[k + 1] == offsets[k]:
                    continue
                state = head
                for last in range(k, min(k + ngrams, end)):
                    if last > k:
                        state = _with_bytes(state, ord(" "), 1)
                    state = _absorb(state, text, offsets[last], offsets[last + 1] - offsets[last])
                    if bits:
                        buckets[at] = _digest(state) & mask
                    else:
                        states[3 * at], states[3 * at + 1], states[3 * at + 2] = state
                    at += 1
        free[number] = at


# MurmurHash3 for x86. A library would hash the prefix again for each item, and need it copied
# beside that, which takes twice as long. The state is the hash, the bytes that do not yet fill a
# word, and the length so far.


@inlined
def _absorb(state: Any, text: Any, start: int, length: int) -> Any:
    hashed, rest, before = state
    for at in range(start, start + length - 3, 4):
        word = text[at] | text[at + 1] << 8 | text[at + 2] << 16 | np.int64(text[at + 3]) << 24
        rest |= np.int64(word) << 8 * (before & 3)
        hashed, rest = _mixed(hashed, rest), rest >> 32
    state, odd = (hashed, rest, before + (length & ~3)), length & 3
    if not odd:
        return state
    at = start + length - odd
    tail = text[at] | text[at + odd // 2] << 8 * (odd // 2) | text[at + odd - 1] << 8 * (odd - 1)
    return _with_bytes(state, np.int64(tail), odd)


@inlined
def _with_bytes(state: Any, word: Any, count: int) -> Any:
    """Of fewer than four."""
    hashed, rest, before = state
    rest |= word << 8 * (before & 3)
    is_full = (before & 3) + count >= 4
    return _mixed(hashed, rest) if is_full else hashed, rest >> 32 * is_full, before + count


@inlined
def _mixed(hashed: Any, word: Any) -> Any:
    return np.uint32(_rotated(hashed ^ _scrambled(word), 13) * 5 + 0xE6546B64)


@inlined
def _digest(state: Any) -> Any:
    """Without its sign."""
    hashed = np.uint32(state[0] ^ _scrambled(state[1]) ^ np.uint32(state[2]))
    hashed = np.uint32((hashed ^ hashed >> np.uint32(16)) * np.uint32(0x85EBCA6B))
    hashed = np.uint32((hashed ^ hashed >> np.uint32(13)) * np.uint32(0xC2B2AE35))
    return abs(np.int64(np.int32(hashed ^ hashed >> np.uint32(16))))


@inlined
def _scrambled(word: Any) -> Any:
    return np.uint32(_rotated(np.uint32(word) * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593))


@inlined
def _rotated(word: Any, by: int) -> Any:
    return np.uint32(np.uint32(word) << np.uint32(by) | np.uint32(word) >> np.uint32(32 - by))


@inlined
def _may_be_respelled(text: Any, start: int, length: int, is_plain: bool) -> bool:
    """Short and like NA, \\N or true; not ASCII; padded; or like a float, a time or a duration.

    `is_plain` says that it has only letters, digits and the like.
    """
    first, last = text[np.uint64(start)], text[np.uint64(start + length - 1)]
    lower = first | 0x20
    is_like_a_word = (lower == ord("n")) | (lower == ord("t")) | (lower == ord("f"))
    if (length <= _LONGEST_WORD) & (is_like_a_word | (first == ord("#")) | (first == ord("\\"))):
        return True
    if is_plain:
        return False
    if first <= ord(" ") or last <= ord(" "):
        return True
    is_figure = first <= ord("9")
    for k in range(length):
        byte = text[np.uint64(start + k)]
        is_late_sign = k >= length - 3 and (byte == ord("-") or byte == ord("+"))
        if byte >= 0x80 or (is_figure and (is_late_sign or byte == ord(":") or byte == ord(" "))):
            return True
    return bool(length > 2 and text[np.uint64(start + length - 2)] == ord(".") and last == ord("0"))
