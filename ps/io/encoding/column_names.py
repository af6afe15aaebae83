"""Which of a table's columns a flag means."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence

from ...errors import InputError
from ..formats.reader import column_name
from ..options import LABEL_NAMES

# Of a file that is no table, the "names" may be any text.
LISTED, _SHOWN = 30, 80
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


class Finder:
    def __init__(self, source: str, names: Sequence[str]) -> None:
        self._source, self._names = source, names
        folded = Counter(name.casefold() for name in names)
        self._by_name = {name.casefold(): name for name in names if folded[name.casefold()] == 1}
        self._by_name |= {name: name for name in names}

    @property
    def listing(self) -> str:
        shown = [shlex.quote(name[:_SHOWN]) for name in self._names[:LISTED]]
        shown += ["..."] * (len(self._names) > LISTED)
        return f"its {len(self._names):,} columns are {', '.join(shown)}"

    def match(self, name: str) -> str | None:
        return self._by_name.get(name := column_name(name)) or self._by_name.get(name.casefold())

    def one(self, wanted: str | None, flag: str, lenient: bool = False) -> str | None:
        """By name in any letter case, or else by number from 1."""
        if wanted is None or (found := self.match(wanted)):
            return wanted and found
        if wanted.isascii() and wanted.isdigit() and 0 < int(wanted[:9]) <= len(self._names):
            return self._names[int(wanted) - 1]
        if lenient:
            return None
        raise InputError(f"{self._source} has no column {wanted!r} for {flag}; {self.listing}")

    def split(self, wanted: Iterable[str]) -> list[str]:
        """Each may list several, with commas."""
        return [part.strip() for w in wanted for part in ([w] if self.match(w) else w.split(","))]

    def all(self, wanted: Iterable[str], flag: str, lenient: bool = False) -> list[str]:
        found = [self.one(name, flag, lenient) for name in self.split(wanted)]
        return [name for name in self._names if name in found]

    def groups(self, wanted: Iterable[str], separator: str) -> list[list[str]]:
        """Each may list several groups with commas, whose parts the separator sets apart.

        A part is quoted, or else the longest that names a column, or else the shortest.
        """
        groups: list[list[str]] = []
        for text in wanted:
            rest = f",{text}"
            while rest:
                groups += [[]] * (rest[0] == ",")
                rest = rest[1:]
                ends = [found.start() for found in re.finditer(rf"[,{separator}]|\Z", rest)]
                if (found := _QUOTED.match(rest)) and found.end() in ends:
                    end, part = found.end(), found[1].replace('""', '"')
                else:
                    end = max((end for end in ends if self.match(rest[:end])), default=ends[0])
                    part = rest[:end].strip()
                groups[-1].append(part)
                rest = rest[end:]
        return groups

    def usual_label(self, names: Sequence[str]) -> str | None:
        found = [name for name in names if name.lower() in LABEL_NAMES]
        found = [name for name in found if name.lower() != "y"] or found  # It may be x's partner.
        if len(found) > 1:
            raise InputError(f"{self._source}: is the label {' or '.join(found)}? Say with --label")
        return found[0] if found else None
