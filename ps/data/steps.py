"""The steps that make features of a table's columns, other than taking them as numbers."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from ..base.limits import MAX_BINS, MAX_HASH_BITS, MAX_ROW_HASHES
from ..errors import InputError

DEFAULT_HASH_BITS = 20
DEFAULT_BINS = 16


@dataclass(frozen=True, kw_only=True)
class Steps:
    """A column has at most one of the first four, and may also be crossed."""

    one_hot: tuple[str, ...] = ()
    hashed: tuple[str, ...] = ()
    tokens: tuple[str, ...] = ()
    binned: tuple[str, ...] = ()
    crosses: tuple[tuple[str, ...], ...] = ()
    """Sorted, as are the columns of each."""
    ngrams: int = 0
    """The most words in one of the tokens' values. 0 without tokens."""
    bin_counts: tuple[int, ...] = ()
    """How many bins were asked for, for each binned column."""
    hash_bits: int = 0
    """All that is hashed shares 2**hash_bits buckets. 0 if nothing is."""

    def __post_init__(self) -> None:
        if not 0 <= self.hash_bits <= MAX_HASH_BITS or bool(self.hash_bits) != bool(self.keyed):
            raise InputError(f"hashed columns need --hash-bits from 1 to {MAX_HASH_BITS}")
        if not 0 <= self.ngrams <= MAX_ROW_HASHES or bool(self.ngrams) != bool(self.tokens):
            raise InputError(f"--tokens needs --ngrams from 1 to {MAX_ROW_HASHES:,}")
        if len(self.bin_counts) != len(self.binned) or not all(
            2 <= count <= MAX_BINS for count in self.bin_counts
        ):
            raise InputError(f"--bins needs a count from 2 to {MAX_BINS:,} for each column")
        for cross in self.crosses:
            if not 1 < len(set(cross)) == len(cross):
                wanted = "two or more different columns, as in A:B"
                raise InputError(f"--cross needs {wanted}, not {':'.join(cross)[:200]!r}")

    @property
    def own_columns(self) -> tuple[str, ...]:
        """Those of which a step makes features apart from any cross."""
        return self.one_hot + self.hashed + self.tokens + self.binned

    @property
    def crossed(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for cross in self.crosses for name in cross))

    @property
    def keyed(self) -> tuple[str, ...]:
        """The columns whose names and values go into the keys that are hashed."""
        return tuple(dict.fromkeys(self.hashed + self.tokens + self.crossed))

    @property
    def step_columns(self) -> tuple[str, ...]:
        """All that a step reads."""
        return tuple(dict.fromkeys(self.own_columns + self.crossed))

    def steps(self) -> dict[str, Any]:
        """As keywords, for another record with the same ones."""
        return {field.name: getattr(self, field.name) for field in fields(Steps)}

    def flags(self) -> dict[str, list[str]]:
        """Each step's flag, with its values. Two tables with equal ones are read alike."""
        bins = zip(self.binned, self.bin_counts, strict=True)
        named = {"--one-hot": sorted(self.one_hot), "--bins": sorted(f"{c}={n}" for c, n in bins)}
        return named | self.hashing_flags()

    def hashing_flags(self) -> dict[str, list[str]]:
        return {
            "--hash": sorted(self.hashed),
            "--tokens": sorted(self.tokens),
            "--cross": sorted(map(":".join, self.crosses)),
            "--ngrams": [str(self.ngrams)] * bool(self.ngrams),
            "--hash-bits": [str(self.hash_bits)] * bool(self.hash_bits),
        }

    def hashes_like(self, other: Steps) -> bool:
        are_binned_alike = not {*self.crossed} & ({*self.binned} ^ {*other.binned})
        return are_binned_alike and self.hashing_flags() == other.hashing_flags()


def spelled_flags(flags: dict[str, list[str]]) -> str:
    return " ".join(f"{flag} {','.join(values)}" for flag, values in flags.items() if values)
