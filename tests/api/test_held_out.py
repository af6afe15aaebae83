"""`cv` on validation rows, and on folds that keep a column's groups together."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from support.processes import cocoa_here
from support.records import record
from support.selection import daily_clicks, fold_of_rows, write_days

import ps
from ps.data import folds as dealing

VALUES = [0.01, 0.3, 100]
JOB = ["--loss=logistic", "--tol=1e-10", "--values=0.01,0.3,100"]
CLICKS = daily_clicks()
X, Y = CLICKS.filter(like="x").to_numpy(), CLICKS.label.to_numpy()


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_days(Path("logs"), CLICKS)


def peer(C):
    return LogisticRegression(C=C, solver="newton-cholesky", tol=1e-10)


@pytest.mark.parametrize(
    ("metric", "measure"),
    [("log-loss", metrics.log_loss), ("average-precision", metrics.average_precision_score)],
)
def test_each_c_is_scored_on_later_days_which_the_model_never_sees(metric, measure):
    days = ["logs/day=[1-2]", "--validate", "logs/day=3", "logs/day=4", "--drop=day,user"]
    found = json.loads(cocoa_here("cv", *days, *JOB, f"--metric={metric}", "--json", "-om"))
    early = (CLICKS.day < 3).to_numpy()
    fits = [peer(C).fit(X[early], Y[early]) for C in VALUES]
    scores = [measure(Y[~early], fit.predict_proba(X[~early])[:, 1]) for fit in fits]
    assert [trial["mean"] for trial in found["path"]] == pytest.approx(scores, rel=1e-4)
    best = (np.argmin if metric == "log-loss" else np.argmax)(scores)
    assert (found["best_C"], found["n_samples"]) == (VALUES[best], early.sum())
    np.testing.assert_allclose(ps.load_model("m").coef, fits[best].coef_[0], atol=1e-4)


def test_the_default_path_comes_near_the_best_of_a_fine_grid():
    job = ["logs/day=[1-3]", "--validate=logs/day=4", "--hash=user", JOB[0]]
    grid = ",".join(map(str, 2.0 ** np.arange(-6, 7)))
    with pytest.warns(UserWarning, match="'day' in the folders' names"):
        shown, fine = cocoa_here("cv", *job), cocoa_here("cv", *job, "--values", grid, "--json")
    titles, *trials = map(str.split, shown.split("\n\n")[0].splitlines())
    assert titles == ["C", "LOG_LOSS"]
    (score,) = [float(trial[1]) for trial in trials if trial[2:] == ["best"]]
    assert score == pytest.approx(json.loads(fine)["best_score"], rel=0.01)


def test_as_many_folds_as_groups_leave_each_out_in_turn():
    folders = sorted(Path("logs").iterdir())  # Only the flag makes their names a column.
    flags = ["--group-column=day", "--folds=4", "--drop=user", "--json", "-om"]
    found = json.loads(cocoa_here("cv", *folders, *flags, *JOB))
    how = {"groups": CLICKS.day, "cv": LeaveOneGroupOut(), "scoring": "neg_log_loss"}
    scores = [-cross_val_score(peer(C), X, Y, **how).mean() for C in VALUES]
    assert [trial["mean"] for trial in found["path"]] == pytest.approx(scores, rel=1e-4)
    model = ps.load_model("m")
    assert (model.predict(CLICKS.filter(like="x")) == model.predict(X)).all()


@pytest.mark.parametrize("flags", [["--group-column=user"], ["--group-column=day", "--drop=user"]])
def test_the_chosen_model_is_a_prior_for_the_next_days_folder(flags):
    found = cocoa_here("cv", "logs/day=[1-3]", *flags, "--folds=3", *JOB, "--json", "-om")
    later = json.loads(cocoa_here("train", "logs/day=4", "--prior=m", "--json"))
    assert (later["n_samples"], later["n_features"]) == (60, json.loads(found)["n_features"])


def test_a_group_column_that_is_hashed_too_is_a_feature():
    plain, grouped = (
        ps.read_data(CLICKS, hash="user", hash_bits=8, **more)
        for more in ({}, {"group_column": "user"})
    )
    assert (plain.X != grouped.X).nnz == 0
    assert pd.Series(fold_of_rows(grouped, 5)).groupby(CLICKS.user).nunique().max() == 1


@pytest.mark.parametrize(("groups", "count"), [(200, 200), (1021, 3), (1500, 4)])
def test_groups_are_dealt_alike_however_they_are_stored_and_divided(groups, count):
    """Of 200 hashes, some are sure to be equal modulo 1021."""
    users = np.random.default_rng(0).permutation(np.arange(2 * groups) // 2)
    frame = pd.DataFrame({"user": users, "x": 1.0, "y": users * 0.5})
    whole = fold_of_rows(ps.read_data(frame, group_column="user"), count, loss="squared")
    assert pd.Series(whole).groupby(users).nunique().max() == 1
    assert np.bincount(whole) == pytest.approx([len(users) / count] * count, rel=0.01)

    cuts, kinds = np.array_split(np.arange(len(users)), 3), (int, float, str)
    frames = [frame.iloc[cut].astype({"user": kind}) for cut, kind in zip(cuts, kinds, strict=True)]
    parts = [record(ps.read_data(own, group_column="user")) for own in frames]
    counts = enumerate(dealing.count_groups(part, None) for part in parts)
    for fold in dealing.deal(counts, count, 0, None, pytest.fail, "user")[:4]:
        held_out = [fold.for_parts([at]).is_held_out(part) for at, part in enumerate(parts)]
        assert (np.concatenate(held_out) == (whole == fold.index)).all()


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["--validate=logs/day=4", "--group-column=day"], "cannot go with --group-column"),
        (["--validate=logs/day=4", "--folds=5"], "cannot go with --folds"),
        (["--validate=./logs/day=[3-4]"], "day=3/rows.csv is among the data to train on"),
        (["--validate=logs/day=5"], "no such file"),
        (["--validate=narrow.csv"], "narrow.csv has no column 'x0'"),
        (["--validate=misses.csv", "--metric=auc"], "auc is undefined on misses.csv"),
        (["--group-column=day"], r"makes 3 group\(s\), too few for 5 folds; give --folds 3"),
        (["--group-column=site"], "no column 'site' for --group-column"),
        (["--group-column=label", "--label=label"], "'label' is given two roles"),
        (["blank.csv", "--group-column=user", "--missing=zero"], "'user': the cell is empty"),
    ],
)
def test_what_cannot_be_scored_honestly_is_refused_before_any_fit(monkeypatch, args, cause):
    monkeypatch.setattr("ps.engine.in_process.LocalTrainer.run", None)
    CLICKS.drop(columns="x0").to_csv("narrow.csv", index=False)
    CLICKS[Y == 0].to_csv("misses.csv", index=False)
    CLICKS.assign(user=CLICKS.user.mask(CLICKS.index == 7)).to_csv("blank.csv", index=False)
    with pytest.raises(ps.InputError, match=cause):
        cocoa_here("cv", "logs/day=[1-3]", *args, "--drop=day,user", *JOB)


def test_a_list_is_no_group():
    with pytest.raises(ps.InputError, match="--group-column needs one number or text"):
        ps.read_data(pd.DataFrame({"tags": [[1], [2, 3]], "x": 1, "y": 1}), group_column="tags")
