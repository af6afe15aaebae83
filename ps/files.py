"""Writing files so that a failure leaves what was there before."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replace_atomically(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block ends without an error."""
    if Path(path).exists() and not Path(path).is_file():
        with Path(path).open("wb") as device:  # A pipe or /dev/null is written, not replaced.
            yield device
        return
    target = Path(path).resolve()
    draft = target.with_name(f".cocoa-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output path now, rather than after the work that it is meant to hold."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        return
    folder = target.resolve().parent
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {target.parent} is read-only")
    if target.exists() and any(Path(read).exists() and target.samefile(read) for read in inputs):
        raise InputError(f"cannot write {path}: it is also an input")
