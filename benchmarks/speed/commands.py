"""Whole commands, from start to exit."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import dump_svmlight_file

import ps
from ps.io.dataset import data_record

from .contenders import LIBLINEAR_SOLVERS, objective
from .figures import Figure, Inputs, best_in_turn, seconds_of
from .race import ERROR, loosest_tolerance, optimum_of

COCOA = Path(sys.executable).with_name("cocoa")
_PEAK = """import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(usage.ru_maxrss); sys.exit(status > 0)"""


def run(*args: Any, **environment: str) -> subprocess.CompletedProcess[str]:
    env = {**os.environ, **environment}
    done = subprocess.run(list(map(str, args)), env=env, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{args} failed: {done.stderr}")
    return done


def peak_bytes(*args: Any) -> int:
    """A child starts with its parent's peak, so a small process stands between."""
    return 1024 * int(run(sys.executable, "-c", _PEAK, *args).stdout.split()[-1])


def timer(*args: Any, **environment: str) -> partial[float]:
    return partial(seconds_of, partial(run, *args, **environment))


def whole_command(inputs: Inputs) -> Iterator[Figure]:
    if shutil.which("liblinear-train") is None:
        raise SystemExit("missing: apt-get install liblinear-tools")
    for name in inputs.names("glosses", "zipf"):
        for loss in ("hinge", "logistic"):
            with tempfile.TemporaryDirectory() as folder:
                times = _race_commands(inputs, name, loss, Path(folder, "model"))
            ratio, target = times["liblinear-train"] / times["cocoa"], 4 if name == "zipf" else 1
            yield Figure(
                f"liblinear-train / cocoa train, {name} {loss}", ratio, target, None, times
            )


def _race_commands(inputs: Inputs, name: str, loss: str, model: Path) -> dict[str, float]:
    """Ours runs at its default tolerance, and theirs at the loosest that is accurate enough."""
    (X, y), path = inputs.matrix(name), inputs.file(name)
    optimum = optimum_of(loss, X, y)

    def is_near(coef: np.ndarray) -> bool:
        w = np.pad(coef, (0, X.shape[1] - len(coef)))
        return objective(loss, X, y, w) / optimum - 1 <= ERROR

    def theirs(tol: float) -> partial[float]:
        solver = LIBLINEAR_SOLVERS[loss][0]
        return timer("liblinear-train", "-q", "-s", solver, "-e", tol, path, model)

    def passes(tol: float) -> bool:
        theirs(tol)()
        header, _, weights = model.read_text().partition("\nw\n")
        first, second = map(float, header.partition("label ")[2].split()[:2])
        return is_near(np.sign(first - second) * np.array(weights.split(), float))

    if (tol := loosest_tolerance(passes, 0.0125 if loss == "hinge" else 3.2)) is None:
        raise SystemExit(f"liblinear-train did not reach the optimum of {name} {loss}")
    ours = timer(COCOA, "train", path, "--loss", loss, "--skip-precision", "-o", model)
    times = best_in_turn({"liblinear-train": theirs(tol), "cocoa": ours})
    if not is_near(ps.load_model(model).coef):
        raise SystemExit(f"cocoa did not reach the optimum of {name} {loss}")
    return times


def start_up(_: Inputs) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = os.environ.get("COCOA_SMALL_FILE") or _small_file(Path(folder, "small.svm"))
        train = (COCOA, "train", path, "-o", Path(folder, "model"))
        caches = (Path(folder, f"cache-{count}") for count in range(3))

        def first_run() -> float:
            return timer(*train, NUMBA_CACHE_DIR=str(next(caches)))()

        run(*train)
        timers = {
            "import": timer(sys.executable, "-c", "import numba, grpc"),
            "warm": timer(*train),
        }
        times = best_in_turn(timers, repeats=9) | best_in_turn({"first": first_run})
    for kind, target in (("warm", 2), ("first", 15)):
        details = {"seconds": times[kind], "import": times["import"]}
        ratio = times[kind] / times["import"]
        yield Figure(f"a {kind} run / importing numba and grpc", ratio, None, target, details)


def _small_file(path: Path) -> Path:
    """Of heart_scale's shape."""
    random = np.random.default_rng(0)
    X = random.uniform(-1, 1, (270, 13)).round(6)
    y = np.sign(X @ random.normal(size=13) + random.normal(size=270))
    dump_svmlight_file(X, y, str(path), zero_based=False)
    return path


def memory(inputs: Inputs) -> Iterator[Figure]:
    (name,) = inputs.names("zipf")
    path = inputs.file(name)
    nonzeros = data_record(ps.read_data(path)).summary().n_nonzeros
    for loss in ("hinge", "logistic"):
        run(*(train := (COCOA, "train", path, "--loss", loss)))
        peak = peak_bytes(*train)
        share, details = peak / (12 * nonzeros + 300e6), {"MB": peak / 1e6}
        yield Figure(
            f"peak memory / (12 B a non-zero + 300 MB), {name} {loss}", share, None, 1, details
        )
