"""What each of auto's additions is worth: a job's cost without it, over its cost with it.

Each is shown on a case where it helps. One that saves under a fifth on every case should go.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from statistics import median
from typing import Any
from unittest.mock import patch

from sklearn.preprocessing import StandardScaler

import ps
from ps.io.dataset import data_record, dataset_of
from ps.methods.damped.exchanged_features import ExchangedFeatures

from .figures import SEEDS, Figure, Inputs

_MAX_SECONDS = 15


def _nothing(*_: object) -> None:
    return None


def _all_travel(whole: Any, _dominant: Any) -> Any:
    yield from ()
    return ExchangedFeatures(whole, whole.holders())


@dataclass(frozen=True)
class Addition:
    name: str
    switch: str
    """What to replace, to turn it off."""
    off: Any
    corpus: str
    measure: str
    settings: dict[str, Any] = field(default_factory=dict)
    arrange: Callable[[ps.Dataset], ps.Dataset] = lambda data: data


def _by_features(data: ps.Dataset) -> ps.Dataset:
    return dataset_of(data_record(data).only_features(0, 1))


def _standardised(data: ps.Dataset) -> ps.Dataset:
    record = data_record(data)
    return ps.Dataset(StandardScaler(with_mean=False).fit_transform(record.matrix()), record.labels)


_SDCA, _TUNER, _FEATURES = (
    "ps.methods.node.solvers.sdca",
    "ps.methods.damped.tuner",
    "ps.methods.newton.on_features",
)
_PARTS = {"loss": "logistic", "l1_ratio": 1, "C": 0.1, "nodes": 4}
_AS_IN_SPARK = {
    "lambda_": 0.01,
    "intercept": True,
    "tol": 1e-6,
    "nodes": 2,
    "partition": "contiguous",
}
_TIME, _NEVER = "train_seconds", float("inf")
ADDITIONS = [
    Addition(
        "shrinking", "ps.tuning.FIRST_LEEWAY_IN_MOVES", _NEVER, "glosses", "epochs", {"nodes": 8}
    ),
    Addition(
        "wider shrinking after a miss",
        "ps.methods.kernels.sdca.missed_gap",
        lambda *_: 0.0,
        "glosses",
        "rounds",
        {"nodes": 8, "partition": "contiguous"},
    ),
    Addition(
        "reviews while most rows are skipped",
        "ps.tuning.PASSES_BETWEEN_REVIEWS",
        _NEVER,
        "glosses",
        "rounds",
        _AS_IN_SPARK,
        _standardised,
    ),
    Addition(
        "restless rows",
        "ps.tuning.RESTLESS_ROWS",
        (),
        "glosses",
        "rounds",
        _AS_IN_SPARK,
        _standardised,
    ),
    Addition(
        "turns for flat rows",
        "ps.tuning.SWEEPS_BEFORE_TURNS",
        _NEVER,
        "fashion",
        _TIME,
        {"nodes": 8, "loss": "logistic"},
    ),
    Addition("tuning c", f"{_TUNER}.Tuner.balance", _nothing, "glosses", "rounds", {"nodes": 8}),
    Addition(
        "more damping of common features",
        f"{_TUNER}.Tuner.balance_common",
        _nothing,
        "zipf",
        "rounds",
        {"nodes": 16},
    ),
    Addition(
        "private features stay",
        "ps.methods.damped.exchanged_features.ExchangedFeatures.agree",
        _all_travel,
        "reviews",
        _TIME,
        {"nodes": 4},
    ),
    Addition(
        "presolve on nodes",
        "ps.methods.node.solvers.private_features._MAX_KEPT_SHARE",
        0,
        "reviews",
        _TIME,
        {"nodes": 2, "loss": "logistic", "l1_ratio": 0.5},
    ),
    Addition(
        "presolve in process",
        "ps.engine.presolve._MAX_KEPT_SHARE",
        0,
        "reviews",
        _TIME,
        {"loss": "logistic", "l1_ratio": 1},
    ),
    Addition(
        "over-relaxation", "ps.tuning.OVER_RELAXATION", 1.0, "glosses", "rounds", {"nodes": 64}
    ),
    Addition(
        "layout",
        f"{_SDCA}.Sdca._wants_layout",
        _nothing,
        "clicks",
        _TIME,
        {"nodes": 2, "loss": "logistic", "C": 0.1, "max_rounds": 8, "max_seconds": None},
    ),
    Addition("runs of rows", f"{_SDCA}._MAX_RUN", 1, "zipf", _TIME),
    Addition(
        "momentum",
        "ps.methods.node.solvers.momentum.Momentum.carry_on",
        _nothing,
        "glosses",
        "epochs",
        {"loss": "logistic", "C": 100},
    ),
    Addition(
        "extrapolation",
        "ps.tuning.ROUNDS_BETWEEN_EXTRAPOLATIONS",
        _NEVER,
        "glosses",
        "rounds",
        _PARTS,
        _by_features,
    ),
    Addition(
        "adaptive sigma' on features",
        f"{_FEATURES}.FeatureNewtonRounds._learn_sigma",
        _nothing,
        "glosses",
        "rounds",
        _PARTS,
        _by_features,
    ),
]


def ablation(inputs: Inputs) -> Iterator[Figure]:
    for addition in ADDITIONS:
        (name,) = inputs.names(addition.corpus)
        data = addition.arrange(inputs.dataset(name))
        ps.train(data, **addition.settings | {"max_rounds": 1})
        costs = {
            "with": _cost(data, addition, nullcontext()),
            "without": _cost(data, addition, patch(addition.switch, addition.off)),
        }
        title = f"{addition.name}: {addition.measure}, {name}"
        yield Figure(title, costs["without"] / costs["with"], 1.25, details=costs)


def _cost(data: ps.Dataset, addition: Addition, switch: AbstractContextManager[Any]) -> float:
    """A run that reaches the time limit counts with what it has spent."""
    settings = {"threads": 1, "max_seconds": _MAX_SECONDS} | addition.settings
    with switch:
        results = [ps.train(data, seed=seed, **settings) for seed in SEEDS]
    return float(median(getattr(result, addition.measure) for result in results))
