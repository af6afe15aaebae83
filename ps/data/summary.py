"""What a server learns about a shard, which is all that it needs to pose the problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError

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
    mean_squared_norm: float
    """Of a row, roughly."""
    feature_part: int = 0
    feature_parts: int = 0
    """If not 0, the shard holds every row, but only one of this many parts of the features."""
    label_checksum: int = 0
    """Shows that feature parts hold the same rows in the same order."""
    shards: int = 1


def column_shift(own_base: int | None, common_base: int | None) -> int:
    """What to add to a shard's columns when another shard or a model decides the index base."""
    return 0 if own_base is None or common_base is None else own_base - common_base


def combine(shards: Sequence[DataSummary]) -> DataSummary:
    """The summary of the whole data set: index 0 in any shard makes all of them zero-based."""
    base = min((shard.index_base for shard in shards if shard.index_base is not None), default=None)
    labels = sorted({label for shard in shards for label in shard.labels})
    widths = [s.n_features + column_shift(s.index_base, base) for s in shards if s.n_features]
    by_features = any(shard.feature_parts for shard in shards)
    if by_features:
        _check_feature_parts(shards)
    n_samples = shards[0].n_samples if by_features else sum(shard.n_samples for shard in shards)
    squares = sum(shard.mean_squared_norm * shard.n_samples for shard in shards)
    return DataSummary(
        n_samples=n_samples,
        n_features=max(widths, default=0),
        n_nonzeros=sum(shard.n_nonzeros for shard in shards),
        index_base=base,
        labels=tuple(labels[:MAX_LISTED_LABELS]),
        mean_squared_norm=squares / max(n_samples, 1),
        feature_parts=shards[0].feature_parts,
        shards=len(shards),
    )


def _check_feature_parts(shards: Sequence[DataSummary]) -> None:
    held = sorted((shard.feature_part, shard.feature_parts) for shard in shards)
    if held != [(part, len(shards)) for part in range(len(shards))]:
        listed = ", ".join(f"{part} of {parts}" if parts else "rows" for part, parts in held[:20])
        rule = "each part of a split by features needs one worker of its own"
        raise InputError(f"{rule}, but the shards are: {listed}")
    if len({(shard.n_samples, shard.label_checksum) for shard in shards}) > 1:
        raise InputError("the feature parts come from different data: their labels differ")
