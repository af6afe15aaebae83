"""Passing rows that are already in memory to a worker process that this process starts."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .dataset import Dataset
from .rows import SparseRows


def save_handoff(data: Dataset, path: Path) -> None:
    """The file is temporary: only the same version of the package reads it."""
    optional: dict[str, Any] = {"index_base": data._index_base, "qids": data._qids}
    arrays = {name: value for name, value in optional.items() if value is not None}
    arrays["feature_part"] = data._feature_part
    np.savez(path, labels=data._labels, width=data.n_features, **data._rows._asdict(), **arrays)


def load_handoff(path: Path) -> Dataset:
    with np.load(path) as saved:
        rows = SparseRows(*(saved[name] for name in SparseRows._fields))
        base = int(saved["index_base"]) if "index_base" in saved else None
        data = Dataset._of(rows, saved["labels"], int(saved["width"]), base, saved.get("qids"))
        data._feature_part = tuple(saved["feature_part"].tolist())
        return data
