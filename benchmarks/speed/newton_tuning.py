"""The constants of Newton's methods. They trade passes against Hessians, so this times them."""

from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean, median
from typing import Any
from unittest.mock import patch

import numpy as np

import ps
from ps import tuning
from ps.base.threads import ThreadTeam
from ps.data.rows import DenseRows, Matrix
from ps.io.dataset import data_record, dataset_of

from .everyday import gaussians
from .figures import SEEDS, Figure, Inputs, converged_seconds, seconds_of

_SWEEP_SECONDS_PER_ENTRY = 2e-9
_LOGISTIC = {"loss": "logistic", "intercept": True}
_LASSO = {"loss": "logistic", "l1_ratio": 1}


def newton_constants(inputs: Inputs) -> Iterator[Figure]:
    for rows, width in ((300_000, 40), (40_000, 384)):
        matrix = Matrix(DenseRows.of(gaussians(rows, width)[0]), width)
        gram = partial(matrix.weighted_gram, np.ones(rows), ThreadTeam(1))
        cost = min(seconds_of(gram) for _ in range(3)) / rows / _SWEEP_SECONDS_PER_ENTRY
        yield Figure(f"blas_cost({width}), measured / estimated", cost / tuning.blas_cost(width))

    dense = [(ps.Dataset(*gaussians(*shape)), _LOGISTIC) for shape in ((10**5, 40), (30_000, 300))]
    easy = [(data, flags | {"C": 1e-4}) for data, flags in dense]
    X, y = gaussians(1500, 1200)
    offset = [(ps.Dataset(X / 30 + 0.1, y), _LOGISTIC)]
    (name,) = inputs.names("glosses")
    corpus = inputs.dataset(name)
    text = [(dataset_of(data_record(corpus).only_features(0, 1)), _LASSO)]
    for constant, values, jobs in (
        ("FRESH_NEWTON_DECAY", (1e-30, 0.3), dense),
        ("SAMPLED_ROWS_PER_FEATURE", (10, 10**9), dense),
        ("SWEEPS_IF_EASY", (0, 60), dense),
        ("CHEAP_HESSIAN_PASSES", (0, 20), easy),
        ("FAR_FOR_SWEEPS", (0.1, 1e9), offset),
        ("PROJECTION_GAIN", (0, 1000), text),
        ("MAX_PROJECTING_SWEEPS", (2, 40), text),
    ):
        usual, ratios = _seconds(jobs), {}
        for value in values:
            with patch.object(tuning, constant, value):
                ratios[f"at {value:g}"] = _seconds(jobs) / usual
        yield Figure(f"{constant}: time", min(ratios.values()), details=ratios)
    results = [ps.train(corpus, seed=seed, threads=1, **_LASSO) for seed in SEEDS]
    yield Figure(f"proving / finding, {name} L1", median(map(_proving_cost, results)), None, 1.5)


def _seconds(jobs: list[tuple[ps.Dataset, dict[str, Any]]]) -> float:
    return geometric_mean(
        median(converged_seconds(ps.train(data, seed=seed, threads=1, **flags)) for seed in SEEDS)
        for data, flags in jobs
    )


def _proving_cost(result: ps.Result) -> float:
    found = next(at for at in result.history if at.primal <= result.primal * (1 + 1e-4))
    return result.train_seconds / found.seconds
