"""From the paths, patterns and URLs that a user gives to a list of files."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from .files import PathLike
from .input_file import STANDARD_INPUT, InputFile
from .listing import Checked, Found, files_below, split_pattern
from .trees import FOLDER, DiskTree, Entry, StoreTree
from .urls import canonical, has_query, is_session, is_url, is_web, local_path, opened

# Neither a password nor the brackets of an IPv6 address make a pattern.
_BEFORE_PATTERN = re.compile(r".*?://(?:[^/]*@)?(?:\[[0-9a-f:]*:[0-9a-f:.]*\])?(?:[^*?[]*/)?", re.I)
# As in zip://*.svm::s3://bucket/parts.zip.
_CHAIN = re.compile(r"(?=::[a-z0-9+]+://)|$")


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
    found = _list_store(path, checked) if is_url(path) else list_disk(path, checked, DiskTree())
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


def _list_store(url: str, checked: Checked) -> list[Found]:
    """The file that it names, or those below a folder or matching a pattern, spelled as it is."""
    if is_web(url) and has_query(url):  # A signature allows one request: the download.
        return [Found(url)]
    own, chain, *_ = _CHAIN.split(url, maxsplit=1)
    root = own[: len(_BEFORE_PATTERN.findall(own)[0])]
    pattern = own[len(root) :] if re.search(r"[*?[]", own[len(root) :]) else ""
    is_unlistable = is_web(url) or url.startswith("ftp://")
    # Some stores take the `?` of a pattern for the start of a query, and drop or refuse the rest.
    kind, has_mark = None, "?" in pattern and not has_query(url)
    if not (has_mark and is_session(url)):
        with opened(url) as (system, path):
            if not has_mark or "?" in path:
                kind = (
                    _is_index(system, path) if is_unlistable else StoreTree(system).is_folder(path)
                )
    is_plain = kind is None and not pattern and not own.endswith("/")
    if kind is False or (is_plain and is_web(url)):
        return [Found(url)]
    if is_unlistable:
        if is_plain:
            raise InputError(f"{url}: no such file")
        cause = "a listing by the web or FTP may leave files out unseen"
        raise InputError(f"{url} is a folder or a pattern, and {cause}; name each of the files")
    if kind or not pattern:
        root, pattern = own, ""
    with opened(root + chain) as (system, path):
        found = files_below(StoreTree(system), Entry(root, path), pattern, checked)
    return [file._replace(location=file.location + chain) for file in found]


def _is_index(system: Any, path: str) -> bool | None:
    """Whether a web or FTP path is a folder. None if the server does not say."""
    try:
        info = system.info(path)
    except FileNotFoundError:  # On the web that stands for any failure, and a download tells which.
        return None
    is_page = info.get("mimetype") == "text/html" and info.get("url", path).endswith("/")
    return bool(is_page or info["type"] == FOLDER)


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
