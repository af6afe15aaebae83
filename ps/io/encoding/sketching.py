"""The pass before a table is encoded, which sketches the columns whose bins are not yet known."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...base.limits import MAX_VALUE
from ...base.threads import run_ahead
from ...data.bin_sketch import BinSketch, Sketches, joined_sketches
from ...data.bins import by_column
from ...errors import InputError
from ..formats.reader import Batch, Reader, Share
from ..options import ReadOptions
from .cells import numbers_in
from .recipe import Recipe, known_edges
from .streaming import MAX_THREADS, totals_finder


def sketch_table(reader: Reader, options: ReadOptions, threads: int, share: Share) -> Sketches:
    """Every number counts once. A bad cell is passed over, since encoding will refuse it."""
    recipe = Recipe(reader, replace(options, edges={}))
    roles, known = recipe.roles, known_edges(recipe.roles, options)
    counts = {n: c for n, c in zip(roles.binned, roles.bin_counts, strict=True) if n not in known}
    if not counts:
        return {}
    columns = {*(roles.columns[name] for name in counts), *totals_finder(recipe).summed}
    batches = reader.batches(replace(recipe.wanted(share), columns=sorted(columns)))
    tasks = (
        partial(_sketch_batch, recipe, counts, read, is_start=not number and share.count == 1)
        for number, read in enumerate(batches)
    )
    found = joined_sketches(run_ahead(tasks, min(threads, MAX_THREADS)))
    names = by_column(roles.binned, roles.binned)
    return {key: found[name] for key, name in names.items() if name in found}


def _sketch_batch(
    recipe: Recipe, counts: dict[str, int], read: Callable[[], Batch], is_start: bool
) -> Sketches:
    roles, batch = recipe.roles, read()
    with suppress(InputError):  # With all the columns, the doubt may not arise.
        batch = totals_finder(recipe).taken_from(batch, is_start, recipe.options.totals)
    columns = {name: recipe.values.cells(batch, roles.columns[name], name) for name in counts}
    others = [*roles.numeric, *roles.binned, roles.label, roles.weight, roles.offset]
    decimal, sketches = recipe.decimal_for(columns, filter(None, others)), {}
    for name, cells in columns.items():
        is_own = roles.columns[name] < recipe.table.width
        numbers = numbers_in(cells, batch.n_rows, (is_own and decimal) or "point")
        sketches[name] = BinSketch.of(numbers[np.abs(numbers) <= MAX_VALUE], counts[name])
    return sketches
