"""What is known of a data file before it is read."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError, without_secrets

STANDARD_INPUT = "-"


@dataclass(frozen=True)
class InputFile:
    location: str
    """A path, a URL or `STANDARD_INPUT`."""
    shown: str = ""
    """What messages call it, if not by its location."""
    cells: Mapping[str, str | None] = field(default_factory=dict)
    """More columns, with a cell for all its rows: from its folders, or None if it lacks one."""
    names: tuple[str, ...] = ()
    """Its columns, if the other files spell them otherwise, or it has no header and they have."""
    is_reconciled: bool = False
    """Those two take the other files into account."""
    is_sound: bool = False
    """This version of it was checked before, so that one range need not check all of it."""

    @property
    def name(self) -> str:
        is_input = self.location == STANDARD_INPUT
        return self.shown or ("standard input" if is_input else without_secrets(self.location))

    @property
    def is_on_disk(self) -> bool:
        """And so can be read again, unlike a pipe."""
        return self.location != STANDARD_INPUT and Path(self.location).is_file()


@contextmanager
def naming_os_errors(lead: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{lead}: {error.strerror or error}") from None


def save_list(files: Sequence[InputFile], path: Path) -> None:
    """For another process, which then reads the very same files."""
    path.write_text(json.dumps(list(map(vars, files))))


def load_list(path: str) -> list[InputFile]:
    listed = json.loads(Path(path).read_text())
    return [InputFile(**file | {"names": tuple(file["names"])}) for file in listed]
