"""Whether workers that were each started with their own data and flags pose one problem."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

from ..errors import InputError
from .labels import BOOLEANS, find_labels, label_text
from .schema import Schema
from .summary import DataSummary


def check_same_flags(shards: Mapping[int, DataSummary]) -> None:
    """By rank. Flags that only say how a file is written, such as --decimal, may differ."""
    tables = {rank: shard.table for rank, shard in sorted(shards.items()) if shard.table}
    tables = {rank: table for rank, table in tables.items() if shards[rank].n_samples}
    # Most shards are alike, and there may be thousands.
    kinds = {(table.columns, ascii(_flags(table, table))): rank for rank, table in tables.items()}
    for one, other in combinations(sorted(kinds.values()), 2):
        if found := other_flags(tables[one], tables[other]):
            raise _refusal(one, found[0], other, found[1])
    is_weighted = {s.mean_weight is not None: rank for rank, s in shards.items() if s.n_samples}
    if len(is_weighted) > 1 and not any(shard.feature_parts for shard in shards.values()):
        raise _refusal(
            is_weighted[True], "weights, as from --weight-file", is_weighted[False], "none"
        )
    for one in (rank for rank, shard in shards.items() if shard.is_one_based):
        for other in (rank for rank, shard in shards.items() if shard.index_base == 0):
            raise _refusal(one, "--one-based", other, "--zero-based, or with index 0")


def other_flags(one: Schema, other: Schema) -> tuple[str, str] | None:
    """The first flag in which they differ, as each has it."""
    ours, theirs = _flags(one, other), _flags(other, one)
    odd = (flag for flag in ours if ours[flag] != theirs[flag])
    return next(((_shown(flag, ours[flag]), _shown(flag, theirs[flag])) for flag in odd), None)


def check_all_have_features(shards: Mapping[int, DataSummary]) -> None:
    """A file of old predictions reads as rows that have only a label."""
    if any(shard.full_width and not shard.feature_parts for shard in shards.values()):
        for rank in (r for r, shard in shards.items() if shard.n_samples and not shard.full_width):
            cause = "has no features, unlike the others, and so is no data"
            raise InputError(f"the shard of rank {rank} {cause}; check that worker's --data")


def check_same_coding(shards: Mapping[int, DataSummary]) -> None:
    """For a classifier that was not asked for several classes."""
    if any(len(shard.labels) > 2 for shard in shards.values()):
        return
    binary = {shard.classes: rank for rank, shard in shards.items() if len(shard.labels) == 2}
    for one, other in combinations(sorted(binary.values()), 2):
        if not _are_coded_alike(shards[one], shards[other]):
            ours, theirs = ("/".join(map(label_text, shards[r].classes))[:80] for r in (one, other))
            cause = f"rank {one} has the labels {ours}, and rank {other} has {theirs}"
            remedy = "code them alike or, if these are several classes, give --loss softmax"
            raise InputError(f"{cause}; {remedy}")


def _are_coded_alike(*pair: DataSummary) -> bool:
    """Only booleans say for sure which of another site's 0 and 1 is true."""
    spelled = {name.lower() for shard in pair for name in shard.label_names}
    has_booleans = "true" in spelled or any(shard.label_type == BOOLEANS for shard in pair)
    if bool(pair[0].label_names) != bool(pair[1].label_names) and not has_booleans:
        return False
    return sorted(find_labels(pair[0].classes, pair[1].classes)) == [0, 1]


def _flags(table: Schema, other: Schema) -> dict[str, list[str]]:
    """Those of a feature count only if the other table has that column too."""
    roles = {
        "--label": table.label,
        "--weight-column": table.weight,
        "--offset-column": table.offset,
        "--group-column": table.group,
    }
    dropped = {*table.columns} - {*table.used_columns(), *roles.values()}
    lacked = {name.casefold() for name in table.columns} - {n.casefold() for n in other.columns}
    flags = {flag: [name.casefold()] * bool(name) for flag, name in roles.items()}
    for flag, values in (table.flags() | {"--drop": [*dropped]}).items():
        flags[flag] = sorted({value.casefold() for value in values} - lacked)
    flags["--missing"] = [table.missing] * bool(table.missing)
    return flags | {"--na-values": sorted(table.na_values)}


def _shown(flag: str, values: list[str]) -> str:
    return f"{flag} {','.join(values)[:200]}" if values else f"no {flag}"


def _refusal(one: int, ours: str, other: int, theirs: str) -> InputError:
    cause = f"rank {one} read its data with {ours}, and rank {other} with {theirs}"
    return InputError(f"{cause}; start all the workers with the same data flags")
