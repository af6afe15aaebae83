"""The token that a user's servers, workers and clients share when they are given no other."""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...base.platform import sync_file
from ...errors import InputError
from .credentials import checked_tokens


@dataclass(frozen=True)
class UserToken:
    path: Path
    text: str = field(repr=False)


def user_token() -> UserToken:
    """Whoever asks first makes it, so daemons may start in any order. Raises `InputError`."""
    causes = []
    for path in _places():
        try:
            if not path.exists():
                _make(path)
            _check_private(path.parent)
            _check_private(path)
            return UserToken(path, checked_tokens(path.read_text("ascii", "replace"), path)[0])
        except OSError as error:
            causes.append(f"{path}: {error.strerror}")
        except InputError as error:
            causes.append(str(error))
    remedy = "set XDG_STATE_HOME to a folder of your own, or give --token-file or COCOA_TOKEN"
    raise InputError(f"there is no private place for a token ({'; '.join(causes)}); {remedy}")


def _places() -> Iterator[Path]:
    """The second is for a home that is read-only, missing, or cannot keep a file private."""
    if not hasattr(os, "geteuid"):  # No server runs on Windows.
        return
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    if Path(state).is_absolute():
        yield Path(state, "cocoa-ps", "token")
    with suppress(FileNotFoundError):
        yield Path(tempfile.gettempdir(), f"cocoa-ps-token-{os.geteuid()}", "token")


def _make(path: Path) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    _check_private(path.parent)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:  # Its mode is 0600.
        print(secrets.token_hex(32), file=draft, flush=True)
        sync_file(draft.fileno())
        with suppress(FileExistsError):  # Unlike a rename, a link lets only the first one win.
            path.hardlink_to(draft.name)


def _check_private(path: Path) -> None:
    """Others may at most list a folder. A link must be the user's own too."""
    found, forbidden = path.stat(), 0o022 if path.is_dir() else 0o077
    if {found.st_uid, path.lstat().st_uid} != {os.geteuid()} or found.st_mode & forbidden:
        raise InputError(f"{path} is open to another user")
