"""What spares a number for every row: passes in pieces, one alpha, and labels of a byte."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference

import ps
from ps.methods.node.pieces import is_tall
from ps.methods.node.shard import Shard

pytestmark = pytest.mark.usefixtures("without_newton")


@pytest.mark.parametrize(
    "flags", [{"intercept": True}, {"l1_ratio": 1}, {"intercept": True, "nodes": 2}], ids=str
)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_passes_in_pieces_give_what_whole_ones_do(monkeypatch, flags, is_weighted):
    X, y = reference.make_rows(300, 12, "logistic")
    weights = np.linspace(0.0, 2.0, len(y)) if is_weighted else None
    data = ps.Dataset(sp.csr_array(X), y, sample_weight=weights)
    flags = flags | {"loss": "logistic", "C": 3, "max_rounds": 2, "tol": 1e-12, "threads": 2}
    whole, seen, evaluate = ps.train(data, **flags), [], Shard.evaluate
    monkeypatch.setattr("ps.methods.node.pieces.ROWS_AT_ONCE", 23)
    monkeypatch.setattr("ps.data.rows.sparse.MIN_ENTRIES_PER_THREAD", 1)
    monkeypatch.setattr(
        Shard, "evaluate", lambda self, w: seen.append(is_tall(self.matrix)) or evaluate(self, w)
    )
    found = ps.train(data, **flags)
    assert set(seen) == {True}
    assert (found.primal, found.dual) == pytest.approx((whole.primal, whole.dual), rel=1e-10)
    np.testing.assert_allclose(found.model.precision, whole.model.precision, rtol=1e-9)


@pytest.mark.parametrize(
    ("loss", "labels"),
    [
        ("logistic", [0, 1]),
        ("logistic", [-1, 1]),
        ("logistic", [-128, 5, 127]),
        ("logistic", [1, 128]),
        ("squared", [-128, 5, 127]),
        ("squared", [0.5, 3]),
    ],
    ids=str,
)
def test_a_file_gives_the_model_that_its_data_set_does(tmp_path, loss, labels):
    X, _ = reference.make_rows(60, 5)
    path = reference.write_libsvm(tmp_path / "rows", X, np.resize(labels, len(X)))
    found, expected = (
        ps.train(source, loss=loss, intercept=True, threads=1).model
        for source in (path, ps.read_data(path))
    )
    np.testing.assert_array_equal(found.coef, expected.coef)
    np.testing.assert_array_equal(found.predict(X), expected.predict(X), strict=True)
