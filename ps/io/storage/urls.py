"""Files in object stores and the like, by their fsspec URLs. They pass through a local copy."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import InputError
from .listing import Found, files_below
from .stores import has_query, is_session, is_web, opened, without_query
from .table_formats import Checked
from .trees import FOLDER, Entry, StoreTree

_URL = re.compile(r"[a-z][a-z0-9+]+://")
# Neither a password nor the brackets of an IPv6 address make a pattern.
_BEFORE_PATTERN = re.compile(r".*?://(?:[^/]*@)?(?:\[[0-9a-f:]*:[0-9a-f:.]*\])?(?:[^*?[]*/)?", re.I)
# As in zip://*.svm::s3://bucket/parts.zip.
_CHAIN = re.compile(r"(?=::[a-z0-9+]+://)|$")


def is_url(path: object) -> bool:
    return isinstance(path, str) and _URL.match(path) is not None


def is_chained(url: str) -> bool:
    return "::" in url.rpartition("]")[2]


def file_name(path: str) -> str:
    """The last part of a path or a URL."""
    return Path(without_query(path) if is_url(path) else path).name


def list_files(url: str, checked: Checked) -> list[Found]:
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


@contextmanager
def downloaded(files: Sequence[str]) -> Iterator[list[str]]:
    """Local paths, in place of any URLs. Errors from the block still name the URLs."""
    if not any(map(is_url, files)):
        yield list(files)
        return
    with tempfile.TemporaryDirectory(prefix="cocoa-") as folder:
        copies = {
            url: str(Path(folder, f"{number}-{file_name(url).rpartition('@')[2][-60:]}"))
            for number, url in enumerate(filter(is_url, files))
        }
        for url, copy in copies.items():
            with opened(url) as (system, path):
                system.get_file(path, copy)
        try:
            yield [copies.get(file, file) for file in files]
        except InputError as error:
            cause = str(error)
            for url, copy in copies.items():
                cause = cause.replace(copy, url)
            raise InputError(cause) from None
