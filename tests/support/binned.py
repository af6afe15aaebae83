"""A table whose parts each have other bins by themselves, and its model from one process."""

import numpy as np
import pandas as pd
import pytest

import ps

FLAGS = {"bins": ["price", "age=3"], "cross": "price:age", "hash_bits": 12}
ARGUMENTS = ["--bins=price,age=3", "--cross=price:age", "--hash-bits=12"]
JOB = {"loss": "logistic", "tol": 1e-9}


def write_parts(folder, count):
    """Sorted by price. There are more prices than a sketch has slots."""
    random = np.random.default_rng(0)
    price, age = np.sort(random.lognormal(size=9000)), random.integers(18, 80, 9000)
    score = np.sin(3 * price) * (age > 40) + random.logistic(size=9000)
    table = pd.DataFrame({"price": price, "age": age, "label": (score > 0).astype(int)})
    table.loc[::50, "price"] = np.nan
    folder.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(9000), count)):
        table.iloc[rows].to_csv(folder / f"{number}.csv", index=False)
    return [folder / f"{number}.csv" for number in range(count)]


def assert_same(result, files):
    alone = ps.train(files, **FLAGS, **JOB)
    assert list(result.model.feature_names) == list(alone.model.feature_names)
    assert result.primal == pytest.approx(alone.primal, rel=2e-9)
    np.testing.assert_allclose(result.model.coef, alone.model.coef, atol=5e-3)
