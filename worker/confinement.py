"""Keeping the paths that a job names below a root, and the root's location out of messages."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ps.base.text import is_text
from ps.errors import CocoaError, InputError, without_secrets
from ps.io.storage.urls import has_query, is_session, is_url, is_web, opened

MAX_MESSAGE_LENGTH = 1000
_MAX_PATH_LENGTH, _SHOWN_LENGTH = 4096, 200
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
# A web server may take any of these for the end of a folder's name.
_UPWARD = re.compile(r"(^|[/\\])\.\.($|[/\\?#;])")
_ANY_URL = re.compile(r"[a-z][a-z0-9+]+://[^\s\"']*")

_AWS_NAME = re.compile(r"\barn:aws[^\s\"']*")
# Any other failure, such as a full disk, is the worker's.
_FAULTS_OF_A_PATH = {
    *(errno.EACCES, errno.EPERM, errno.EEXIST, errno.ENOENT),
    *(errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG),
}


class Root:
    """A folder or a place in an object store. Thread-safe."""

    def __init__(self, location: str, kind: str) -> None:
        """`kind` is "data" or "output". Only its own errors show the location, to the operator."""
        self.name, flag = f"the {kind} root", f"--{kind}-root"
        self.system: Any = None
        """The store; None for a folder."""
        location = location.removeprefix("file://").removeprefix("local://")
        if not location:
            raise InputError(f"{flag} is empty")
        if not is_url(location):
            self._base = self._in_store = os.path.realpath(location)
            if not Path(self._base).is_dir():
                raise InputError(f"{flag} {location} is no folder")
            if not os.access(self._base, os.R_OK | os.X_OK):
                raise InputError(f"{flag} {location} cannot be read")
            return
        if is_web(location) or is_session(location) or "::" in location or has_query(location):
            cause = "elsewhere a link or a redirection could lead outside unseen"
            raise InputError(f"{flag} {location} must be a folder or an object store: {cause}")
        if not location.partition("://")[2].strip("/"):
            raise InputError(f"{flag} {location} names no bucket")
        self._base = location.rstrip("/")
        with opened(self._base) as (self.system, self._in_store):
            pass

    def relative(self, path: str) -> str:
        """In its plain spelling, which is "" for the root itself."""
        if cause := _fault(path) or (self.system and has_query(f"s3://{path}") and "has a query"):
            shown = path[:_SHOWN_LENGTH] if is_text(path) else ascii(path[:_SHOWN_LENGTH])[1:-1]
            shown = _CONTROL.sub(lambda mark: ascii(mark[0])[1:-1], without_secrets(shown))
            raise _RefusalError(f"{shown or repr('')} {cause}; give a path below {self.name}")
        return "/".join(name for name in path.split("/") if name not in ("", "."))

    def locate(self, path: str) -> str:
        """A URL, or a local path that has no links in it. It need not exist."""
        relative = self.relative(path or ".")
        if self.system:
            return f"{self._base}/{relative}".rstrip("/")
        place, names = self._base, relative.split("/") if relative else []
        # One at a time, or a way out and back in would tell what is outside.
        for count, name in enumerate(names, 1):
            if os.path.islink(place := os.path.join(place, name)):  # noqa: PTH114, PTH118
                place = self._followed(place, "/".join(names[:count]))
        return place

    def in_store(self, path: str) -> str:
        """As `locate`, in the store's own spelling."""
        return f"{self._in_store}/{self.relative(path or '.')}".rstrip("/")

    def below(self, location: str) -> str:
        """The other way, for what a listing found."""
        relative = location.removeprefix(self._base).lstrip("/")
        if relative and self.relative(relative) != relative:
            raise InputError(f"{relative} is a name that cannot be read safely")
        return relative

    def _followed(self, link: str, name: str) -> str:
        real = os.path.realpath(link)
        # At a loop of links, realpath gives up and leaves later links as they are.
        if not Path(real).is_relative_to(self._base) or os.path.realpath(real) != real:
            raise _RefusalError(f"{name} is a link that leads outside {self.name}")
        return real

    @contextmanager
    def hidden(self, path: str = "", location: str = "") -> Iterator[None]:
        """Errors from the block are short, and name files from the root. `location` is `path`'s."""
        try:
            yield
        except _RefusalError:
            raise
        except CocoaError as error:
            text = self._scrubbed(str(error), path, location)
            if not isinstance(error, InputError):  # A store that is down names its endpoint.
                text = _ANY_URL.sub("the store", text)
            if text == str(error):
                raise
            raise type(error)(text) from None
        except OSError as error:
            cause = f"{path or error.filename or self.name}: {error.strerror or error}"
            failure = InputError if error.errno in _FAULTS_OF_A_PATH else CocoaError
            raise failure(self._scrubbed(cause, path, location)) from None

    def _scrubbed(self, text: str, path: str, location: str) -> str:
        text = text.replace(without_secrets(location), path) if location else text
        if self._base != os.sep:
            # A bucket's name alone could be that of a folder in it.
            spellings = [without_secrets(self._base), *[self._in_store] * ("/" in self._in_store)]
            own = rf"(?<![\w./-])(?:{'|'.join(map(re.escape, spellings))})"
            text = re.sub(rf"{own}/", "", _AWS_NAME.sub("***", text))
            text = re.sub(rf"{own}(?![\w./-])", self.name, text)
        if len(text) > MAX_MESSAGE_LENGTH:  # Its start names the file, and its end the remedy.
            text = f"{text[: MAX_MESSAGE_LENGTH - 305]} ... {text[-300:]}"
        return text


class _RefusalError(InputError):
    """It repeats the job's own words. Editing those would confirm a guess at the root."""


def _fault(path: str) -> str | None:
    if not path:
        return "is empty"
    if len(path) > _MAX_PATH_LENGTH:
        return "is too long"
    if not is_text(path) or _CONTROL.search(path):
        return "has a character that no path may have"
    if "://" in path or "::" in path or path.lower().startswith("file:"):
        return "is a URL"
    if path == "-":
        return "is standard input"
    if "\\" in path:
        return "has a backslash"
    # Folders such as time=12%3A00 are common, so only what a decoder could make of them counts.
    while True:
        if path.startswith(("/", "\\", "~")) or re.match(r"[A-Za-z]:", path):
            return "is not relative"
        if _UPWARD.search(path):
            return "has .. in it"
        if "\x00" in path:
            return "has a character that no path may have"
        if (decoded := unquote(path)) == path:
            return None
        path = decoded
