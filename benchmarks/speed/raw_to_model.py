"""A click log with words and two crosses, from its file to a saved model, against Vowpal Wabbit."""

import json
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.csv
from sklearn.metrics import log_loss

from .. import table_files
from ..table_files import CLICK_COLUMNS, CLICK_CROSSES
from .commands import COCOA, run, timer
from .figures import Figure, Inputs, best_in_turn
from .vowpal_wabbit import VW, as_vw_text

_ROWS, _HELD_OUT, _BITS, _WITHIN = 2_000_000, 200_000, 22, 0.002
_COSTS = (0.025, 0.05, 0.1)
_VW_SETTINGS = (
    *(f"--learning_rate {rate}" for rate in (0.3, 0.5)),
    *(f"--adaptive --learning_rate {rate}" for rate in (0.05, 0.1)),
    *(f"--ftrl --ftrl_alpha {rate} --ftrl_beta {30 * rate:g}" for rate in (0.05, 0.1, 0.2)),
)
_PASSES = (1, 2, 4)
# A cross in Vowpal Wabbit is one of namespaces, each known by its first letter.
_NAMESPACES = {"c0": "a", "c1": "b", "c2": "c", "title": "t"}


class _Run(NamedTuple):
    loss: float
    seconds: float
    settings: str
    command: list[Any]


def raw_to_model(_: Inputs) -> Iterator[Figure]:
    """Each side's settings are chosen on the held-out rows, and that search is not timed."""
    train = table_files.titled_clicks(_ROWS, "csv")
    test = table_files.titled_clicks(_HELD_OUT, "csv", seed=2)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = min(_our_runs(train, test, folder))
        goal = ours.loss + _WITHIN
        runs = _their_runs(train, test, folder, goal)
        theirs = min(runs, key=lambda it: (max(it.loss, goal), it.seconds))
        times = best_in_turn({"ours": timer(*ours.command), "theirs": timer(*theirs.command)})
    for trainer, best, seconds in zip(
        ("cocoa-ps", "Vowpal Wabbit"), (ours, theirs), times.values(), strict=True
    ):
        details = {"log loss": f"{best.loss:.4f}", "settings": best.settings}
        yield Figure(f"{trainer}, seconds", seconds, details=details)
    is_within = theirs.loss <= goal
    end = f"to come within {_WITHIN}" if is_within else "at its best, which falls short"
    ratio = times["theirs"] / times["ours"]
    yield Figure(f"Vowpal Wabbit {end} / ours", ratio, at_least=2 if is_within else None)


def _our_runs(train: Path, test: Path, folder: Path) -> Iterator[_Run]:
    flags = ["--hash", ",".join(CLICK_COLUMNS), "--tokens=title", f"--hash-bits={_BITS}"]
    flags += [f"--cross={one}:{other}" for one, other in CLICK_CROSSES]
    for cost in _COSTS:
        model = folder / "model"
        command = [COCOA, "train", train, *flags, "--loss=logistic", f"-C{cost}", "-o", model]
        seconds = timer(*command)()
        loss = json.loads(run(COCOA, "evaluate", model, test, "--json").stdout)["log_loss"]
        yield _Run(loss, seconds, f"-C {cost}", command)


def _their_runs(train: Path, test: Path, folder: Path, goal: float) -> Iterator[_Run]:
    """Every setting with one pass, and then with more, until one reaches the goal."""
    truth = pyarrow.csv.read_csv(test)["label"].to_numpy()
    train, test = (as_vw_text(it, folder / it.stem, _NAMESPACES) for it in (train, test))
    model, out, best = folder / "theirs", folder / "out", math.inf
    how = ["-b", _BITS, "--loss_function=logistic", "--link=logistic", "--predict_only_model"]
    how += [f"--quadratic={_NAMESPACES[one]}{_NAMESPACES[other]}" for one, other in CLICK_CROSSES]
    for passes in _PASSES:
        again = [f"--passes={passes}", "--cache", "--kill_cache", "--holdout_off"] * (passes > 1)
        for settings in _VW_SETTINGS:
            command = [*VW, *how, *settings.split(), *again, "-d", train, "-f", model]
            seconds = timer(*command)()
            run(*VW, "-t", "-i", model, "-d", test, "-p", out)
            best = min(best, loss := log_loss(truth, np.loadtxt(out)))
            yield _Run(loss, seconds, f"{settings} --passes {passes}", command)
        if best <= goal:
            return
