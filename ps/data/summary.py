"""What a server learns about a shard, which is all that it needs to pose the problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

# Enough to tell one class, two, and too many apart, without disclosing a regression target.
MAX_LISTED_LABELS = 3


@dataclass(frozen=True)
class DataSummary:
    n_samples: int
    n_features: int
    n_nonzeros: int
    index_base: int | None
    """0 or 1: the index that the shard's files give to its column 0. None without files."""
    labels: tuple[float, ...]
    """The smallest distinct labels, ascending."""


def column_shift(own_base: int | None, common_base: int | None) -> int:
    """What to add to a shard's columns when another shard or a model decides the index base."""
    return 0 if own_base is None or common_base is None else own_base - common_base


def combine(shards: Sequence[DataSummary]) -> DataSummary:
    """The summary of the whole data set: index 0 in any shard makes all of them zero-based."""
    base = min((shard.index_base for shard in shards if shard.index_base is not None), default=None)
    labels = sorted({label for shard in shards for label in shard.labels})
    widths = [s.n_features + column_shift(s.index_base, base) for s in shards if s.n_features]
    return DataSummary(
        n_samples=sum(shard.n_samples for shard in shards),
        n_features=max(widths, default=0),
        n_nonzeros=sum(shard.n_nonzeros for shard in shards),
        index_base=base,
        labels=tuple(labels[:MAX_LISTED_LABELS]),
    )
