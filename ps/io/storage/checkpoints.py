"""Checkpoint files: checksummed, replaced atomically, with the previous one kept.

docs/formats.md gives the layout.
"""

from __future__ import annotations

import json
import logging
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ... import migrations
from ...base.arrays import Floats, as_runs
from ...base.platform import sync_folder
from ...errors import InputError, NewerFormatError
from .files import DRAFT_PATTERN, MALFORMED, replace_atomically
from .input_file import naming_os_errors

State = TypeVar("State")
Parser = Callable[[dict[str, Any], dict[str, Floats]], State]

SUFFIX = ".checkpoint"
_MAGIC = b"\x89COCKP\r\n"
_PREFIX = struct.Struct("<8sQ")
"""The magic, and the length of the JSON that follows."""

_log = logging.getLogger(__name__)


def encode(record: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Iterator[Any]:
    """The file's bytes, in pieces."""
    lengths = {name: array.size for name, array in arrays.items()}
    version = migrations.VERSIONS["checkpoint"]
    header = json.dumps({"version": version, "record": record, "arrays": lengths}).encode()
    contents = (run.data for array in arrays.values() for run in as_runs(array))
    checksum = 0
    pieces: list[Any] = [_PREFIX.pack(_MAGIC, len(header)), header, *contents]
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
        yield piece
    yield checksum.to_bytes(4, "little")


class _DamageError(InputError):
    """The bytes are not those that were written."""


def decode(content: bytes, parse: Parser[State], source: str = "it") -> State:
    """`parse` gets today's record. Raises `InputError`, also for any flaw that it trips over."""
    body = memoryview(content)[:-4]
    is_ours = len(body) >= _PREFIX.size and content.startswith(_MAGIC)
    if not is_ours or zlib.crc32(body).to_bytes(4, "little") != content[-4:]:
        raise _DamageError("wrong checksum")
    try:
        _, length = _PREFIX.unpack_from(body)
        header, place = json.loads(bytes(body[_PREFIX.size :][:length])), _PREFIX.size + length
        migrations.check_version("checkpoint", header["version"], source)
        arrays = {}
        for name, size in header["arrays"].items():
            arrays[name] = np.frombuffer(body, "<f8", size, place).astype(np.float64)
            place += 8 * size
        if place != len(body):
            raise ValueError("wrong length")
        return parse(migrations.checkpoint_record(header, source), arrays)
    except NewerFormatError:
        raise
    except MALFORMED as error:
        raise InputError(f"{type(error).__name__}: {error}") from error


def open_folder(folder: Path) -> None:
    """Make the folder, readable by its owner alone."""
    with naming_os_errors(f"cannot use {folder} for checkpoints"):
        folder.mkdir(0o700, parents=True, exist_ok=True)


def remove_drafts(folder: Path) -> None:
    """Those that a killed process left half written."""
    for draft in folder.glob(DRAFT_PATTERN):
        with suppress(OSError):
            draft.unlink()


class CheckpointFile:
    """Its methods block, and are not thread-safe."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path = folder / (name + SUFFIX)
        self._previous = folder / f"{name}{SUFFIX}.previous"

    def save(self, record: Mapping[str, Any], arrays: Mapping[str, Floats]) -> None:
        """Returns once it is on disk. An `OSError` leaves both earlier checkpoints as they were."""
        is_first = not self.path.exists()
        with replace_atomically(self.path, keep_as=self._previous) as file:
            file.writelines(encode(record, arrays))
        if is_first and not self._previous.exists():  # Else damage would leave nothing at all.
            with suppress(OSError), replace_atomically(self._previous) as file:
                file.writelines(encode(record, arrays))
        sync_folder(self.path.parent)

    def save_last(self, record: Mapping[str, Any], arrays: Mapping[str, Floats]) -> None:
        """As `save`, for a state that makes all earlier ones useless. Then `replace_previous`."""
        with replace_atomically(self.path) as file:
            file.writelines(encode(record, arrays))
        sync_folder(self.path.parent)

    def replace_previous(self, record: Mapping[str, Any]) -> None:
        """With one that has no arrays, unless it is the only one or has that size already."""
        content = b"".join(encode(record, {}))
        with suppress(OSError):
            is_done = self._previous.exists() and self._previous.stat().st_size == len(content)
            if self.path.exists() and not is_done:
                with replace_atomically(self._previous) as file:
                    file.write(content)

    def load(self, parse: Parser[State]) -> State | None:
        """The newest checkpoint that is whole. A damaged one is set aside, with a warning.

        Only the checksum shows damage. Any other failure may be ours, and so moves nothing.
        """
        for path in (self.path, self._previous):
            try:
                return decode(path.read_bytes(), parse, str(path))
            except FileNotFoundError:
                continue
            except NewerFormatError:
                raise
            except _DamageError as error:
                remedy = "trying the previous one" if path == self.path else "there is no other"
                _log.warning("warning: %s is damaged (%s); %s", path, error, remedy)
                path.replace(f"{path}.damaged")
            except InputError as error:
                cause = f"{path} is undamaged, but this release cannot read it ({error})"
                remedy = "use the release that wrote it, or move it away to go on without it"
                raise InputError(f"{cause}; {remedy}") from error
        return None

    def remove(self) -> None:
        for path in (self._previous, self.path):
            path.unlink(missing_ok=True)
