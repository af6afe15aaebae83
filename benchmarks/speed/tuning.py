"""The measurements behind the constants of `ps.tuning`.

`unit_costs` times what the plan estimates. `sensitivity` changes one constant at a time, and counts
the work of jobs that depend on it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from statistics import geometric_mean, median
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_digits, load_wine
from sklearn.preprocessing import scale

import ps
from ps import tuning
from ps.base.arrays import Vector
from ps.base.threads import ThreadTeam
from ps.base.triangles import add_triangle, mirrored
from ps.engine.host import Host
from ps.io.dataset import data_record
from ps.methods.auto.plan import Method, Plan
from ps.methods.messages import (
    Linearize,
    Message,
    MultiplyHessian,
    SendClassHessians,
    SendHessian,
    StackClasses,
    triangle,
)
from ps.methods.newton.hessians import DenseHessian
from ps.methods.node.shard import NodeContext
from ps.methods.softmax.forms import Form, FormChoice
from ps.objective.config import JobConfig
from ps.objective.problem import Problem

from .figures import SEEDS, Figure, Inputs, best_in_turn, seconds_of

# A certificate reads every row twice: for v, and for the losses.
_PASSES_PER_CERTIFICATE = 2


def _synthetic(rows: int, width: int, per_row: int, mixing: float = 0.0) -> ps.Dataset:
    """Rows of about unit length. With `mixing`, neighbouring features are correlated."""
    random = np.random.default_rng(0)
    stride = width // per_row
    columns = stride * np.arange(per_row) + random.integers(stride, size=(rows, per_row))
    values = random.normal(size=(rows, per_row)) / per_row**0.5
    for place in range(1, per_row):
        values[:, place] += mixing * values[:, place - 1]
    offsets = per_row * np.arange(rows + 1)
    X = sp.csr_array((values.ravel(), columns.ravel(), offsets), (rows, width))
    scores = X @ random.normal(size=width)
    return ps.Dataset(X, np.sign(scores + 0.5 * scores.std() * random.normal(size=rows)))


def _round_seconds(data: ps.Dataset, rounds: int, **settings: Any) -> float:
    """Of plain CoCoA+. The difference of two runs leaves out the set-up."""
    settings |= {"algorithm": "cocoa+", "tol": 0, "check_every": 10**6, "threads": 1, "C": 100}
    times = best_in_turn(
        {
            str(count): lambda n=count: ps.train(data, max_rounds=n, **settings).train_seconds
            for count in (rounds, 3 * rounds)
        }
    )
    return (times[str(3 * rounds)] - times[str(rounds)]) / (2 * rounds)


def _run_by(method: Method, data: ps.Dataset, **settings: Any) -> ps.Result:
    with patch("ps.methods.auto.script.plan", lambda *_: Plan(method)):
        return ps.train(data, threads=1, **settings)


def unit_costs(_: Inputs) -> Iterator[Figure]:
    rows = 100_000
    short, long = (_round_seconds(_synthetic(rows, 20_000, k), 5) / rows for k in (10, 100))
    unit = (long - short) / 90
    yield Figure("ROW_COST", short / unit - 10, details={"unit_ns": 1e9 * unit})

    narrow, wide = _synthetic(2000, 20, 10), _synthetic(40_000, 100_000, 20)
    empty = _round_seconds(narrow, 100, nodes=2, local_steps=1) / 2
    remote = _round_seconds(narrow, 100, workers=2, local_steps=1) / 2
    yield Figure("EXCHANGE_COST", empty / unit, details={"on_workers": remote / unit})
    full = _round_seconds(wide, 30, nodes=2, local_steps=1) / 2
    yield Figure("EXCHANGE_COST_PER_FEATURE", (full - empty) / unit / 100_000)

    stored, team = data_record(_synthetic(20_000, 200, 100)).rows, ThreadTeam(1)
    hessian, free = DenseHessian(np.eye(1000) + 1), np.ones(1000, np.bool_)
    times = best_in_turn(
        {
            "gram": lambda: seconds_of(lambda: stored.weighted_gram(np.ones(20_000), 200, team)),
            "solve": lambda: seconds_of(lambda: hessian.solve(free, np.ones(1000))),
        }
    )
    yield Figure("OUTER_PRODUCT_COST", times["gram"] / unit / (20_000 * 100**2))
    yield Figure("FACTORISATION_COST", times["solve"] / unit / 1000**3)
    yield from _softmax_costs(unit)
    yield from _counts_on_tall_data()
    yield from _choices()


def _softmax_node(data: ps.Dataset, classes: int) -> Callable[[Message], float]:
    """It times orders."""
    labels = np.arange(data.n_samples) % classes
    data = ps.Dataset(data.X, labels)
    problem = Problem(JobConfig("softmax"), data_record(data).summary())
    node = Host(NodeContext(problem, ThreadTeam(1)), data_record(data), range(1)).nodes[0]
    for order in StackClasses(), Linearize(Vector(np.zeros(problem.width * classes)), 0.0, False):
        node.handle(order)
    return lambda order: min(seconds_of(lambda: node.handle(order)) for _ in range(3))


def _softmax_costs(unit: float) -> Iterator[Figure]:
    for classes in (5, 20):
        rows, width, per_row = 20_000, 2000, 40
        seconds = _softmax_node(_synthetic(rows, width, per_row), classes)
        seconds(SendHessian(only_diagonal=True))
        product = seconds(MultiplyHessian(Vector(np.ones(width * classes)))) / unit
        entries = (classes + 4) * (per_row + 4) * rows
        yield Figure(f"PRODUCT_COST_PER_CLASS, {classes} classes", product / entries)
        seconds = _softmax_node(_synthetic(rows := 5000, width := 40, 40), classes)
        for name, order, estimate in (
            ("blocks", SendClassHessians(), classes * tuning.blas_cost(width)),
            ("dense", SendHessian(False), tuning.blas_cost(classes * width)),
        ):
            title = f"blas_cost, {name} of {classes} classes, measured / estimated"
            yield Figure(title, seconds(order) / unit / rows / estimate)
    seconds = _softmax_node(_synthetic(20, 50, 50), 20)
    lower, entries = np.zeros((1000, 1000)), np.ones(triangle(1000))

    def assemble() -> None:
        add_triangle(lower, np.arange(1000), entries)
        DenseHessian(mirrored(lower)).plus(entries[:1000])

    sending = seconds(SendHessian(False)) + min(seconds_of(assemble) for _ in range(3))
    yield Figure("SOFTMAX_COST_PER_SENT", sending / unit / 1000**2)
    for load in (load_wine, load_digits):
        yield Figure(f"FACES_PER_STEP, {load.__name__}", _faces_per_step(*load(return_X_y=True)))


def _faces_per_step(X: np.ndarray, y: np.ndarray) -> float:
    """In factorisations of the whole working set."""
    with (
        patch.object(FormChoice, "best", lambda *_: Form.DENSE),
        patch.object(DenseHessian, "solve", autospec=True, side_effect=DenseHessian.solve) as solve,
    ):
        ps.train(ps.Dataset(X, y), loss="softmax", l1_ratio=1, intercept=True, threads=1)
    faces = [call.args[:2] for call in solve.call_args_list]
    wholes = {hessian: len(free) ** 3 for hessian, free in faces}
    return sum(int(free.sum()) ** 3 for _, free in faces) / sum(wholes.values())


def _counts_on_tall_data() -> Iterator[Figure]:
    tall = _synthetic(20_000, 50, 50, mixing=0.9)
    for loss in ("logistic", "hinge"):
        steps = len(_run_by(Method.DENSE_NEWTON, tall, loss=loss, nodes=4).history) - 1
        yield Figure(f"NEWTON_STEPS, {loss}", steps)
        by_products = _run_by(Method.CG_NEWTON, tall, loss=loss, nodes=4)
        yield Figure(f"CG_STEPS_PER_SYSTEM, {loss}", by_products.rounds / len(by_products.history))
        damped = _run_by(Method.DAMPED, tall, loss=loss, nodes=4, max_rounds=2000)
        yield Figure(
            f"DAMPED_WORK, {loss}: rounds", damped.rounds, details={"passes": damped.epochs}
        )


def _choices() -> Iterator[Figure]:
    """The time of the method on one side of a threshold, over that of the other."""

    def ratio(title: str, data: ps.Dataset, first: Method, second: Method) -> Figure:
        settings = {"loss": "logistic", "nodes": 4}
        times = best_in_turn(
            {
                method.name: lambda m=method: _run_by(m, data, **settings).train_seconds
                for method in (first, second)
            }
        )
        return Figure(title, times[first.name] / times[second.name], details=times)

    for per_feature in (10, 100, 1000):
        title = f"TALL_ROWS_PER_FEATURE: damped / Newton at {per_feature}"
        data = _synthetic(100 * per_feature, 100, 20)
        yield ratio(title, data, Method.DAMPED, Method.DENSE_NEWTON)
    for width in (256, 512, 1024, 2048):
        title = f"MAX_DENSE_HESSIAN_WIDTH: dense / products at {width}"
        data = _synthetic(50_000, width, 64, mixing=0.9)
        yield ratio(title, data, Method.DENSE_NEWTON, Method.CG_NEWTON)
    for mixing in (0, 1.1):
        title = f"DENSE_HESSIAN_WORTH: dense / products, mixing {mixing}"
        yield ratio(
            title, _synthetic(5000, 100, 100, mixing), Method.DENSE_NEWTON, Method.CG_NEWTON
        )


@dataclass(frozen=True)
class Trial:
    constant: str
    values: tuple[float, float]
    """One below the constant, and one above."""
    measure: str
    jobs: tuple[str, ...]


_L1 = {"loss": "logistic", "l1_ratio": 1, "C": 0.1}
_JOBS: dict[str, dict[str, Any]] = {
    "hinge": {"nodes": 8},
    "logistic": {"nodes": 8, "loss": "logistic"},
    "C = 10": {"nodes": 8, "C": 10},
    "async": {"nodes": 8, "mode": "async"},
    "zipf": {"nodes": 8},
    "L1": {"nodes": 4, **_L1},
    "few rows, C = 10": {"nodes": 4, "C": 10},
    "alone": {},
    "alone, C = 100": {"loss": "logistic", "C": 100},
    "features": {"nodes": 4, **_L1},
    "alone, L1": {**_L1, "C": 1},
    "few rows, L1": {**_L1, "C": 30},
    "few rows, L1 hinge": {"l1_ratio": 1},
    "standardised": {
        "nodes": 2,
        "loss": "logistic",
        "lambda_": 0.01,
        "intercept": True,
        "partition": "contiguous",
    },
    "correlated": {"loss": "logistic", "C": 100},
}
_DAMPED = ("hinge", "logistic")
_PROXIMAL = ("alone, L1", "few rows, L1", "few rows, L1 hinge")
TRIALS = [
    Trial("FIRST_BUDGET_OF_EASE", (0.04, 4), "seconds", _PROXIMAL),
    Trial("BALANCE_OF_EASE", (1, 100), "seconds", _PROXIMAL),
    Trial("SHARE_BY_COUNTS", (0.01, 1e9), "seconds", _PROXIMAL),
    Trial("MOST_OF_A_ROW", (1, 1e9), "seconds", _PROXIMAL),
    Trial("GROWTH_OF_SPELLS", (0, 1), "seconds", _PROXIMAL[:2]),
    Trial("GROWTH_OF_SPELLS_AT_KINK", (0, 100), "seconds", _PROXIMAL[2:]),
    Trial("NEAR_DEAD_ZONE", (0.2, 1), "seconds", _PROXIMAL),
    Trial("WORTHWHILE_WORKING_SET", (0, 1), "seconds", _PROXIMAL),
    Trial("FIRST_ROUND_OF_SWEEPS", (1, 12), "seconds", _PROXIMAL),
    Trial("GROWTH_OF_ROUNDS", (1, 16), "seconds", _PROXIMAL),
    Trial("GAP_LEFT_BY_ROUND", (1e-9, 0.3), "seconds", _PROXIMAL),
    Trial("LEAVE_OUT", (0.01, 0.2), "rounds", _DAMPED),
    Trial("CERTIFICATE_COST", (0, 1000), "passes", _DAMPED),
    Trial("OVER_RELAXATION", (1.2, 1.9), "rounds", _DAMPED),
    Trial("CREEPING_COSINE", (-1, 0.8), "rounds", _DAMPED),
    Trial("NEAR_SHARE_OF_DIGITS", (0.25, 1), "passes", ("correlated",)),
    Trial("FIRST_DAMPING", (0.01, 100), "rounds", _DAMPED),
    Trial("BALANCE", (0.03, 3), "rounds", ("logistic",)),
    Trial("BALANCE_OF_MOVES", (0.5, 4), "rounds", ("hinge", "few rows, C = 10")),
    Trial("BALANCE_OF_STALE_MOVES", (0.1, 2), "rounds", ("async",)),
    Trial("COMMON_SHARE", (0.03, 0.9), "rounds", ("hinge", "zipf")),
    Trial("SETTLING_ROUNDS", (2, 1e9), "rounds", ("C = 10",)),
    Trial("DAMPING_GAIN", (0.06, 1), "rounds", _DAMPED),
    Trial("WORTHWHILE_DAMPING_CHANGE", (1.2, 10), "rounds", _DAMPED),
    Trial("MAX_INTERCEPT_SQUARES", (4, 1e30), "rounds", ("standardised",)),
    Trial("FIRST_DAMPING_WITHOUT_L2", (1e-4, 1), "rounds", ("L1",)),
    Trial("BALANCE_WITHOUT_L2", (3, 300), "rounds", ("L1",)),
    Trial("FLOOR_WITHOUT_L2", (0.3, 30), "rounds", ("L1",)),
    Trial("GROWTH_BETWEEN_CHECKS", (0.1, 2), "passes", ("L1", "hinge")),
    Trial("MIN_PASSES_BETWEEN_CHECKS", (1, 16), "passes", _DAMPED),
    Trial("CHECK_MARGIN", (0.3, 1.5), "passes", ("alone", *_DAMPED)),
    Trial("FIRST_LEEWAY_IN_MOVES", (1, 16), "passes", ("alone", "hinge")),
    Trial("LEEWAY_FACTOR_IF_DAMPED", (0.5, 4), "passes", ("hinge",)),
    Trial("MOMENTUM_DECAY", (0.05, 0.9), "passes", ("alone", "alone, C = 100")),
    Trial("MAX_MOMENTUM", (0.4, 0.95), "passes", ("alone, C = 100",)),
    Trial("ROUNDS_BETWEEN_EXTRAPOLATIONS", (1, 10), "rounds", ("features",)),
    Trial("MAX_PASSES_ON_FEATURES", (1, 16), "passes", ("features",)),
]


def sensitivity(inputs: Inputs) -> Iterator[Figure]:
    (name,) = inputs.names("glosses")
    corpus = inputs.dataset(name)
    few = ps.Dataset(corpus.X[::15], corpus.y[::15])
    special = {job: few for job in _JOBS if job.startswith("few rows")} | {
        "standardised": ps.Dataset(scale(corpus.X, with_mean=False), corpus.y),
        "zipf": inputs.dataset(*inputs.names("zipf")),
        "features": data_record(corpus).only_features(0, 1),
        "correlated": _synthetic(2000, 50, 50, mixing=0.9),
    }

    @cache
    def work(job: str, constant: str = "ROW_COST", value: float = tuning.ROW_COST) -> dict:
        with patch.object(tuning, constant, value):
            return _median_work(special.get(job, corpus), _JOBS[job])

    for trial in TRIALS:
        ratios = {
            f"at {value:g}": geometric_mean(
                work(job, trial.constant, value)[trial.measure] / work(job)[trial.measure]
                for job in trial.jobs
            )
            for value in trial.values
        }
        yield Figure(f"{trial.constant}: {trial.measure}", min(ratios.values()), details=ratios)


def _median_work(data: ps.Dataset, settings: dict[str, Any]) -> dict[str, float]:
    """Passes include the certificates'."""
    results = [ps.train(data, seed=seed, threads=1, max_rounds=600, **settings) for seed in SEEDS]
    passes = [result.epochs + _PASSES_PER_CERTIFICATE * len(result.history) for result in results]
    return {
        "rounds": median(result.rounds for result in results),
        "passes": median(passes),
        "seconds": median(result.train_seconds for result in results),
    }
