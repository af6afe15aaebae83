"""What a --split worker tells of its files, so that all the ranks can be held to one list."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from ps.errors import without_secrets
from ps.io.storage.input_file import InputFile
from ps.io.storage.urls import is_url

# They travel in the Hello's one frame.
_MAX_LISTED_BYTES = 2**20


def describe_files(files: Sequence[InputFile]) -> dict[str, Any]:
    """Those fields of a Hello. Machines may keep the files in different places."""
    paths = [without_secrets(file.location).split("/") for file in files]
    levels = zip(*(path[:-1] for path in paths), strict=False)
    shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    names = ["/".join(path[shared:]) for path in paths]
    sizes = list(map(_size, files))
    # A lone file's copies may have names of their own, as data-{rank}.csv gives.
    facts = [names if len(names) > 1 else [], sizes]
    # A table in a store is divided otherwise than one from a pipe, and neither has a size here.
    digest = hashlib.sha256(ascii([*facts, is_url(files[0].location)]).encode()).hexdigest()
    listed, room = [], _MAX_LISTED_BYTES
    for name, size in zip(names, sizes, strict=True):
        entry = (name + size).encode(errors="backslashreplace")
        if (room := room - len(entry)) < 0:
            break
        listed.append(entry.decode())
    return {"files_digest": digest[:32], "files": listed}


def _size(file: InputFile) -> str:
    return f" ({Path(file.location).stat().st_size:,} bytes)" if file.is_on_disk else ""
