import functools
import re

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.records import record

import ps

LAMBDA = 0.01


@functools.cache
def solved(loss):
    X, y = reference.make_rows(80, 6, loss)
    X[5] = 0
    return X, y, reference.optimum(loss, X, y, LAMBDA)


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize(
    "flags",
    [
        {},
        {"nodes": 3},
        {"nodes": 3, "local_steps": 10},
        {"nodes": 3, "mode": "async"},
        {"nodes": 3, "algorithm": "cocoa+"},
        {"nodes": 3, "algorithm": "cocoa"},
        {"nodes": 3, "algorithm": "cocoa+", "mode": "async", "staleness": 1},
    ],
    ids=str,
)
def test_every_loss_and_method_brackets_the_optimum(loss, flags):
    X, y, best = solved(loss)
    result = ps.train(ps.Dataset(X, y), loss=loss, lambda_=LAMBDA, tol=1e-5, **flags)
    assert result.converged
    assert result.dual - 1e-9 <= best <= result.primal + 1e-9
    assert result.relative_gap == pytest.approx(1 - result.dual / result.primal, abs=1e-15)
    assert result.relative_gap <= 1e-5
    objective = reference.primal(loss, X, y, LAMBDA, result.model.coef)
    assert result.primal == pytest.approx(objective, rel=1e-12)
    assert result.history[-1].relative_gap == result.relative_gap


def test_a_gap_below_float32_precision_is_reached():
    X, y, best = solved("hinge")
    result = ps.train(ps.Dataset(X, y), lambda_=LAMBDA, tol=1e-12)
    assert result.converged
    assert result.primal == pytest.approx(best, rel=1e-9)


def test_float32_rounding_does_not_hold_up_a_large_c():
    data = ps.Dataset(*reference.make_rows(40, 400))
    assert ps.train(data, C=1e5, algorithm="cocoa+").converged


def test_single_steps_are_not_mistaken_for_a_stall():
    X, y = reference.make_rows(300, 3, density=1)
    data = ps.Dataset(X + y[:, None] * [1, 0, 0], y)
    assert ps.train(data, algorithm="cocoa+", local_steps=1, check_every=1, tol=1e-2).converged


def test_c_means_one_over_lambda_n_and_defaults_to_one():
    data = ps.Dataset(*solved("logistic")[:2])
    for by_cost, lam in (({"C": 4}, 1 / 320), ({}, 1 / 80)):
        first, second = ps.train(data, **by_cost), ps.train(data, **{"lambda": lam})
        np.testing.assert_allclose(first.model.coef, second.model.coef, atol=1e-12)


@pytest.mark.parametrize("flags", [{}, {"nodes": 4}, {"nodes": 4, "algorithm": "cocoa+"}], ids=str)
def test_a_seed_reproduces_a_run_and_another_seed_does_not(flags):
    data = ps.Dataset(*reference.make_rows(200, 10))
    first, again, other = (ps.train(data, seed=s, threads=1, **flags).model.coef for s in (7, 7, 8))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_shrinking_and_damping_save_work(without_newton):
    data = ps.Dataset(*reference.make_rows(2000, 30))
    assert ps.train(data).epochs < ps.train(data, algorithm="cocoa+").epochs / 2
    assert ps.train(data, nodes=4).rounds < ps.train(data, nodes=4, algorithm="cocoa+").rounds / 2


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("loss", ["hinge", "logistic", "squared"])
def test_divergence_is_reported_with_a_finite_model_and_its_true_gap(loss, mode):
    X, y = reference.make_rows(200, 5, loss)
    X += 1
    flags = {"algorithm": "cocoa+", "nodes": 16, "sigma": 0.2, "mode": mode, "lambda_": 1e-3}
    with pytest.warns(UserWarning, match="sigma' = 0.2 is unsafe"):
        result = ps.train(ps.Dataset(X, y), loss=loss, **flags)
    assert (result.converged, result.status) == (False, "diverged")
    assert result.primal == pytest.approx(reference.primal(loss, X, y, 1e-3, result.model.coef))
    assert result.relative_gap > 1e-4


@pytest.mark.slow
def test_overflow_within_one_round_is_divergence_too():
    X, y = reference.make_rows(50, 5, "squared")
    flags = {"algorithm": "cocoa+", "nodes": 50, "sigma": 1e-300, "C": 1e40, "check_every": 1000}
    with pytest.warns(UserWarning, match="unsafe"):
        result = ps.train(ps.Dataset(X * 1e30, y), loss="squared", **flags)
    assert result.status == "diverged"
    assert np.isfinite([*result.model.coef, result.primal, result.dual]).all()


def test_an_unsafe_sigma_may_still_converge():
    with pytest.warns(UserWarning, match="unsafe"):
        assert ps.train(ps.Dataset(*reference.make_rows(200, 100)), nodes=4, sigma=3).converged


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_rounds": 2}, "max-rounds"), ({"max_seconds": 1e-9}, "max-seconds")]
)
def test_a_run_that_stops_short_says_so_and_keeps_its_best_model(limit, status):
    X, y, best = solved("hinge")
    result = ps.train(ps.Dataset(X, y), lambda_=LAMBDA, nodes=3, **limit)
    assert (result.converged, result.status) == (False, status)
    assert result.rounds <= 2
    assert result.dual < best < result.primal < 1
    assert result.primal == pytest.approx(
        reference.primal("hinge", X, y, LAMBDA, result.model.coef)
    )


def test_a_tolerance_of_zero_ends_at_the_limit_of_precision():
    result = ps.train(ps.Dataset(*solved("logistic")[:2]), loss="logistic", tol=0)
    assert result.status in ("converged", "stalled")
    assert result.relative_gap < 1e-14


@pytest.mark.parametrize("flags", [{}, {"nodes": 9}, {"nodes": 9, "mode": "async"}], ids=str)
def test_degenerate_data_train(flags):
    no_features = ps.train(ps.Dataset(np.zeros((4, 0)), [0, 1, 0, 1]), **flags)
    assert (no_features.converged, no_features.primal) == (True, 1)
    nothing_to_fit = ps.train(ps.Dataset(np.eye(3), np.zeros(3)), loss="squared", **flags)
    assert (nothing_to_fit.converged, nothing_to_fit.primal) == (True, 0)
    two_rows = ps.train(ps.Dataset([[1.0], [-1.0]], [5, 2]), tol=1e-9, **flags)
    np.testing.assert_allclose(two_rows.model.coef, [1], atol=1e-4)


def test_qid_partition_keeps_groups_together(tmp_path):
    from ps.data.partition import partition

    path = tmp_path / "groups.svm"
    path.write_text("".join(f"{i % 5} qid:{2**63 + i % 5} 1:1\n" for i in range(20)))
    parts = list(partition(record(ps.read_data(path)), 3, "qid", seed=0))
    assert [sorted(set(part.labels)) for part in parts] == [[0, 1], [2, 3], [4]]
    assert sum(part.n_samples for part in parts) == 20


@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, sp.csc_matrix, sp.coo_array])
def test_any_matrix_type_gives_the_same_model_and_is_left_unchanged(convert):
    X, y, _ = solved("hinge")
    given = convert(X)
    coef = ps.train(ps.Dataset(given, list(y))).model.coef
    np.testing.assert_array_equal(coef, ps.train(ps.Dataset(X, y)).model.coef)
    np.testing.assert_array_equal(sp.csr_array(given).toarray(), X)


def test_unsorted_and_repeated_sparse_entries_are_summed_in_a_copy():
    X = sp.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    np.testing.assert_array_equal(ps.Dataset(X, [1]).X.toarray(), [[2, 0, 4]])
    assert X.indices.tolist() == [2, 0, 2]


@pytest.mark.parametrize(
    ("X", "y", "cause"),
    [
        ([[1, np.nan]], [1], "X[0, 1] is nan"),
        ([[1], [1e39]], [1, 2], "X[1, 0] is 1e+39"),
        ([[1]], [np.inf], "y[0] is inf"),
        ([[1], [2]], [1], "y must have shape (2,)"),
        ([1, 2], [1, 2], "X must have shape (rows, features)"),
        ([["a"]], [1], "X must hold real numbers"),
        ([[1j]], [1], "X must hold real numbers"),
        (sp.csr_array(([1.0], [7], [0, 1]), shape=(1, 3)), [1], "not a valid sparse matrix"),
        (np.zeros((0, 2)), [], "no rows"),
        ([[1], [2]], [3, 3], "only one class (3)"),
        ([[1], [2], [3]], [1, 2, 3.5], "needs two classes"),
    ],
)
def test_bad_data_is_refused_by_name(X, y, cause):
    with pytest.raises(ps.InputError, match=re.escape(cause)):
        ps.train(ps.Dataset(X, y))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"loss": "cauchy"}, "--loss must be one of hinge"),
        ({"C": 0}, "-C must be above 0"),
        ({"C": 1e99}, "must lie between"),
        ({"C": 1, "lambda_": 1}, "not both"),
        ({"tol": float("nan")}, "--tol must be finite"),
        ({"gamma": 1.5}, "--gamma must be at most 1"),
        ({"threads": 1.5}, "--threads must be a whole number"),
        ({"seed": -1}, "--seed must be at least 0"),
        ({"staleness": 2}, "needs --mode async"),
        ({"epsilon": 0.2}, "not hinge"),
        ({"max_round": 3}, "did you mean 'max_rounds'"),
        ({"workers": 0}, "--workers must be at least 1"),
        ({"nodes": 2, "partition": "qid"}, "needs rows with qid"),
    ],
)
def test_bad_settings_are_refused_by_name(flags, cause):
    with pytest.raises(ps.InputError, match=re.escape(cause)):
        ps.train(ps.Dataset([[1], [2]], [0, 1]), **flags)
