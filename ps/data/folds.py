"""Dealing rows into the folds of a cross-validation.

The rows of each class are numbered in input order, and a row's fold follows from that number and
the seed. A part need only know how many came before its own, so the folds do not depend on how the
rows are divided into parts. Rows with a qid, which a reader also makes of --group-column, are
dealt by group instead.

Every fit must know every class. So if all the rows of a class fall into one fold, they are *kept*:
every fit trains on them, and none is scored on them. A group is kept whole.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..base.arrays import Array, Floats, weighted
from ..errors import InputError
from .labels import Label, label_text

if TYPE_CHECKING:
    from .record import DataRecord

KEPT = -1
BUCKETS = 1021
"""Groups are dealt by their qid modulo this prime, so parts agree without listing their qids.

A column's qids are hashes, so even two might share a bucket. Up to this many are therefore listed.
"""
# Rows are shuffled in blocks of this many for each fold, so no part shuffles all of a class.
_BLOCK_ROWS = 1024
_LISTED = 5

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Fold:
    """The rows that one fit leaves out. Only rows that have weight are counted, or held out."""

    index: int
    count: int
    seed: int
    is_stratified: bool
    fold_of_bucket: tuple[int, ...] = ()
    """Empty without groups."""
    kept_classes: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    """Empty for a regression, which counts as one class."""
    class_rows: tuple[int, ...] = ()
    """In all the parts. 0 for a class that is kept."""
    parts: tuple[int, ...] = ()
    """The numbers of those that it can deal."""
    rows_before: tuple[int, ...] = ()
    """For each of `parts` in turn, the rows of each class in the earlier parts."""
    groups: tuple[int, ...] = field(default=(), repr=False)
    """If the qids were listed: the one of each bucket, ascending. They follow from the rows."""

    def for_parts(self, numbers: Iterable[int]) -> Fold:
        """With only what these parts need, in their order."""
        parts, width, before = tuple(numbers), len(self.class_rows), list[int]()
        for place in map(self.parts.index, parts):
            before += self.rows_before[place * width : (place + 1) * width]
        return replace(self, parts=parts, rows_before=tuple(before))

    def is_held_out(self, part: DataRecord) -> Array:
        """`part` holds the rows of its only part, which is dealt once for all the folds."""
        first, dealt = replace(self, index=0), _last_dealt.get(part)
        if dealt is None or dealt[0] != first:
            dealt = _last_dealt[part] = first, self._fold_of_rows(part)
        return np.asarray(dealt[1] == self.index)

    def weights(self, part: DataRecord) -> Floats:
        """With 0 for the fold's rows, so that a fit needs no copy of the others."""
        return weighted(1.0 - self.is_held_out(part), part.weights)

    def _fold_of_rows(self, part: DataRecord) -> Array:
        folds = np.full(part.n_samples, KEPT, np.min_scalar_type(-self.count))
        rows = np.flatnonzero(_has_weight(part))
        if self.fold_of_bucket:
            folds[rows] = np.array(self.fold_of_bucket)[_buckets(part, self.groups)[rows]]
            return folds
        by_class = [rows]
        if self.classes:
            codes = part.class_of_rows(self.classes)[rows]
            ends = np.bincount(codes, minlength=len(self.classes)).cumsum()
            by_class = np.split(rows[codes.argsort(kind="stable")], ends[:-1])
        for code, (own, before) in enumerate(zip(by_class, self.rows_before, strict=True)):
            if len(own) and self.class_rows[code]:
                folds[own] = self._fold_of_class(code, before, len(own))
        return folds

    def _fold_of_class(self, code: int, before: int, count: int) -> Array:
        """For `count` of a class's rows, from the one that has `before` ahead of it."""
        size, total = _BLOCK_ROWS * self.count, self.class_rows[code]
        blocks = [
            np.random.default_rng([self.seed, code, start]).permutation(min(size, total - start))
            for start in range(before - before % size, before + count, size)
        ]
        places = np.concatenate(blocks)[before % size :][:count]
        # A class begins at the fold where the one before it ended, so the folds are equally large.
        return (sum(self.class_rows[:code]) + places) % self.count


_last_dealt = WeakKeyDictionary["DataRecord", tuple[Fold, Array]]()


class Counts(NamedTuple):
    rows: Array
    """Those that have weight, by bucket and class. A regression has one column."""
    groups: tuple[int, ...]
    """As in `Fold`, for one part."""


def count_groups(part: DataRecord, classes: Sequence[Label] | None) -> Counts:
    width, rows, groups = len(classes) if classes else 1, _has_weight(part), tuple[int, ...]()
    if part.table and part.table.group and part.qids is not None:
        qids = np.sort(part.qids[rows])  # np.unique is much slower on many values.
        distinct = np.append(qids[:1], qids[1:][qids[1:] != qids[:-1]])
        groups = tuple(distinct.tolist()) if len(distinct) <= BUCKETS else ()
    cells = _buckets(part, groups) * width + (part.class_of_rows(classes) if classes else 0)
    return Counts(np.bincount(cells[rows], minlength=BUCKETS * width).reshape(-1, width), groups)


def deal(
    parts: Iterable[tuple[int, Counts]],
    count: int,
    seed: int,
    classes: Sequence[Label] | None,
    warn: Warn,
    column: str = "",
) -> list[Fold]:
    """From each part's number and `count_groups`, in input order. No fold is empty.

    `column` is any that gave the qids.
    """
    names = tuple(map(label_text, classes or ()))
    counts, before = np.zeros((BUCKETS, max(len(names), 1)), np.int64), dict[int, list[int]]()
    listed: dict[int, Array] = {}
    for number, (own, groups) in parts:
        before[number] = counts.sum(axis=0).tolist()
        buckets = [group % BUCKETS for group in groups] or list(range(BUCKETS))
        np.add.at(counts, buckets, own[: len(buckets)])
        for group, rows in zip(groups if len(listed) <= BUCKETS else (), own, strict=False):
            listed[group] = listed.get(group, 0) + rows
    groups = ()
    if 0 < len(listed) <= BUCKETS and sum(map(np.sum, listed.values())) == counts.sum():
        groups = tuple(sorted(listed))
        counts = np.array([listed[group] for group in groups])
    if column and (found := np.count_nonzero(counts.any(axis=1))) < count:
        cause = f"--group-column {column} makes {found:,} group(s), too few for {count:,} folds"
        raise InputError(cause + f"; give --folds {found}" * bool(found > 1))
    if dealt := _deal_groups(counts, count, seed, classes, warn, column or "qid"):
        first = Fold(0, max(dealt) + 1, seed, bool(names), dealt, parts=(*before,), groups=groups)
        return [replace(first, index=index) for index in range(first.count)]
    totals = counts.sum(axis=0)
    lone = np.flatnonzero(totals == 1).tolist() if names else []
    _tell_of_kept(kept := tuple(names[code] for code in lone), "rows", warn)
    totals[lone] = 0
    if not totals.any():
        raise InputError("no row can be held out, for each is the only one of its class")
    first = Fold(
        index=0,
        count=min(count, int(totals.sum())),
        seed=seed,
        is_stratified=bool(names),
        kept_classes=kept,
        classes=names,
        class_rows=tuple(totals.tolist()),
        parts=tuple(before),
        rows_before=tuple(rows for own in before.values() for rows in own),
    )
    return [replace(first, index=index) for index in range(first.count)]


def checksum_of(folds: Sequence[Fold]) -> str:
    """Scores can be compared if they come from the same rows, and folds with the same checksum."""
    return hashlib.sha256(ascii(folds[0]).encode()).hexdigest()[:16]


def _deal_groups(
    counts: Array, folds: int, seed: int, classes: Sequence[Label] | None, warn: Warn, by: str
) -> tuple[int, ...]:
    """Each bucket's fold, or KEPT. Empty without groups."""
    if len(used := np.flatnonzero(counts.any(axis=1))) < 2:
        if used.any():
            warn("the rows make only one group by qid, so they are dealt into folds one by one")
        return ()
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    filled, dealt = np.zeros((min(folds, len(used)), counts.shape[1])), np.full(len(counts), KEPT)
    used = np.random.default_rng(seed).permutation(used)
    # The largest first, each to the fold that has least of its classes, or else least of all.
    for bucket in used[np.argsort(-shares[used].max(axis=1), kind="stable")]:
        dealt[bucket] = np.lexsort([filled.sum(axis=1), (filled * shares[bucket]).sum(axis=1)])[0]
        filled[dealt[bucket]] += shares[bucket]
    if classes:
        lone = np.flatnonzero(np.count_nonzero(filled, axis=0) == 1)
        dealt[counts[:, lone].any(axis=1)] = KEPT
        _tell_of_kept([classes[place] for place in lone.tolist()], "groups", warn)
    if not (is_dealt := dealt != KEPT).any():
        raise InputError(f"no {by} can be held out, for each has a class that the other folds lack")
    left, dealt[is_dealt] = np.unique(dealt[is_dealt], return_inverse=True)
    if len(left) < folds:
        warn(f"the groups by {by} fill only {len(left)} of the {folds} folds")
    return tuple(dealt.tolist())


def _buckets(part: DataRecord, groups: tuple[int, ...]) -> Array:
    """A reader cannot tell a row without a qid from one of qid 0, so they are one group."""
    if part.qids is None:
        return np.zeros(part.n_samples, np.intp)
    if groups:
        return np.array(groups, np.uint64).searchsorted(part.qids)
    return (part.qids % np.uint64(BUCKETS)).astype(np.intp)


def _has_weight(part: DataRecord) -> Array:
    """The other rows count for nothing, and their labels need not be classes."""
    return part.weights > 0 if len(part.weights) else np.ones(part.n_samples, bool)


def _tell_of_kept(lone: Sequence[Label], units: str, warn: Warn) -> None:
    if lone:
        names = [label_text(label)[:40] for label in lone[:_LISTED]]
        listed = ", ".join(names + ["..."] * (len(lone) > _LISTED))
        fate = f"every fit trains on those {units}, and none is scored on them"
        warn(f"{len(lone):,} class(es) have too few {units} to hold out ({listed}); {fate}")
