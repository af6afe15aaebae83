"""A click log from file to model, beside Vowpal Wabbit and scikit-learn."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow.csv
from sklearn.metrics import log_loss

from .. import table_files
from ..table_files import CLICK_COLUMNS
from .commands import COCOA, peak_bytes, run
from .figures import Figure, Inputs
from .vowpal_wabbit import VW, as_vw_text

_ROWS, _HELD_OUT = 5_000_000, 500_000
_C = 0.03
_SKLEARN = """import sys, joblib, pandas
from sklearn.feature_extraction import FeatureHasher
from sklearn.linear_model import SGDClassifier
def batches(path):
    for rows in pandas.read_csv(path, dtype=str, chunksize=100_000):
        y = rows.pop("label").astype(int)
        cells = zip(*((name + "=" + rows[name]).tolist() for name in rows))
        yield FeatureHasher(input_type="string", alternate_sign=False).transform(cells), y
command, data, saved = sys.argv[1:4]
if command == "train":
    model = SGDClassifier(
        "log_loss", alpha=float(sys.argv[4]), learning_rate="constant", eta0=0.005, random_state=0
    )
    for X, y in batches(data):
        model.partial_fit(X, y, classes=[0, 1])
    joblib.dump(model, saved)
else:
    model = joblib.load(saved)
    for X, _ in batches(data):
        print(*model.predict_proba(X)[:, 1], sep="\\n")"""


def click_log(_: Inputs) -> Iterator[Figure]:
    """A trainer's figure is its held-out log loss. The peers make one pass, as by default."""
    train, test = table_files.clicks(_ROWS, "csv"), table_files.clicks(_HELD_OUT, "csv", seed=2)
    truth = pyarrow.csv.read_csv(test)["label"].to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        model, out = Path(folder, "model"), Path(folder, "out")
        job = ["--hash", ",".join(CLICK_COLUMNS), "--loss=logistic", f"-C{_C}", "-o", model]
        run(COCOA, "train", test, *job, "--workers=2")  # Compiles the kernels.
        run(COCOA, "train", test, *job)
        for name, more in {"two workers": ["--workers=2"], "in process": []}.items():
            cost = _cost_of(COCOA, "train", train, *job, *more)
            loss = json.loads(run(COCOA, "evaluate", model, test, "--json").stdout)["log_loss"]
            yield Figure(f"cocoa-ps, {name}", loss, details=cost)
        yield Figure("peak MB in process", peak_bytes(COCOA, "train", train, *job) / 1e6, None, 700)

        texts = [as_vw_text(table, Path(folder, table.stem), {}) for table in (train, test)]
        how = ["-b", 20, "--loss_function=logistic", "--link=logistic"]
        cost = _cost_of(*VW, *how, "-d", texts[0], "-f", model)
        run(*VW, "-t", "-i", model, "-d", texts[1], "-p", out)
        yield Figure("Vowpal Wabbit", log_loss(truth, np.loadtxt(out)), details=cost)

        script = [sys.executable, "-c", _SKLEARN]
        cost = _cost_of(*script, "train", train, model, 1 / (_C * _ROWS))
        chances = np.array(run(*script, "predict", test, model).stdout.split(), float)
        yield Figure("FeatureHasher and SGDClassifier", log_loss(truth, chances), details=cost)


def _cost_of(*args: Any) -> dict[str, float]:
    """The memory is the largest sum over all its processes, sampled 20 times a second."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, args)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"{args} failed")
    return {"seconds": time.perf_counter() - start, "MB": round(peak / 1e6)}
