"""Writing files so that a failure leaves what was there before."""

from __future__ import annotations

import lzma
import os
import re
import secrets
import shutil
import struct
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ...base.platform import sync_file
from ...errors import InputError, without_secrets
from .input_file import InputFile
from .uploads import check_uploadable, uploading
from .urls import canonical, is_url, local_path

# What the standard library and NumPy raise on a damaged archive, array or JSON header.
ARCHIVE_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError, struct.error, EOFError),
    *(NotImplementedError, OverflowError, RecursionError, SyntaxError, ValueError),
)
# What a sound file raises if a field is missing or of the wrong kind. So does a bug of ours, and
# therefore whoever catches these must leave the file as it is.
MALFORMED = (*ARCHIVE_DAMAGE, AttributeError, LookupError, TypeError)

PathLike = str | os.PathLike[str]
DRAFT_PATTERN = ".cocoa-*.tmp"
# Tells the launcher's daemons which temporary folder is theirs.
SCRATCH_VARIABLE = "_COCOA_SCRATCH"


@contextmanager
def replace_atomically(path: PathLike, keep_as: Path | None = None) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block ends without an error.

    The file that was there moves to `keep_as`, if that is given.
    """
    if is_url(path := _without_file_scheme(path)):
        with uploading(str(path), draft_name()) as file:
            yield file
        return
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or /dev/null is written, not replaced. The latter only pretends to seek.
        with Path(path).open("wb") as device, tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            shutil.copyfileobj(spool, device)
        return
    target = Path(path).resolve()
    draft = target.with_name(draft_name())
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            sync_file(file.fileno())
        if keep_as is not None and target.exists():
            target.replace(keep_as)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def draft_name() -> str:
    return DRAFT_PATTERN.replace("*", secrets.token_hex(6))


def place_of(path: PathLike) -> str:
    """Equal for two spellings of one file."""
    if is_url(path := _without_file_scheme(path)):
        return re.sub(r"://[^/]*\*\*\*@", "://", canonical(without_secrets(str(path))))
    return os.path.realpath(path)


def _without_file_scheme(path: PathLike) -> PathLike:
    """fsspec would write a local file in place, and not atomically."""
    return (local_path(path) or path) if isinstance(path, str) else path


def check_writable(path: PathLike, inputs: Iterable[PathLike | InputFile] = ()) -> None:
    """Refuse an output path now, rather than after the work that it is meant to hold."""
    places = [read.location if isinstance(read, InputFile) else read for read in inputs]
    places = list(map(_without_file_scheme, places))
    if is_url(path := _without_file_scheme(path)):
        if place_of(path) in map(place_of, filter(is_url, places)):
            raise InputError(f"cannot write {path}: it is also an input")
        check_uploadable(str(path), draft_name())
        return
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
    if target.exists() and any(Path(read).exists() and target.samefile(read) for read in places):
        raise InputError(f"cannot write {path}: it is also an input")
