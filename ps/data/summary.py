"""What a server learns about a shard, which is all that it needs to pose the problem."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from ..base.limits import MAX_CLASSES, MAX_INDEX, MAX_ROWS, MAX_VALUE, MAX_WORKERS
from ..errors import InputError
from .labels import SHOWN_LABELS, Label, LabelCounts, common_names, listing, united_labels
from .notes import Notes, summed
from .schema import Schema, unite

_FEW_CLASSES, _MANY_CLASSES, _RARE_ROWS, _RARE_RATIO = 6, 12, 2, 30


@dataclass(frozen=True)
class DataSummary:
    n_samples: int
    n_features: int
    n_nonzeros: int
    index_base: int | None
    """0 or 1: the index that the shard's files give to its column 0. None without files."""
    labels: tuple[float, ...]
    """The distinct labels, ascending."""
    mean_squared_norm: float
    """Of a row, roughly."""
    feature_part: int = 0
    feature_parts: int = 0
    """If not 0, the shard holds every row, but only one of this many parts of the features."""
    label_checksum: int = 0
    """Shows that feature parts hold the same rows in the same order."""
    shards: int = 1
    label_weights: tuple[float, ...] = ()
    """The total sample weight of each label."""
    has_more_labels: bool = False
    """The labels cannot be classes, so only the smallest few are listed."""
    label_names: tuple[str, ...] = ()
    """If the labels are text: the name for each of `labels`, which then only number them."""
    mean_weight: float | None = None
    """None if the rows have no weights."""
    table: Schema | None = None
    largest_offset: float | None = None
    """In size. None without --offset-column."""
    mean_exposure: float = 0.0
    """With it, the mean of each row's weight times exp(offset)."""
    label_type: str = ""
    """`BOOLEANS` or `INTEGERS`, if the labels were given so."""
    notes: Notes = ()
    """Those of its reading that nobody has been told yet."""
    is_one_based: bool = False
    """Its worker was given --one-based."""
    used_features: int = field(default=0, compare=False, repr=False)
    """Those that some row has, or 0 if they were not counted. Of several shards, the sum."""

    @property
    def full_width(self) -> int:
        """`n_features` as users count them, with the buckets that are not in use."""
        return self.table.full_width if self.table else self.n_features

    @property
    def most_used(self) -> int:
        """`used_features`, or a bound on them."""
        return self.used_features or min(self.n_features * self.shards, self.n_nonzeros)

    @property
    def classes(self) -> tuple[Label, ...]:
        return self.label_names or self.labels

    @property
    def has_rare_classes(self) -> bool:
        """The labels are many numbers, one of which only a row or two have."""
        if self.label_names or len(self.label_weights) < _MANY_CLASSES:
            return False
        return min(self.label_weights) <= _RARE_ROWS * (self.mean_weight or 1)

    @property
    def looks_like_a_quantity(self) -> bool:
        """Many classes would be numbered in turn from 0 or 1, and none would be very rare."""
        count, totals = len(self.labels), self.label_weights
        if self.label_names or not totals or count < _FEW_CLASSES:
            return False
        is_numbered = self.labels[0] in (0, 1) and self.labels[-1] - self.labels[0] == count - 1
        few, peak = _RARE_ROWS * (self.mean_weight or 1), totals.index(max(totals))
        is_lopsided = min(totals) <= totals[peak] / _RARE_RATIO
        if count >= _MANY_CLASSES:
            return self.has_rare_classes or is_lopsided or not is_numbered
        # Counts and ratings tail off from one peak.
        tails = (*pairwise(totals[peak:]), *pairwise(totals[peak::-1]))
        tail_off = is_lopsided and all(b <= a + few for a, b in tails)
        return tail_off or 2 * count > self.n_samples

    def fault(self) -> str | None:
        """Why no shard can have this summary, which came from a file or the network."""
        counts = (self.n_samples, self.n_features, self.n_nonzeros, self.feature_part)
        if not all(
            isinstance(count, int) and count >= 0 for count in (*counts, self.feature_parts)
        ):
            return "a shard's sizes must be whole numbers"
        if self.n_features > MAX_INDEX + 1 or self.index_base not in (0, 1, None):
            return f"a shard's indices must start at 0 or 1, and end by {MAX_INDEX:,}"
        if self.n_samples > (limit := MAX_INDEX if self.feature_parts else MAX_ROWS):
            return f"a shard of this kind has at most {limit:,} rows"
        if not self.used_features <= self.n_nonzeros <= self.n_samples * self.n_features:
            return "a shard has more entries than its rows and features allow"
        if self.feature_part >= max(self.feature_parts, 1) or self.feature_parts > MAX_WORKERS:
            return f"there is no feature part {self.feature_part} of {self.feature_parts}"
        if not bool(self.n_samples and self.mean_weight != 0) <= len(self.labels) <= MAX_CLASSES:
            return f"a shard with rows lists 1 to {MAX_CLASSES:,} labels"
        if {len(self.label_weights), len(self.label_names)} - {0, len(self.labels)}:
            return "a shard's labels, their weights and their names must be equally many"
        if self.table and self.table.width != self.n_features:
            return "a shard's table must name each of its features"
        weights = (*self.label_weights, self.mean_weight or 0.0)
        if not all(0 <= weight <= MAX_ROWS * MAX_VALUE for weight in weights):
            return "a shard's weights must be finite, and not negative"
        if not (
            0 <= (self.largest_offset or 0) <= MAX_VALUE and 0 <= self.mean_exposure < math.inf
        ):
            return "a shard's offsets must be finite"
        in_range = all(abs(label) <= MAX_VALUE for label in self.labels)
        if not (in_range and 0 <= self.mean_squared_norm <= MAX_INDEX * 2 * MAX_VALUE**2):
            return "a shard's labels and mean squared norm must be finite"
        return None


def column_shift(own_base: int | None, common_base: int | None) -> int:
    """What to add to a shard's columns when another shard or a model decides the index base."""
    return 0 if own_base is None or common_base is None else own_base - common_base


def combine(shards: Sequence[DataSummary], may_lack_parts: bool = False) -> DataSummary:
    """The summary of the whole data set: index 0 in any shard makes all of them zero-based.

    A part of the features may be left out only on purpose, with `may_lack_parts`.
    """
    base = min((shard.index_base for shard in shards if shard.index_base is not None), default=None)
    widths = [s.n_features + column_shift(s.index_base, base) for s in shards if s.n_features]
    by_features = any(shard.feature_parts for shard in shards)
    if by_features:
        _check_feature_parts(shards, may_lack_parts)
    n_samples = shards[0].n_samples if by_features else sum(shard.n_samples for shard in shards)
    squares = sum(shard.mean_squared_norm * shard.n_samples for shard in shards)
    table, with_rows = _common_table(shards), shards[:1] if by_features else shards
    counts, names = _common_labels(with_rows)
    weight = sum(s.n_samples * (1 if s.mean_weight is None else s.mean_weight) for s in with_rows)
    is_weighted = any(shard.mean_weight is not None for shard in shards)
    offsets = [shard.largest_offset for shard in shards if shard.largest_offset is not None]
    notes = [note for shard in with_rows for note in shard.notes]
    notes += table.twins() if table and len(shards) > 1 else ()
    return DataSummary(
        n_samples=n_samples,
        n_features=table.width if table else max(widths, default=0),
        n_nonzeros=sum(shard.n_nonzeros for shard in shards),
        index_base=base,
        labels=counts.labels,
        mean_squared_norm=squares / max(n_samples, 1),
        feature_parts=shards[0].feature_parts,
        shards=len(shards),
        label_weights=counts.weights,
        has_more_labels=counts.has_more,
        label_names=names,
        mean_weight=weight / max(n_samples, 1) if is_weighted else None,
        table=table,
        largest_offset=max(offsets, default=None),
        mean_exposure=sum(s.n_samples * s.mean_exposure for s in with_rows) / max(n_samples, 1),
        label_type=max(shard.label_type for shard in shards),
        notes=summed(notes),
        used_features=sum(shard.most_used for shard in shards),
    )


def _common_table(shards: Sequence[DataSummary]) -> Schema | None:
    tables = [shard.table for shard in shards if shard.table]
    if tables and any(shard.n_samples and not shard.table for shard in shards):
        raise InputError("some shards are tables with named columns, and others are not")
    # Without rows, a column of vectors has no length.
    with_rows = [shard.table for shard in shards if shard.table and shard.n_samples]
    return unite(with_rows or tables) if tables else None


def _common_labels(shards: Sequence[DataSummary]) -> tuple[LabelCounts, tuple[str, ...]]:
    given = {label for shard in shards for label in shard.classes}
    has_more = any(shard.has_more_labels for shard in shards)
    common: Mapping[Label, Label] = {}
    if any(shard.label_names for shard in shards):
        common = united_labels(given, has_more) or common_names(given)
    are_names = any(isinstance(label, str) for label in common.values())
    totals: dict[Any, float] = defaultdict(float)
    for shard in shards:
        for label, weight in zip_longest(shard.classes, shard.label_weights, fillvalue=0.0):
            totals[common.get(label, label)] += weight
    labels = sorted(totals)
    numbers = np.array(range(len(labels)) if are_names else labels, np.float64)
    counts = listing(numbers, np.array([totals[label] for label in labels], np.float64))
    if has_more:
        counts = LabelCounts(counts.labels[:SHOWN_LABELS], (), True)
    elif any(shard.labels and not shard.label_weights for shard in shards):
        counts = counts._replace(weights=())
    return counts, tuple(labels[: len(counts.labels)]) if are_names else ()


def _check_feature_parts(shards: Sequence[DataSummary], may_lack_parts: bool) -> None:
    held = sorted((shard.feature_part, shard.feature_parts) for shard in shards)
    count = held[0][1] if may_lack_parts else len(shards)
    if len(set(held)) < len(held) or any(not part < parts == count for part, parts in held):
        listed = ", ".join(f"{part} of {parts}" if parts else "rows" for part, parts in held[:20])
        rule = "each part of a split by features needs one worker of its own"
        raise InputError(f"{rule}, but the shards are: {listed}")
    if len({(shard.n_samples, shard.label_checksum) for shard in shards}) > 1:
        raise InputError(
            "the feature parts come from different data: their labels or weights differ"
        )
