"""Stored files with words, a cross, bins, precisions, and the buckets in use among 2^31."""

import pickle

import numpy as np
import pandas as pd
import pytest
from ps_server.records import parse_job
from sklearn.utils import murmurhash3_32
from support import plain_encoding
from support.processes import STORED

import ps
from ps.io.storage.checkpoints import decode

FOLDER = STORED / "click-log"
TABLE = pd.read_csv(FOLDER / "rows.csv")
SCORES = [1.51945573, -1.61778754, 1.31519191, -1.60547089, -1.34846174, 1.75283862]


def features_of(row):
    """Three bins come first."""
    is_dear, flags = row["price"] >= 3, {"hash": ["user"], "tokens": ["title"], "ngrams": 2}
    binned = row | {"price": "[3, inf)" if is_dear else "(-inf, 3)"}
    keys = plain_encoding.keys(binned, cross=[("user", "price")], **flags)
    return sorted([int(is_dear), *(3 + abs(murmurhash3_32(key)) for key in keys)])


def test_the_model_predicts_as_it_did_and_serves_as_a_prior():
    pickled, _ = pickle.loads((FOLDER / "objects.pickle").read_bytes())
    of_job = decode((FOLDER / "job.checkpoint").read_bytes(), parse_job).result.model
    for model in ps.load_model(FOLDER / "format-4.model"), pickled, of_job:
        assert model.decision_function(TABLE) == pytest.approx(SCORES, abs=1e-4)
        assert model.in_use("precision")[1][:3] == pytest.approx([1.44002, 1.44101, 1], abs=1e-4)
    assert ps.train(TABLE, prior=pickled).converged


def test_the_shard_and_the_pickle_hold_their_rows():
    _, pickled = pickle.loads((FOLDER / "objects.pickle").read_bytes())
    for X in ps.read_data(FOLDER / "version-3.shard").X, pickled.X:
        rows = [row.tolist() for row in np.split(X.indices, X.indptr[1:-1])]
        assert rows == list(map(features_of, TABLE.to_dict("records")))
        assert (X.shape[1], set(X.data)) == (3 + 2**31, {1})
