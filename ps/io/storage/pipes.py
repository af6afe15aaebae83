"""Copies of inputs that can be read only once, for whoever must read them again."""

from __future__ import annotations

import shutil
import stat
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from .input_file import STANDARD_INPUT, InputFile, naming_os_errors
from .urls import is_url


def without_pipes(files: Sequence[InputFile], folder: Path) -> list[InputFile]:
    """Each keeps its name in messages."""
    return [
        replace(file, location=shareable(file.location, folder / str(number)), shown=file.name)
        for number, file in enumerate(files)
    ]


def shareable(file: str, folder: Path) -> str:
    """A path that any process can open, at any time. A pipe is copied into a new `folder`."""
    if is_url(file):
        return file
    is_stdin = file == STANDARD_INPUT
    with naming_os_errors(InputFile(file).name), ExitStack() as stack:
        if not (is_stdin or file.startswith("/dev/")) and stat.S_ISREG(Path(file).stat().st_mode):
            return file
        folder.mkdir()
        copy = folder / ("standard input" if is_stdin else Path(file).name)
        source = sys.stdin.buffer if is_stdin else stack.enter_context(Path(file).open("rb"))
        shutil.copyfileobj(source, stack.enter_context(copy.open("wb")))
    return str(copy)
