"""The time to score one raw row that comes as a dict."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow.csv

import ps

from .. import table_files
from ..table_files import CLICK_COLUMNS, CLICK_CROSSES
from .figures import Figure, Inputs, best_in_turn, seconds_of

_ROWS, _SERVED = 200_000, 2000
_STEPS = {"hash": CLICK_COLUMNS, "tokens": ["title"], "cross": CLICK_CROSSES}
_MODELS: dict[str, dict[str, Any]] = {
    "20 hashed columns": {"hash": CLICK_COLUMNS, "drop": ["title"]},
    "with a title and two crosses": _STEPS,
    "the same at 30 bits": _STEPS | {"hash_bits": 30},
}


def single_rows(_: Inputs) -> Iterator[Figure]:
    """Each call has a new row, so that its weights are not in the cache."""
    train = table_files.titled_clicks(_ROWS, "csv", seed=2)
    rows = pyarrow.csv.read_csv(table_files.titled_clicks(_SERVED, "csv", seed=3)).to_pylist()

    def serve(model: ps.Model) -> None:
        for row in rows:
            model.predict_proba(row)

    for name, flags in _MODELS.items():
        model = ps.train(train, loss="logistic", C=0.03, **flags).model
        seconds = best_in_turn({name: partial(seconds_of, partial(serve, model))}, 5)[name]
        details = {"weights": len(model.in_use()[0])}
        yield Figure(f"microseconds a row, {name}", 1e6 * seconds / _SERVED, None, 100, details)
