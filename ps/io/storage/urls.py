"""URLs: their spelling, reaching the stores behind them, and saying in one line why that failed."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ...errors import PASSWORD, USER, CocoaError, InputError

_URL = re.compile(r"[a-z][a-z0-9+]+://")
_OVER_SSH = ("sftp://", "ssh://")
_SSH_LINK = re.compile(r"(^|::)(?:sftp|ssh)://")
# Those of ftplib and paramiko, which say that the URL is wrong and not that the store is down.
_REFUSALS = {"error_perm", "AuthenticationException"}
_CONNECT_SECONDS, _SILENCE_SECONDS = 30, 300


def is_url(path: object) -> bool:
    return isinstance(path, str) and _URL.match(path) is not None


def is_chained(url: str) -> bool:
    return "::" in url.rpartition("]")[2]


def file_name(path: str) -> str:
    """The last part of a path or a URL."""
    return Path(without_query(path) if is_url(path) else path).name


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def is_session(url: str) -> bool:
    """Whether its store is one connection, which logs in."""
    return url.startswith(("ftp://", *_OVER_SSH))


def local_path(url: str) -> str | None:
    """The path in a file:// URL."""
    return url.partition("://")[2] if url.startswith(("file://", "local://")) else None


def canonical(url: str) -> str:
    """Some stores go by two names."""
    return re.sub("^gcs://", "gs://", re.sub("^s3a://", "s3://", url))


def without_query(url: str) -> str:
    """Off the web a `?` is a pattern, unless a key and `=` follow."""
    return re.split(r"\?" if is_web(url) else r"\?[\w.-]+=", url, maxsplit=1)[0]


def has_query(url: str) -> bool:
    return without_query(url) != url


@contextmanager
def opened(url: str) -> Iterator[tuple[Any, str]]:
    """The file system and the path within it. Each store's own errors become ours."""
    with naming_failures(url):
        system, path = _connect(url)
        try:
            yield system, path
        finally:
            if url.startswith(_OVER_SSH):
                system.client.close()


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


def _connect(url: str) -> tuple[Any, str]:
    if re.search(r"[/?#]", _password(url)):  # A parser would show a part of it as the port.
        raise InputError(f"{url}: a password in a URL cannot hold /, ? or #")
    try:
        import fsspec

        if is_web(url):
            return fsspec.filesystem("http", **_web_options(url)), url
        if _SSH_LINK.search(place := url):
            from .ssh import SCHEME

            place = _SSH_LINK.sub(rf"\1{SCHEME}://", url)
        # A kept connection would time out during training. SFTP takes no option for listings.
        options = (
            {"skip_instance_cache": True} if is_session(url) else {"use_listings_cache": False}
        )
        system, path = fsspec.url_to_fs(place, **options)
    except ImportError as error:
        extra, package = ("s3", "s3fs") if url.startswith("s3") else ("fsspec", "fsspec")
        remedy = f"; install the `{extra}` extra, or `pip install {package}`"
        is_ours = extra == "s3" or error.name == "fsspec"
        if error.name == "paramiko":
            remedy, is_ours = "; `pip install paramiko`", True
        raise InputError(f"{url}: {error}{remedy * is_ours}") from None
    except ValueError as error:
        raise InputError(f"{url}: {_cause(error, url)}") from None
    return system, path


def _web_options(url: str) -> dict[str, Any]:
    try:
        from aiohttp import ClientTimeout
    except ImportError:
        raise InputError(f"{url}: install the `http` extra, or `pip install aiohttp`") from None
    # By default a download may take only five minutes in all.
    timeout = ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=_SILENCE_SECONDS)
    # A signature covers the URL as it is spelled, so a valid one is not quoted anew.
    is_exact = has_query(url) and re.fullmatch(r"[!-~]+", url) is not None
    return {"encoded": is_exact, "client_kwargs": {"timeout": timeout}}


@contextmanager
def naming_failures(url: str, lead: str = "") -> Iterator[None]:
    """Raises `InputError` if trying again would not help."""
    try:
        yield
    except CocoaError:
        raise
    except FileNotFoundError:
        raise InputError(f"{lead}{url}: no such file or bucket") from None
    except Exception as error:
        is_refusal = (
            isinstance(error, PermissionError | NotADirectoryError)
            or _REFUSALS & {kind.__name__ for kind in type(error).__mro__}
            or (_status(error) // 100 in (3, 4) and _status(error) not in (408, 429))
        )
        failure = InputError if is_refusal else CocoaError
        raise failure(f"{lead}{url}: {_cause(error, url)}") from None


def _status(error: Exception) -> int:
    return status if isinstance(status := getattr(error, "status", 0), int) else 0


def _cause(error: Exception, url: str) -> str:
    if _status(error):
        text = f"HTTP {_status(error)} {getattr(error, 'message', '')}"
    else:
        text = str(error) or ("the server hung up" if isinstance(error, EOFError) else repr(error))
    # A server or a library may repeat a secret outside of its URL.
    user = USER.match(url, url.index("://"))
    tokens = user.groups() if user else ()
    for secret in filter(None, (url[len(without_query(url)) + 1 :], _password(url), *tokens)):
        for spelling in (secret, unquote(secret)):
            text = re.sub(rf"(?<!\w){re.escape(spelling)}(?!\w)", "***", text)
    return " ".join(text.split())


def _password(url: str) -> str:
    found = PASSWORD.match(url, url.index("://"))
    return found["password"] if found else ""
