"""Rows on fewer columns, for presolve."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Floats, index_type
from ...base.limits import MAX_VALUE
from ...base.threads import ThreadTeam
from ...data.rows import DenseRows, SparseRows
from ..kernels import presolve

# A narrower vector stays in the cache, and data with more entries have few rare features.
_MIN_WIDTH, _MAX_ENTRIES_PER_FEATURE = 100_000, 50
# Their weights fit in the second-level cache.
_MOST_COMMON, _SAMPLED_ONE_IN = 2**15, 61


class ReducedRows(NamedTuple):
    rows: SparseRows
    """The kept columns, and then one for each folded row."""
    kept: Array
    """The old numbers of those columns."""
    width: int
    folded: Array
    """The rows whose other entries have become one."""
    norms: Floats
    """Of each row's other entries, if they were folded."""
    rest: SparseRows
    """Those entries, in their old columns."""


def may_gain(rows: SparseRows | DenseRows, width: int) -> bool:
    if isinstance(rows, DenseRows):
        return False
    is_wide = width >= max(_MIN_WIDTH, len(rows.columns) / _MAX_ENTRIES_PER_FEATURE)
    # Mapped rows may not fit in memory, and the copy would have to.
    return is_wide and not rows.is_mapped


def is_repeated(rows: SparseRows, width: int, team: ThreadTeam) -> Array:
    """For each column: does more than one row have it?"""
    return _tally(rows, width, 0.0, team) > 1


def fates_by_count(rows: SparseRows, width: int, team: ThreadTeam) -> Array:
    """For `reduce_rows`. The repeated columns are kept, and the commonest go first."""
    counts = _tally(rows, width, 0.0, team)
    sample = np.sort(counts[::_SAMPLED_ONE_IN], kind="stable")
    least = max(sample[-min(_MOST_COMMON // _SAMPLED_ONE_IN, len(sample))], 2)
    return np.asarray((counts > 1).view(np.uint8) + (counts >= least))


def strengths(rows: SparseRows, width: int, factor: float, team: ThreadTeam) -> Array:
    """For each column, at least `factor` sum_i |x_ij|, or else some number over 1."""
    # A tally is an upper bound, and one unit short of full leaves room for rounding.
    tally = _tally(rows, width, (presolve.FULL - 1) * factor, team)
    return np.divide(tally, presolve.FULL - 2, dtype=np.float32)


def reduce_rows(
    rows: SparseRows, fates: Array, folds: bool, team: ThreadTeam
) -> ReducedRows | None:
    """The columns not kept are dropped or, with `folds`, replaced by each row's norm in them.

    `fates` holds booleans, or those of `kernels.presolve`. None if a norm is too large an entry.
    """
    blocks, fates = rows.blocks(team), fates.view(np.uint8)
    first = np.flatnonzero(fates == presolve.KEPT_FIRST)
    kept = np.concatenate([first, np.flatnonzero(fates == presolve.KEPT)])
    lengths, firsts = counts = np.empty((2, rows.n_rows), np.int64)
    team.map(lambda block: presolve.count_kept(rows, fates, counts, *block), blocks)
    others = np.diff(rows.offsets) - lengths if folds else np.zeros(rows.n_rows, np.int64)
    folded = np.flatnonzero(others)
    lengths[folded] += 1
    offsets, rest_offsets, width = _offsets(lengths), _offsets(others), len(kept) + len(folded)
    entries, rest_entries = offsets[-1], rest_offsets[-1]
    fewer = SparseRows(
        offsets,
        rows.allocate(entries, index_type(width)),
        rows.allocate(entries * (folds or not rows.has_only_ones), rows.values.dtype),
        rows.allocate(entries, np.float32)
        if len(rows.residuals)
        else np.zeros(entries * folds, np.float32),
    )
    rest = SparseRows(
        rest_offsets,
        np.empty(rest_entries, np.uint32),
        np.empty(rest_entries),
        np.empty(0, np.float32),
    )
    places, norms = np.full(len(fates), -1, np.int32), np.empty(0)
    places[kept] = np.arange(len(kept), dtype=np.int32)
    split = partial(presolve.split_entries, rows, places, len(first), firsts, fewer, rest)
    team.map(lambda block: split(*block), blocks)
    if folds:
        norms = np.sqrt(rest.squared_norms(np.empty(0), team))
        last, sizes = offsets[1:][folded] - 1, norms[folded]
        if sizes.max(initial=0.0) > MAX_VALUE:
            return None
        fewer.columns[last], fewer.values[last] = np.arange(len(kept), width), sizes
        fewer.residuals[last] = sizes - fewer.values[last]
    return ReducedRows(fewer, kept, width, folded, norms, rest)


def _offsets(lengths: Array) -> Array:
    np.cumsum(lengths, out=(offsets := np.zeros(len(lengths) + 1, np.int64))[1:])
    return offsets


def _tally(rows: SparseRows, width: int, unit: float, team: ThreadTeam) -> Array:
    def tally(block: tuple[int, int]) -> Array:
        counted = np.zeros(width, np.uint8)
        presolve.tally_columns(rows, unit, counted, *block)
        return counted

    total, *others = team.map(tally, rows.blocks(team))
    for other in others:
        total += np.minimum(other, presolve.FULL - total, out=other)
    return total
