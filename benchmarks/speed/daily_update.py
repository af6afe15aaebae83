"""A click model updated day by day with --prior, beside one that is refitted on all days."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import table_files
from ..table_files import CLICK_COLUMNS
from .commands import COCOA, run
from .figures import Figure, Inputs

_DAYS, _ROWS, _C = 5, 100_000, 0.1


def daily_update(_: Inputs) -> Iterator[Figure]:
    """Each figure but the last is the log loss on one more day. Seconds are of a whole command."""
    *days, test = (table_files.clicks(_ROWS, "csv", seed) for seed in range(1, _DAYS + 2))
    flags = ["--hash", ",".join(CLICK_COLUMNS), "--loss=logistic", f"-C{_C}"]
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model")

        def train(*arguments: Any) -> dict[str, Any]:
            start = time.perf_counter()
            said = json.loads(run(COCOA, "train", *arguments, "-o", model, "--json").stdout)
            spent = {"seconds": time.perf_counter() - start, "training": said["train_seconds"]}
            return spent | {"rounds": said["rounds"]}

        def scored(name: str, details: dict[str, Any]) -> Figure:
            loss = json.loads(run(COCOA, "evaluate", model, test, "--json").stdout)["log_loss"]
            return Figure(name, loss, details=details | {"log loss": f"{loss:.4f}"})

        train(days[0], *flags)
        for day in days[1:]:
            last = train(day, "--prior", model)
        yield (updated := scored("day by day with --prior", last))
        yield (alone := scored("the last day alone", train(days[-1], *flags)))
        yield (refitted := scored("all days refitted", train(*days, *flags)))
    kept = (alone.value - updated.value) / (alone.value - refitted.value)
    yield Figure("share of the refit's gain that is kept", kept, at_least=0.9)
