"""Dealing the rows of LIBSVM files into parts, one for each worker."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import check_writable, replace_atomically
from ..threads import available_cpus
from .chunks import Share
from .reading import parse_files


def split_rows(files: list[str], parts: int, folder: Path) -> list[Path]:
    """Write row i, as it was spelled, to part i mod `parts`. Bad input writes no part.

    Dealing in turn keeps the parts alike even if the input is sorted by label.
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
        dealt = 0
        for chunk, parsed in parse_files(files, Share(), available_cpus()):
            rows = np.array(chunk.text.splitlines(), dtype=object)[parsed.row_lines]
            for index, output in enumerate(outputs):
                output.write(b"\n".join([*rows[(index - dealt) % parts :: parts], b""]))
            dealt += len(rows)
        if not dealt:
            raise InputError(f"{', '.join(files)}: there are no rows")
    return targets
