"""Passes over a node's rows a piece at a time, which so need no further number for every row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from ...base.arrays import Floats
from ...base.threads import ThreadTeam
from ...data.rows import Matrix, SparseRows, loops
from ...data.rows.sparse import sum_of_blocks

Outcome = TypeVar("Outcome")

ROWS_AT_ONCE = 2**16
ALONE = ThreadTeam(1)


def spans_between(start: int, stop: int) -> Iterator[slice]:
    return (slice(at, min(at + ROWS_AT_ONCE, stop)) for at in range(start, stop, ROWS_AT_ONCE))


def is_tall(matrix: Matrix) -> bool:
    """Has it sparse rows for several pieces? The functions below need that."""
    return isinstance(matrix.stored, SparseRows) and matrix.stored.n_rows > 4 * ROWS_AT_ONCE


def map_pieces(
    work: Callable[[slice, Matrix], Outcome], matrix: Matrix, team: ThreadTeam
) -> list[Outcome]:
    """work(which rows, those rows), which must keep to its own thread."""
    blocks = _rows(matrix).blocks(team)
    found = team.map(lambda block: [work(*piece) for piece in _pieces(matrix, *block)], blocks)
    return [outcome for outcomes in found for outcome in outcomes]


def sum_pieces(
    factors_of: Callable[[slice, Matrix], Floats], matrix: Matrix, team: ThreadTeam, power: int = 1
) -> Floats:
    """`Matrix.weighted_sum` or, with a `power` of 2, `weighted_squares`."""
    add_rows = loops.add_squares if power == 2 else loops.add_rows

    def add(total: Floats, start: int, stop: int) -> None:
        for at, piece in _pieces(matrix, start, stop):
            add_rows(_rows(piece), factors := factors_of(at, piece), total, 0, len(factors))
            if matrix.constant:
                total[-1] += matrix.constant**power * factors.sum()

    return sum_of_blocks(add, (matrix.width,), _rows(matrix).blocks(team, 2 * matrix.width), team)


def _pieces(matrix: Matrix, start: int, stop: int) -> Iterator[tuple[slice, Matrix]]:
    for at in spans_between(start, stop):
        yield at, replace(matrix, stored=_rows(matrix).between(at.start, at.stop).read_only())


def _rows(matrix: Matrix) -> SparseRows:
    assert isinstance(matrix.stored, SparseRows)
    return matrix.stored
