"""`cocoa train --prior`, on tables and files."""

import json
import pickle
from unittest.mock import Mock

import numpy as np
import pytest
from support import reference
from support.prior_reference import DAY_FLAGS, day, update_of
from support.processes import STORED, cocoa, cocoa_here

import ps
from ps.sklearn import LogisticRegression


@pytest.fixture(autouse=True)
def prior(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    day(1, "bcde", size=3).to_csv("today.csv", index=False)
    (model := ps.train(day(0), **DAY_FLAGS, C=0.5).model).save("old.model")
    return model


def test_the_prior_and_the_days_file_are_the_whole_command(prior):
    flags = "--prior=old.model", "--forget=0.25", "--tol=1e-10"
    day(2).to_csv("next.csv", index=False)  # Only the prior has met its city a.
    outputs = "--test=next.csv", "-o", "old.model", "--json"
    said = json.loads(cocoa_here("train", "today.csv", *flags, *outputs))
    model, scored = (
        ps.load_model("old.model"),
        cocoa_here("evaluate", "old.model", "next.csv", "--json"),
    )
    assert said["test_log_loss"] == json.loads(scored)["log_loss"]
    assert model.feature_names == ("u", "v", *(f"city={city}" for city in "abcde"))
    update = update_of(prior, model, day(1, "bcde", size=3), C=0.5, forget=0.25)
    update.check(type("Said", (), said | {"model": model}))


def test_the_priors_scales_are_kept_and_a_new_column_gets_todays():
    prior = ps.train(day(0), **DAY_FLAGS, scale=True).model
    rows = day(1, "bcde", size=3).assign(extra=np.linspace(-7, 1, 200)).iloc[:, ::-1]
    result = ps.train(rows, prior=prior, tol=1e-10)
    scales = dict(zip(result.model.feature_names, result.model.scale, strict=True))
    assert [scales[name] for name in ("u", "v", "extra")] == [*prior.scale[:2], 7]
    update_of(prior, result.model, rows).check(result)


@pytest.mark.parametrize("least_compacted", [0, 1000])
def test_buckets_that_a_day_lacks_keep_their_weights_and_precisions(least_compacted, monkeypatch):
    monkeypatch.setattr("ps.engine.compaction._MIN_WIDTH", least_compacted)
    flags = DAY_FLAGS | {"one_hot": None, "hash": "city", "hash_bits": 12}
    prior = ps.train(day(0), **flags).model
    model = ps.train(day(1, "ef"), prior=prior).model
    old = 2 + np.flatnonzero(prior.coef[2:])
    assert (len(old), np.count_nonzero(model.coef[2:])) == (4, 6)
    np.testing.assert_array_equal(model.coef[old], prior.coef[old])
    np.testing.assert_array_equal(model.precision[old], prior.precision[old])
    assert np.count_nonzero(model.precision != 1) == 8


def test_the_priors_bins_are_kept():
    prior = ps.train(day(0), **DAY_FLAGS, bins="u=4").model
    today = day(1, size=3)
    assert ps.train(today, prior=prior).model.feature_names == prior.feature_names
    today.to_csv("today.csv", index=False)
    flags = {name: value for name, value in DAY_FLAGS.items() if name != "loss"}
    with pytest.raises(ps.InputError, match="other edges for --bins u"):
        ps.train(ps.read_data("today.csv", **flags, bins="u=4"), prior=prior)


@pytest.mark.parametrize("bases", [(0, 1), (1, 0)])
@pytest.mark.parametrize("least_compacted", [0, 1000])
def test_libsvm_features_go_by_their_index(tmp_path, bases, least_compacted, monkeypatch):
    """Both files use the indices 1 to 3, and the zero-based one also 0."""
    monkeypatch.setattr("ps.engine.compaction._MIN_WIDTH", least_compacted)
    days = [reference.make_rows(60, 4, seed=seed, density=0.8) for seed in (0, 1)]
    models = [None, None]
    for (X, y), base in zip(days, bases, strict=True):
        X[:, 0] *= 1 - base
        path = reference.write_libsvm(tmp_path / "day.svm", X, y, base=0)
        sources = path, ps.Dataset(X, y)
        models = [
            ps.train(source, prior=model, loss="logistic", tol=1e-12).model
            for source, model in zip(sources, models, strict=True)
        ]
    assert models[0].index_base == 0
    np.testing.assert_allclose(models[0].coef, models[1].coef, atol=1e-5)


def test_files_and_pickles_keep_the_precisions_and_the_settings(prior):
    np.testing.assert_array_equal(np.load("old.model")["precision"], prior.precision)
    copies = ps.load_model("old.model"), pickle.loads(pickle.dumps(prior))
    assert len({ps.train("today.csv", prior=model).primal for model in (prior, *copies)}) == 1


def test_only_fits_whose_models_are_kept_pay_for_precisions(monkeypatch):
    from ps.engine import host

    passes, summed = [], host.sum_curvatures
    monkeypatch.setattr(host, "sum_curvatures", lambda *given: passes.append(1) or summed(*given))
    LogisticRegression().fit(*reference.make_rows(50, 3))
    assert ps.train(day(0), **DAY_FLAGS, skip_precision=True).model.precision is None
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in DAY_FLAGS.items()]
    cocoa_here("cv", "today.csv", *flags, "--values=0.1,1", "-o", "chosen.model")
    assert len(passes) == 1
    assert ps.load_model("chosen.model").precision is not None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"loss": "squared-hinge"}, "with --loss logistic, and this job has --loss squared-hinge"),
        ({"loss": "hinge"}, "with --loss logistic, and this job has --loss hinge"),
        ({"scale": True}, "without --scale, and this job has it"),
        ({"normalize": True}, "without --normalize"),
        ({"hash": "city"}, "with --one-hot city, and these rows are read with no --one-hot"),
        ({"hash": "id"}, "with no --hash, and these rows are read with --hash id"),
        ({"cross": "city:id"}, "with no --cross"),
        ({"drop": "u"}, "with --drop id, and these rows are read with --drop id,u"),
        ({"lambda_": 0}, "cannot go with --lambda 0"),
        ({"forget": 1.5}, "--forget must be at most 1"),
        ({"forget": -0.1}, "--forget must be at least 0"),
        ({"forget": 0.5, "prior": None}, "--forget needs --prior"),
        ({"algorithm": "cocoa+"}, "cannot run with --prior; use --algorithm auto"),
        ({"prior": 3}, "prior takes"),
    ],
    ids=str,
)
def test_flags_that_do_not_suit_the_prior_are_refused_by_name(prior, settings, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.train("today.csv", **{"prior": prior} | settings)


def test_rows_that_do_not_suit_the_prior_are_refused(prior):
    for rows, cause in (
        (day(1).replace("no", "maybe"), "has the classes no, yes, and these rows have maybe, yes"),
        (day(1).drop(columns="u"), "only some of the tables have the column 'u'"),
        (ps.Dataset(*reference.make_rows(9, 6)), "was trained on a table"),
    ):
        with pytest.raises(ps.InputError, match=cause):
            ps.train(rows, prior=prior)


def test_a_model_without_precisions_is_refused():
    hinge = ps.train(day(0), **DAY_FLAGS | {"loss": "hinge"}).model
    with pytest.raises(ps.InputError, match="no precisions, since --loss hinge is not smooth"):
        ps.train("today.csv", prior=hinge)
    with pytest.raises(ps.InputError, match="--prior has no precisions"):
        ps.train("today.csv", prior=min(STORED.rglob("*.model")))


@pytest.mark.slow
def test_workers_reach_the_same_optimum_and_from_is_refused(prior):
    result = ps.train("today.csv", prior=prior, workers=2, tol=1e-10)
    update_of(prior, result.model, day(1, "bcde", size=3), C=0.5).check(result)
    said = cocoa("train", "today.csv", "--prior=old.model", "--from=old.model", code=2).stderr
    assert "drop --from" in said


def test_an_interrupted_update_leaves_the_prior_that_it_would_replace(prior, tmp_path, monkeypatch):
    command = "train", "today.csv", "--prior=old.model", "-o", "./old.model"
    cut_off = ps.train("today.csv", prior=prior, skip_precision=True)
    monkeypatch.setattr(ps, "train", Mock(side_effect=ps.Interrupted(cut_off)))
    with pytest.raises(ps.CocoaError, match=r"old\.model stays as it was.*a copy is kept as"):
        cocoa_here(*command)
    np.testing.assert_array_equal(ps.load_model("old.model").precision, prior.precision)
    (kept,) = tmp_path.glob("cocoa-*-old.model")
    np.testing.assert_array_equal(ps.load_model(kept).coef, cut_off.model.coef)
    cocoa_here(*command, "--skip-precision")
    assert ps.load_model("old.model").precision is None
