"""Reading CSV and Parquet: its speed beside pyarrow's, and each command's peak memory."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import ps
from ps.io.dataset import data_record
from ps.io.formats.reader import Share
from ps.io.options import ReadOptions
from ps.io.reading import read_share
from ps.io.storage.finding import find_files

from .. import table_files
from .commands import COCOA, peak_bytes, run
from .figures import Figure, Inputs, best_in_turn, seconds_of

_CLICKS_PER_MEGABYTE = 5500


def _tables() -> Iterator[tuple[str, Path, dict[str, Any]]]:
    """The size is that of the CSV file. The Parquet file has the same rows."""
    for megabytes in (40, 400):
        for suffix in ("csv", "parquet"):
            yield f"numbers, {megabytes} MB {suffix}", table_files.numbers(megabytes, suffix), {}
            path = table_files.clicks(megabytes * _CLICKS_PER_MEGABYTE, suffix)
            yield f"text, {megabytes} MB {suffix}", path, {"hash": table_files.CLICK_COLUMNS}


def table_reading(_: Inputs) -> Iterator[Figure]:
    for name, path, flags in _tables():
        alone = pyarrow.csv.read_csv if path.suffix == ".csv" else pyarrow.parquet.read_table
        share = partial(
            read_share, find_files(path), options=ReadOptions.pop_from(dict(flags)), threads=1
        )
        readers = {
            "pyarrow": partial(alone, path),
            "cocoa": partial(ps.read_data, path, **flags),
            "one thread": partial(share, Share()),
            "a quarter": partial(share, Share(1, 4)),
        }
        readers["cocoa"]()

        def from_fresh_memory(read: Any) -> float:
            pa.default_memory_pool().release_unused()  # As in a command, which reads once.
            return seconds_of(read)

        times = best_in_turn({key: partial(from_fresh_memory, r) for key, r in readers.items()}, 5)
        yield Figure(
            f"reading / pyarrow, {name}", times["cocoa"] / times["pyarrow"], None, 1.5, times
        )
        yield Figure(f"one share of 4 / all, {name}", times["a quarter"] / times["one thread"])


def table_memory(_: Inputs) -> Iterator[Figure]:
    for name, path, flags in _tables():
        stored = sum(part.nbytes for part in data_record(ps.read_data(path, **flags)).rows)
        how = ReadOptions.pop_from(dict(flags)).as_flags()
        with tempfile.TemporaryDirectory() as folder:
            model, out = Path(folder, "model"), Path(folder, "out")
            run(COCOA, *(train := ("train", path, *how, "--loss=logistic", "-o", model)))
            peak, allowed = peak_bytes(COCOA, *train), 300e6 + 1.5 * stored
            details = {"MB": peak / 1e6, "rows' MB": stored / 1e6}
            yield Figure(f"train / (300 MB + 1.5 rows), {name}", peak / allowed, None, 1, details)
            commands = {
                "predict": ("predict", model, path, "-o", out),
                "evaluate": ("evaluate", model, path),
                "inspect": ("inspect", path, *how),
                "split": ("split", path, "--parts=4", "-o", Path(folder, "parts")),
                "binary": (
                    "split",
                    path,
                    *how,
                    "--parts=4",
                    "--binary",
                    "-o",
                    Path(folder, "shards"),
                ),
            }
            peaks = {key: peak_bytes(COCOA, *args) / 1e6 for key, args in commands.items()}
            yield Figure(f"MB of other commands, {name}", max(peaks.values()), None, 600, peaks)
