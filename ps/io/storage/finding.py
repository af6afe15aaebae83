"""From the paths, patterns and URLs that a user gives to a list of files."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

from ...errors import InputError
from .files import PathLike
from .input_file import STANDARD_INPUT, InputFile
from .listing import Found, files_below, split_pattern
from .stores import canonical, local_path
from .table_formats import Checked
from .trees import DiskTree, Entry
from .urls import is_url, list_files


def find_files(paths: PathLike | InputFile | Sequence[PathLike | InputFile]) -> list[InputFile]:
    """Expand folders and patterns, at any depth. Hidden names, such as _SUCCESS, are left out."""
    files: list[InputFile] = []
    checked: Checked = set()
    for path in paths if isinstance(paths, list | tuple) else [paths]:
        files += [path] if isinstance(path, InputFile) else _expand(str(path), checked)
    if not files:
        raise InputError("no data files were given")
    refuse_repeats((file.name, file.location) for file in files)
    return files


def _expand(path: str, checked: Checked) -> list[InputFile]:
    found = list_files(path, checked) if is_url(path) else list_disk(path, checked, DiskTree())
    if not found:
        raise InputError(f"{path}: no data files there")
    return [InputFile(file.location, cells=file.cells) for file in found]


def list_disk(path: str, checked: Checked, disk: DiskTree, base: str = "") -> list[Found]:
    """The file that it names, or those below a folder or matching a pattern, from `base`."""
    top, pattern = Path(base, path), ""
    try:
        if path == STANDARD_INPUT or (top.exists() and not top.is_dir()):
            return [Found(str(top) if base else path)]
        if not top.is_dir():
            fixed, pattern = split_pattern(Path(path).parts)
            top = Path(base, *fixed)
        is_there = top.is_dir()
    except OSError as error:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}") from None
    found = files_below(disk, Entry(str(top), str(top)), pattern, checked) if is_there else []
    if not found and (pattern or not is_there):
        raise InputError(f"{path}: no such file")
    return found


def overlap(files: Iterable[InputFile], others: Iterable[InputFile]) -> bool:
    """Whether they have a file in common, however it is spelled."""
    own = {_identity(file.location) for file in others}
    return bool(own) and any(_identity(file.location) in own for file in files)


def refuse_repeats(files: Iterable[tuple[str, str]]) -> None:
    """Of the name and the location of each. A file's rows would count twice."""
    first: dict[Hashable, str] = {}
    for name, location in files:
        if (key := _identity(location)) in first:
            also = f", also as {name}" * (name != first[key])
            raise InputError(f"{first[key]} is among the data twice{also}; give each file once")
        first[key] = name


def _identity(location: str) -> Hashable:
    if (path := local_path(location) if is_url(location) else location) is None:
        return canonical(location)
    try:
        status = os.fstat(0) if path == STANDARD_INPUT else Path(path).stat()
    except OSError:  # Reading it will say why.
        return path
    # Some file systems do not number their files.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
