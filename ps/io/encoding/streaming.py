"""Any reader's batches as small data sets, converted on several threads."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

import numpy as np

from ...base.threads import run_ahead
from ...data.notes import BLANK, READ, SENTENCES, TOTALS, Note
from ...data.record import DataRecord
from ...errors import InputError
from ..formats.reader import WHOLE, Batch, Reader, Share, Wanted
from ..options import ReadOptions
from .features import Converter
from .flaws import Flaw, FlawsError, holds_sentences, refusal
from .recipe import Recipe
from .totals import TotalsFinder

# Each thread holds a batch, and one thread must still gather them all.
MAX_THREADS = 4
# A refusal names the flaws of this many more. A huge table must still be refused quickly.
_BATCHES_FOR_A_REFUSAL = 32

_Pieces = tuple[DataRecord, list[Callable[[], DataRecord]]]
"""Of a batch: the first, and what makes each of any others."""


def encode(
    reader: Reader, options: ReadOptions, threads: int, share: Share
) -> Generator[DataRecord]:
    """Of a table at least one. Each has its own categories, label names, index base and notes."""
    if not reader.is_table:
        for batch in run_ahead(reader.batches(Wanted(share=share)), threads):
            assert batch.rows is not None
            batch.rows.notes = (Note(READ, count=batch.n_rows),)
            yield batch.rows
        return
    recipe = Recipe(reader, options)
    tasks, threads = _tasks(recipe, share), min(threads, MAX_THREADS)
    try:
        # The first batch goes alone, because it settles the recipe.
        for first, others in chain(run_ahead(islice(tasks, 1), 1), run_ahead(tasks, threads)):
            yield first
            yield from run_ahead(others, threads) if others else ()
    except FlawsError as error:
        raise refusal(recipe, [*_flaws_from_the_start(recipe), *error.flaws]) from None


def _tasks(recipe: Recipe, share: Share) -> Iterator[Callable[[], _Pieces]]:
    for number, read in enumerate(recipe.table.batches(recipe.wanted(share))):
        yield partial(_convert, recipe, read, not number, share.count == 1)


def _convert(recipe: Recipe, read: Callable[[], Batch], is_first: bool, is_whole: bool) -> _Pieces:
    roles, options = recipe.roles, recipe.options
    choice = "keep" if options.only_features else options.totals or recipe.values.usual_totals
    rest = totals_finder(recipe).taken_from(batch := read(), is_first and is_whole, choice)
    pieces = (converter := Converter(rest, recipe)).pieces()
    is_filled = np.ones(batch.n_rows, np.bool_) if batch.is_filled is None else batch.is_filled
    places, at = np.flatnonzero(is_filled), roles.id_position
    ids = None if at is None else _ids(batch, at, str(options.id_column))

    def dataset(piece: slice) -> DataRecord:
        data, start = converter.dataset(piece), places[piece.start] if piece.start else 0
        stop = places[piece.stop] if piece.stop < rest.n_rows else len(is_filled)
        if stop - start > piece.stop - piece.start:  # Blank rows and totals keep their places.
            is_kept = np.zeros(stop - start, np.bool_)
            is_kept[places[piece] - start] = True if data.is_kept is None else data.is_kept
            data.is_kept = is_kept
        data.ids = ids and ids[start:stop]
        return data

    first, blank = dataset(pieces[0]), len(is_filled) - batch.n_rows
    first.notes += (Note(READ, count=batch.n_rows), *roles.notes)
    first.notes += (Note(TOTALS, batch.source),) * (rest.n_rows < batch.n_rows)
    first.notes += (Note(BLANK, count=blank),) * bool(blank)
    for name in roles.hashed if is_first and not options.like else ():
        first.notes += (Note(SENTENCES, name),) * holds_sentences(converter.items[name])
    return first, [partial(dataset, piece) for piece in pieces[1:]]


def totals_finder(recipe: Recipe) -> TotalsFinder:
    roles, is_known = recipe.roles, partial(_is_category, recipe)
    names = filter(None, (*roles.numeric, *roles.binned, roles.weight, roles.offset))
    numeric, label = (roles.columns[name] for name in names), roles.columns.get(roles.label or "")
    return TotalsFinder(recipe.table, recipe.values, numeric, label, is_known)


def _is_category(recipe: Recipe, position: int, word: str) -> bool:
    like, roles = recipe.options.like, recipe.roles
    names = (name for name in roles.one_hot if roles.columns[name] == position)
    return like is not None and any(f"{name}={word}" in like.indicators for name in names)


def _ids(batch: Batch, position: int, name: str) -> list[str]:
    from .arrow import exact_strings

    if (cells := exact_strings(batch.columns[position])) is None:
        where = f"{batch.source}, column {name!r}"
        raise InputError(f"{where} holds neither text nor numbers, and so is no --id-column")
    own = iter(cells)
    return cells if batch.is_filled is None else [next(own) if f else "" for f in batch.is_filled]


def _flaws_from_the_start(recipe: Recipe) -> list[Flaw]:
    flaws: list[Flaw] = []
    with suppress(InputError):  # A fault of another kind ends the search, and shows next time.
        for task in islice(_tasks(recipe, WHOLE), _BATCHES_FOR_A_REFUSAL):
            try:
                task()
            except FlawsError as error:
                seen = {(flaw.kind, flaw.column) for flaw in flaws}
                flaws += [f for f in error.flaws if (f.kind, f.column) not in seen]
    return flaws
