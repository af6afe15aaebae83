"""What Spark's tasks and driver make of the rows, against NumPy. It needs no JVM."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support.spark_cluster import QUIET

pytest.importorskip("pyspark.ml", reason="`make tools` installs it")

from ps.spark._partition import Partition, Preparation
from ps.spark._survey import Columns, Report, survey

pytestmark = QUIET
_PARTS = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32())}
VECTOR = pa.struct(_PARTS | {"values": pa.list_(pa.float64())})


def batch_of(X, y, w, is_dense):
    def vector(row):
        held = np.flatnonzero(row)
        if is_dense:
            return {"type": 1, "values": row}
        return {"type": 0, "size": len(row), "indices": held, "values": row[held]}

    return pa.record_batch({"x": pa.array(list(map(vector, X)), VECTOR), "y": y, "w": w})


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("dense_batches", [(), (0, 3), range(4)])
def test_the_tasks_rows_are_standardised_by_the_whole_frames_deviations(weight, dense_batches):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 7)) * (rng.random((40, 7)) < 0.5)
    X[:, 1], X[:, 2], X[:, 3] = 0.1, 0, 1e12 + rng.normal(size=40)
    X[:, 4], X[:, 5] = 0.3 * (np.arange(40) < 20), 0.7 * (np.arange(40) == 39)
    y, w = rng.normal(size=40), rng.uniform(0.1, 3, 40) * (np.arange(40) % 7 > 0)
    cuts = enumerate(np.split(np.arange(40), 4))
    batches = [batch_of(X[at], y[at], w[at], number in dense_batches) for number, at in cuts]
    names = Columns("features", "label", weight, has_classes=False)
    tasks = [Partition(names, own) for own in (batches[:2], [], batches[2:])]
    reports = [Report.from_bytes(task.report().as_bytes()) for task in tasks]
    found = survey(reports, names)

    X, y, w = (X[w > 0], y[w > 0], w[w > 0]) if weight else (X, y, np.ones(40))
    spreads = np.sqrt(np.cov(X - X[0], aweights=w, rowvar=False).diagonal())
    assert (found.rows, found.weight) == (len(X), pytest.approx(w.sum()))
    assert_allclose(np.delete(found.spreads, 3), np.delete(spreads, 3), rtol=1e-12)
    assert found.spreads[3] == pytest.approx(spreads[3], rel=1e-4)  # Its mean has 4 decimals.
    assert found.label_mean == pytest.approx(np.average(y, weights=w))
    assert found.label_spread == pytest.approx(np.sqrt(np.cov(y, aweights=w)))

    kept = np.array([0, 3, 4, 5, 6])
    how = Preparation(kept, spreads[kept], 2.0, absent_classes=(1,))
    blocks, labels, weights = zip(
        *(
            task.prepared(how.reply_to(rank, reports[rank].features.columns))
            for rank, task in enumerate(tasks)
        ),
        strict=True,
    )
    stand_in = len(labels[0]) - 1
    assert (labels[0][-1], weights[0][-1]) == (1, 1e-15)
    rows = sparse.vstack(list(map(sparse.csr_array, blocks))).toarray()
    assert_allclose(rows, np.insert(X[:, kept] / spreads[kept], stand_in, 0, axis=0))
    assert_allclose(np.delete(np.concatenate(labels), stand_in), y)
    assert_allclose(np.delete(np.concatenate(weights), stand_in), 2 * w)
