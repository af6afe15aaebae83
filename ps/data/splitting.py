"""Dividing data into parts, one for each worker: binary shards, or text as it was spelled."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from ..errors import InputError
from ..files import check_writable, replace_atomically
from ..kernels.libsvm import keep_features
from ..threads import available_cpus
from ..urls import downloaded
from .chunks import Share
from .pieces import Piece, read_pieces
from .shard_spool import ShardSpool

_SUFFIXES = {False: "svm", True: "shard"}


def split_files(
    files: list[str],
    parts: int,
    folder: Path,
    *,
    by_features: bool,
    binary: bool = False,
    zero_based: bool | None = None,
) -> list[Path]:
    """Part k gets the rows, or else the indices, that are k modulo `parts`. Bad input writes none.

    Dealing in turn keeps the parts alike even if the input is sorted.
    """
    targets = [folder / f"part-{index}.{_SUFFIXES[binary]}" for index in range(parts)]
    present = {path for suffix in _SUFFIXES.values() for path in folder.glob(f"part-*.{suffix}")}
    if leftovers := sorted(present - set(targets)):
        raise InputError(f"{leftovers[0]} is from another split; remove it or use another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for target in targets:
        check_writable(target, inputs=files)

    with ExitStack() as stack:
        outputs = [stack.enter_context(replace_atomically(target)) for target in targets]
        pieces = _numbered_pieces(stack.enter_context(downloaded(files)), zero_based)
        if binary:
            spools = stack.enter_context(tempfile.TemporaryDirectory(prefix=".cocoa-", dir=folder))
            _write_shards(pieces, outputs, by_features, bool(zero_based), Path(spools))
        else:
            _write_texts(pieces, outputs, by_features)
    return targets


def _numbered_pieces(files: list[str], zero_based: bool | None) -> Iterator[tuple[int, Piece]]:
    """Each with the number of rows before it."""
    dealt = 0
    for piece in read_pieces(files, Share(), zero_based, available_cpus()):
        if piece.feature_part[1]:
            raise InputError(f"{piece.source}: this is already a part of a split by features")
        yield dealt, piece
        dealt += len(piece.rows.labels)
    if not dealt:
        raise InputError(f"{', '.join(files)}: there are no rows")


def _write_shards(
    pieces: Iterator[tuple[int, Piece]],
    outputs: Sequence[IO[bytes]],
    by_features: bool,
    zero_based: bool,
    folder: Path,
) -> None:
    parts, highest = len(outputs), -1
    spools = [ShardSpool(folder / str(part)) for part in range(parts)]
    for dealt, piece in pieces:
        zero_based |= piece.is_zero_based
        if len(piece.rows.columns):
            highest = max(highest, int(piece.rows.columns.max()))
        for part, spool in enumerate(spools):
            if by_features:
                spool.add_features(piece.rows, part, parts)
            else:
                spool.add_rows(piece.rows, (part - dealt) % parts, parts)
    base = 0 if zero_based else 1
    for part, (spool, output) in enumerate(zip(spools, outputs, strict=True)):
        spool.write(
            output, max(highest + 1 - base, 0), base, (part, parts) if by_features else (0, 0)
        )


def _write_texts(
    pieces: Iterator[tuple[int, Piece]], outputs: Sequence[IO[bytes]], by_features: bool
) -> None:
    parts = len(outputs)
    for index, output in enumerate(outputs if by_features else []):
        output.write(f"# cocoa-ps feature part {index} of {parts}\n".encode())
    for dealt, piece in pieces:
        if piece.text is None:
            raise InputError(f"{piece.source} is a binary shard, so its parts need --binary")
        if by_features:
            texts = _feature_texts(piece.text, parts)
        else:
            rows = np.array(piece.text.splitlines(), dtype=object)[piece.rows.row_lines]
            texts = (b"\n".join([*rows[(k - dealt) % parts :: parts], b""]) for k in range(parts))
        for output, text in zip(outputs, texts, strict=True):
            output.write(text)


def _feature_texts(text: bytes, parts: int) -> Iterator[bytes]:
    kept = np.empty(len(text), np.uint8)
    for part in range(parts):
        yield kept[: keep_features(np.frombuffer(text, np.uint8), part, parts, kept)].tobytes()
