"""The files that a folder or a pattern stands for, on a disk or in a store.

`glob` and fsspec's `walk` pass over a folder that they cannot list. Here that is an error. So is
a part of a table whose log says which of its files count, because the others hold dead rows.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch, fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from ...base.limits import MAX_FOLDER_DEPTH
from ...errors import CocoaError, InputError
from .delta import live_files
from .trees import FILE, FOLDER, Entry, Tree

_ANY_DEPTH = "**"
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
DELTA = "a Delta table"
_MARKS = {
    "_delta_log": DELTA,
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of Spark's streaming sink",
}
Checked = set[Hashable]
"""Folders that are no tables. Many arguments may lie below the same ones."""


class Found(NamedTuple):
    location: str
    cells: Mapping[str, str] = {}
    """The columns that its partition gives to its rows."""
    info: Mapping[str, Any] = {}
    """What a store's listing said of it."""


def split_pattern(names: Sequence[str]) -> tuple[Sequence[str], str]:
    """The names before the first with a wildcard, and the pattern from there on."""
    fixed = next((n for n, name in enumerate(names) if re.search(r"[*?[]", name)), len(names))
    return names[:fixed], "/".join(names[fixed:])


def files_below(tree: Tree, top: Entry, pattern: str, checked: Checked) -> list[Found]:
    """Those that match, and all those below a folder that matches, in input order."""
    refuse_if_inside(tree, top, checked, or_itself=bool(pattern))
    walk = _Walk(tree, [*pattern.split("/"), _ANY_DEPTH], checked)
    found = walk.visit(top, tree.entries(top), {0}, {}, [])
    return sorted(found, key=lambda file: (len(file.location), file.location))  # 2 before 10


@dataclass(frozen=True)
class _Walk:
    tree: Tree
    parts: list[str]
    """The pattern's. An empty one follows a slash, which only a folder can pass."""
    checked: Checked

    def visit(
        self,
        folder: Entry,
        entries: list[Entry],
        places: set[int],
        cells: dict[str, str],
        above: list[str],
    ) -> Iterator[Found]:
        """`places` are those in the pattern that the path to this folder can have reached."""
        if len(above) > MAX_FOLDER_DEPTH:
            cause = f"it is over {MAX_FOLDER_DEPTH} folders deep"
            raise InputError(f"cannot list {folder.location}: {cause}")
        for at, part in enumerate(self.parts[:-1]):
            if at in places and part in (_ANY_DEPTH, ""):  # It also stands for no folder at all.
                places = places | {at + 1}
        is_whole, kind = len(self.parts) - 1 in places, format_of(self.tree, entries)
        if is_whole and kind == DELTA:
            for file, own in live_files(self.tree, folder):
                yield Found(file.location, cells | own, file.info)
            return
        for found in self._matches(entries, places, cells, [*above, self.tree.real(folder)]):
            if kind:  # A pattern may pass through a table in which it matches nothing.
                raise refusal(folder, kind)
            yield found

    def _matches(
        self, entries: list[Entry], places: set[int], cells: dict[str, str], above: list[str]
    ) -> Iterator[Found]:
        tree, parts, folders = self.tree, self.parts, []
        for entry in entries:
            matched = (at for at in places if self._fits(entry.name, parts[at]))
            if not (reached := {at + (parts[at] != _ANY_DEPTH) for at in matched}):
                continue
            kind = tree.kind(entry)
            if kind == FILE and set(parts[max(reached) :]) == {_ANY_DEPTH}:
                yield Found(entry.location, cells, entry.info)
            elif kind == FOLDER:
                is_endless = any(parts[at] == _ANY_DEPTH for at in reached)
                if not (is_endless and tree.real(entry) in above):  # A link may lead back up.
                    folders.append((entry, reached))
        listings = tree.map(tree.entries, [entry for entry, _ in folders])
        for (entry, reached), listing in zip(folders, listings, strict=True):
            if entry.info.get("islink") if tree.system else Path(entry.path).is_symlink():
                refuse_if_inside(tree, entry, self.checked)
            yield from self.visit(entry, listing, reached, cells | cell_in(entry.name), above)

    def _fits(self, name: str, part: str) -> bool:
        if _is_hidden(name):
            return name == part
        return (fnmatchcase if self.tree.system else fnmatch)(name, part)


def _is_hidden(name: str) -> bool:
    """As Hadoop and Spark have it."""
    is_partition = name.startswith("_") and "=" in name
    return (name.startswith((".", "_")) and not is_partition) or name.endswith("._COPYING_")


def cell_in(folder: str) -> dict[str, str]:
    key, mark, value = folder.partition("=")
    cell = "" if value == _NO_VALUE else unquote(value).strip()
    return {unquote(key).strip(): cell} if key and mark else {}


def format_of(tree: Tree, entries: Sequence[Entry]) -> str | None:
    """That of the folder with these entries, if it is a table."""
    named = {entry.name: entry for entry in entries}
    for mark, kind in _MARKS.items():
        if mark in named:
            return kind
    if any(name.startswith(("_started_", "_committed_")) for name in named):
        return "a folder with Databricks' commit markers"
    if "metadata" in named:
        with suppress(CocoaError):  # A walk that wants what is in it meets the same failure.
            if any(".metadata.json" in own.name for own in tree.entries(named["metadata"])):
                return "an Iceberg table"
    return None


def refuse_if_inside(tree: Tree, folder: Entry, checked: Checked, or_itself: bool = False) -> None:
    for parent in [folder] * or_itself + tree.above(folder):
        if (key := (tree.system, parent.path)) in checked:
            continue
        kind = None
        with suppress(CocoaError):  # The right to read a folder need not extend to those above.
            kind = format_of(tree, tree.entries(parent))
        if kind:
            raise refusal(folder, kind)
        checked.add(key)


def refusal(folder: Entry, kind: str) -> InputError:
    """It names no folder above, which may be outside a pool's root."""
    remedy = "export its rows to a plain folder, or name the files that count"
    if kind == DELTA:
        remedy = "name the whole table, which is the folder that has _delta_log"
    cause = f"its files belong to {kind}, whose log alone says which of them count"
    return InputError(f"{folder.location}: {cause}; {remedy}")
