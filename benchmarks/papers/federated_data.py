"""Glosses as federated data. WordNet keeps related words together, so runs of rows differ."""

import tempfile

import numpy as np
from sklearn.datasets import dump_svmlight_file

import ps

from .. import corpora


def federated_glosses(nodes: int, every: int, width: int, shuffled: bool = False) -> ps.Dataset:
    """Every so many rows, on the commonest features, with a qid for each run of log-normal size."""
    X, y = corpora.matrix("glosses")
    X, y, random = X[::every], y[::every], np.random.default_rng(0)
    X = X[:, np.sort(np.argsort(-np.bincount(X.indices), kind="stable")[:width])]
    shares = random.lognormal(size=nodes)
    sizes = 1 + random.multinomial(len(y) - nodes, shares / shares.sum())
    order = random.permutation(len(y)) if shuffled else np.arange(len(y))
    with tempfile.NamedTemporaryFile() as file:
        owners = np.repeat(np.arange(1, nodes + 1), sizes)
        dump_svmlight_file(X[order], y[order], file.name, zero_based=False, query_id=owners)
        return ps.read_data(file.name)
