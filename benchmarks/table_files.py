"""Synthetic tables, written once into the corpora's folder."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from .corpora import FOLDER

CLICK_COLUMNS = [f"c{number}" for number in range(20)]
CLICK_CROSSES = [("c1", "c2"), ("c0", "title")]
_ROWS_AT_ONCE, _WORDS = 100_000, 50_000
# How many values each column of the click log can take: from a weekday's to a user's.
_CLICK_VALUES = np.geomspace(7, 10**7, len(CLICK_COLUMNS)).astype(np.int64)


def numbers(megabytes: int, suffix: str) -> Path:
    """Fifty columns of numbers with six decimals."""
    weights = np.random.default_rng(0).normal(size=50) / 7

    def rows(random: np.random.Generator, count: int) -> pa.Table:
        X = random.normal(size=(len(weights), count)).round(6)
        label = (weights @ X + random.logistic(size=count) > 0).astype(np.int64)
        return pa.table({"label": label} | {f"x{j}": column for j, column in enumerate(X)})

    return _written(f"numbers-{megabytes}.{suffix}", rows, megabytes * 2110, seed=1)


def clicks(count: int, suffix: str, seed: int = 1) -> Path:
    """Twenty columns of text with Zipf's frequencies, and clicks from a logistic model on them."""

    def rows(random: np.random.Generator, count: int) -> pa.Table:
        ids = _click_ids(random, count)
        return _with_clicks(random, _effects(ids), {name: _as_text(ids[name]) for name in ids})

    return _written(f"clicks-{count}-{seed}.{suffix}", rows, count, seed)


def titled_clicks(count: int, suffix: str, seed: int = 1) -> Path:
    """With a `title` of 4 to 12 words. Those sway the clicks too, as do the `CLICK_CROSSES`."""
    spellings = np.random.default_rng(0).integers(ord("a"), ord("z") + 1, (_WORDS, 10), np.uint8)
    vocabulary = pa.array([bytes(it[: 3 + at % 8]).decode() for at, it in enumerate(spellings)])

    def rows(random: np.random.Generator, count: int) -> pa.Table:
        ids, lengths = _click_ids(random, count), random.integers(4, 13, count)
        words = (float(_WORDS) ** random.random(lengths.sum())).astype(np.uint64)
        row_of = np.repeat(np.arange(count), lengths)
        of_words = 0.3 * np.sin(words * 7.0) + 0.2 * np.sin(words * (ids["c0"] % 997)[row_of])
        of_pairs = 0.5 * np.sin(ids["c1"] % 997 * (ids["c2"] % 991))
        scores = _effects(ids) + np.bincount(row_of, of_words) + of_pairs
        titles = pa.ListArray.from_arrays(np.append(0, lengths.cumsum()), vocabulary.take(words))
        columns = {name: _as_text(ids[name]) for name in ids}
        title = pc.utf8_capitalize(pc.binary_join(titles, " "))
        return _with_clicks(random, scores, columns | {"title": title})

    return _written(f"titled-clicks-{count}-{seed}.{suffix}", rows, count, seed)


def _click_ids(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    ids = {}
    for number, (name, values) in enumerate(zip(CLICK_COLUMNS, _CLICK_VALUES, strict=True)):
        ranks = (float(values) ** random.random(count)).astype(np.uint64)
        ids[name] = (ranks + np.uint64(number << 24)) * np.uint64(0x9E3779B1) & np.uint64(2**32 - 1)
    return ids


def _effects(ids: dict[str, np.ndarray]) -> np.ndarray:
    return sum((0.4 * np.sin(column) for column in ids.values()), np.float64(-1.5))


def _as_text(ids: np.ndarray) -> pa.Array:
    digits = np.frombuffer(b"0123456789abcdef", np.uint8)
    text = digits[ids[:, None] >> np.arange(0, 32, 4, np.uint64) & np.uint64(15)]
    return pa.array(text.view("S8")[:, 0]).cast(pa.string())


def _with_clicks(
    random: np.random.Generator, scores: np.ndarray, columns: dict[str, pa.Array]
) -> pa.Table:
    label = (scores + random.logistic(size=len(scores)) > 0).astype(np.int64)
    return pa.table({"label": label} | columns)


def _written(
    name: str, rows: Callable[[np.random.Generator, int], pa.Table], count: int, seed: int
) -> Path:
    if (path := FOLDER / name).exists():
        return path
    FOLDER.mkdir(parents=True, exist_ok=True)
    random, draft = np.random.default_rng(seed), path.with_suffix(".draft")

    def batches() -> Iterator[pa.Table]:
        for start in range(0, count, _ROWS_AT_ONCE):
            yield rows(random, min(_ROWS_AT_ONCE, count - start))

    schema = rows(np.random.default_rng(0), 1).schema
    plainly = pyarrow.csv.WriteOptions(quoting_style="none")
    with (
        pyarrow.csv.CSVWriter(draft, schema, write_options=plainly)
        if path.suffix == ".csv"
        else pyarrow.parquet.ParquetWriter(draft, schema)
    ) as writer:
        for batch in batches():
            writer.write_table(batch)
    return draft.rename(path)
