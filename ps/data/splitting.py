"""Dividing LIBSVM files into parts, one for each worker, with every number spelled as it was."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import check_writable, replace_atomically
from ..kernels.libsvm import keep_features
from ..threads import available_cpus
from .chunks import Share
from .reading import FEATURE_PART, parse_files


def split_files(files: list[str], parts: int, folder: Path, by_features: bool) -> list[Path]:
    """Part k gets the rows, or else the indices, that are k modulo `parts`. Bad input writes none.

    Dealing in turn keeps the parts alike even if the input is sorted.
    """
    targets = [folder / f"part-{index}.svm" for index in range(parts)]
    if leftovers := sorted(set(folder.glob("part-*.svm")) - set(targets)):
        raise InputError(f"{leftovers[0]} is from another split; remove it or use another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for target in targets:
        check_writable(target, inputs=files)

    with ExitStack() as stack:
        outputs = [stack.enter_context(replace_atomically(target)) for target in targets]
        for index, output in enumerate(outputs if by_features else []):
            output.write(f"# cocoa-ps feature part {index} of {parts}\n".encode())
        dealt = 0
        for chunk, parsed in parse_files(files, Share(), available_cpus()):
            if FEATURE_PART.match(chunk.text):
                raise chunk.error(0, "this is already a part of a split by features")
            if by_features:
                texts = _feature_texts(chunk.text, parts)
            else:
                rows = np.array(chunk.text.splitlines(), dtype=object)[parsed.row_lines]
                texts = (
                    b"\n".join([*rows[(k - dealt) % parts :: parts], b""]) for k in range(parts)
                )
            for output, text in zip(outputs, texts, strict=True):
                output.write(text)
            dealt += len(parsed.labels)
        if not dealt:
            raise InputError(f"{', '.join(files)}: there are no rows")
    return targets


def _feature_texts(text: bytes, parts: int) -> Iterator[bytes]:
    kept = np.empty(len(text), np.uint8)
    for part in range(parts):
        yield kept[: keep_features(np.frombuffer(text, np.uint8), part, parts, kept)].tobytes()
