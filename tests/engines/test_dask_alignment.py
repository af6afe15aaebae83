"""Rows stay with their labels behind a lazy shuffle, and a gap is not read as a number."""

import numpy as np
import pandas as pd
import pytest
from support.dask_cluster import da, dask, dd, local_client

import ps
import ps.dask
from ps.sklearn import Ridge, RidgeCV

pytestmark = pytest.mark.slow

NAMES, TRUTH = ["a", "b"], [2.0, -3.0]
X = np.random.default_rng(0).normal(size=(600, 2))
Y = X @ TRUTH
KEYS = pd.DataFrame({"key": range(7), "other": range(7)})
# A row of no weight has a wrong label, so weights that stray spoil the fit too.
TABLE = pd.DataFrame(X, columns=NAMES).assign(
    y=Y, key=np.arange(600) % 7, w=np.arange(600) % 2, spoilt=Y + 50 * (1 - np.arange(600) % 2)
)
SHUFFLES = {
    "shuffle": lambda frame: frame.shuffle("key", ignore_index=True),
    "tasks": lambda frame: frame.shuffle("key", shuffle_method="tasks"),
    "set_index": lambda frame: frame.set_index("key"),
    "sort_values": lambda frame: frame.sort_values("key").reset_index(drop=True),
    "ignore_index": lambda frame: frame.sort_values("key", ignore_index=True),
    "merge": lambda frame: frame.merge(dd.from_pandas(KEYS, 4), on="key", broadcast=False),
    "broadcast": lambda frame: frame.merge(dd.from_pandas(KEYS, 2), on="key", broadcast=True),
}
REMEDY = r"rows may not match; persist the frame first.*label="

client = pytest.fixture(local_client, scope="class", name="client")
each_shuffle = pytest.mark.parametrize("shuffled", SHUFFLES.values(), ids=SHUFFLES)


def lazy_table():
    return dd.from_pandas(TABLE, npartitions=6)


def ridge():
    return Ridge(alpha=1e-6, max_iter=200)


def exact_model():
    return ridge().fit(TABLE[NAMES], Y)


def assert_exact(*given):
    model = ridge().fit(*given)
    assert model.coef_ == pytest.approx(TRUTH, abs=1e-3)
    assert model.score(*given) == pytest.approx(1)


def taken_apart(frame):
    return [
        (frame[NAMES].values, frame.y.values, None),
        (frame[NAMES], frame.y.to_dask_array(), None),
        (frame[NAMES].to_dask_array(), frame.y, None),
        (frame[NAMES], frame.y, frame.w.values),
        (frame[NAMES], Y, None),
        (frame[NAMES], lazy_table().y, None),
    ]


def with_steps_before_X(frame):
    """After these steps Dask would sort once for X and once for y, even in one `compute`."""
    fewer = frame.repartition(npartitions=3)
    return fewer.assign(unused=fewer.w + 1)[NAMES], frame.spoilt, frame.w


def with_gap(numbers, kind):
    if kind == "masked":
        gapped, gap = np.ma.array(numbers, copy=True), np.ma.masked
    else:
        gapped, gap = np.ones(numbers.shape, int).astype(kind), np.timedelta64("NaT", "s")
    gapped[[100, 400]] = gap  # In each block, since any of them may be the first to fail.
    return gapped


class TestWithoutACluster:
    @each_shuffle
    def test_what_was_taken_apart_from_a_shuffle_is_refused(self, shuffled):
        for given in taken_apart(shuffled(lazy_table())):
            for method in (ridge().fit, RidgeCV().fit, exact_model().score):
                with pytest.raises(ps.InputError, match=REMEDY):
                    method(*given)

    @each_shuffle
    def test_frames_share_one_run_of_their_shuffle(self, shuffled):
        assert_exact(*with_steps_before_X(shuffled(lazy_table())))

    @each_shuffle
    def test_arrays_of_a_persisted_frame_and_slices_of_one_array(self, shuffled):
        frame = shuffled(lazy_table())
        both, frame = frame[[*NAMES, "y"]].values, frame.persist()
        assert_exact(both[:, :2], both[:, 2])
        assert_exact(frame[NAMES].values, frame.spoilt.values, frame.w)

    def test_a_sample_and_a_small_merge_are_no_shuffles(self):
        for frame in (lazy_table().sample(frac=0.5), lazy_table().merge(KEYS, on="key")):
            assert_exact(frame[NAMES].values, frame.y.values)

    def test_parquet_files_that_dask_joins_by_the_columns_read(self, tmp_path):
        dd.from_pandas(TABLE, npartitions=12).to_parquet(tmp_path)
        frame = dd.read_parquet(tmp_path)
        assert_exact(frame[NAMES], frame.y)
        assert_exact(frame[NAMES].values, frame.y.values)
        merged = dd.from_pandas(KEYS, 1).merge(frame, on="key")
        assert_exact(merged[NAMES], merged.y)
        with pytest.raises(ps.InputError, match=REMEDY):
            ridge().fit(merged[NAMES].values, merged.y.values)

    @pytest.mark.parametrize("kind", ["masked", "m8[s]", "object"])
    @pytest.mark.parametrize("at", range(3), ids=["X", "y", "weights"])
    def test_a_gap_is_not_read_as_a_number(self, at, kind):
        given = [X, Y, np.ones(600)]
        given[at] = with_gap(given[at], kind)
        given = [da.from_array(each, chunks=300) for each in given]
        with pytest.raises(ps.InputError, match=r"masked entry|NaT"):
            ridge().fit(*given)
        with pytest.raises(ValueError, match=r"masked entry|NaT|contains NaN"):
            ridge().fit(X, Y).score(*given)


class TestOnACluster:
    @each_shuffle
    def test_what_was_taken_apart_from_a_shuffle_is_refused(self, client, shuffled):
        def train(rows, y, weights):
            ps.dask.train(client, rows, y, sample_weight=weights, loss="squared")

        for given in taken_apart(shuffled(lazy_table())):
            for method in (train, ridge().fit, exact_model().score):
                with pytest.raises(ps.InputError, match=REMEDY):
                    method(*given)

    @pytest.mark.parametrize("method", ["p2p", "disk"])
    def test_frames_share_one_run_of_their_shuffle(self, client, method):
        """Dask remembers the divisions of earlier tests' keys, which would hide a deadlock."""
        frame = dd.from_pandas(TABLE.assign(key=TABLE.key + len(method)), npartitions=6)
        with dask.config.set({"dataframe.shuffle.method": method}):
            assert_exact(*with_steps_before_X(SHUFFLES["ignore_index"](frame)))

    def test_one_weight_for_all_rows(self, client):
        frame = SHUFFLES["merge"](lazy_table())
        model = ridge().fit(frame[NAMES], frame.y, sample_weight=2.0)
        assert model.coef_ == pytest.approx(TRUTH, abs=1e-3)

    def test_both_remedies(self, client):
        frame = SHUFFLES["shuffle"](lazy_table())
        result = ps.dask.train(
            client, frame[[*NAMES, "y"]], label="y", loss="squared", lambda_=1e-9
        )
        assert result.model.predict(TABLE[NAMES]) == pytest.approx(Y, abs=1e-2)
        frame = frame.persist()
        assert_exact(frame[NAMES].values, frame.spoilt.values, frame.w)

    @pytest.mark.parametrize("kind", ["masked", "object"])
    def test_a_gap_in_the_callers_memory_is_not_read_as_a_number(self, client, kind):
        rows, gapped = da.from_array(X, chunks=300), with_gap(np.abs(Y), kind)
        with pytest.raises(ps.InputError, match=r"^y has a (masked entry|missing date)"):
            ps.dask.train(client, rows, gapped, loss="squared")
        with pytest.raises(ps.InputError, match=r"^sample_weight has a (masked|missing date)"):
            ridge().fit(rows, Y, gapped)
