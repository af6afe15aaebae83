"""`cocoa train --from`."""

import json

import numpy as np
import pandas as pd
import pytest
from support import reference
from support.processes import cocoa, cocoa_here
from support.records import record

import ps

X, Y = reference.make_rows(120, 4, density=1)
TABLE = pd.DataFrame(X, columns=list("abcd")).assign(label=Y)
FLAGS = ["--loss=logistic", "--l1-ratio=1", "--intercept", "--tol=1e-8"]


@pytest.fixture(autouse=True)
def first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return trained(TABLE, *FLAGS, "-o", "model")


def trained(table, *flags):
    table.to_csv("rows.csv", index=False)
    return json.loads(cocoa_here("train", "rows.csv", *flags, "--json"))


def test_columns_are_matched_by_name_and_the_model_may_be_replaced(first):
    before = ps.load_model("model")
    again = trained(TABLE.iloc[:, ::-1], *FLAGS, "--from=model", "-o", "model")
    assert again["rounds"] == 0 < first["rounds"]
    assert ps.load_model("model").feature_names == tuple("dcba")
    np.testing.assert_allclose(ps.load_model("model").coef, before.coef[::-1])


def test_hashed_columns_keep_their_weights():
    words = pd.DataFrame({"word": [f"w{int(9 * x)}" for x in X[:, 0]], "label": Y})
    flags = [*FLAGS, "--hash=word", "--hash-bits=5"]
    cold, warm = trained(words, *flags, "-o", "model"), trained(words, *flags, "--from=model")
    assert warm["rounds"] == 0 < cold["rounds"]


def test_on_other_data_it_ends_at_the_optimum_of_those(caplog):
    other = TABLE[:80].drop(columns="a").assign(e=X[:80, 0] ** 2)
    warm, cold = trained(other, *FLAGS, "--from=model"), trained(other, *FLAGS)
    assert warm["primal"] == pytest.approx(cold["primal"], rel=1e-8)
    assert "lack 1 of the model's columns, such as 'a'" in caplog.text


@pytest.mark.parametrize(
    "job", [["--loss=logistic", "--no-intercept", "--scale"], ["--loss=quantile", "--quantile=0.8"]]
)
def test_the_flags_that_the_model_records_are_the_defaults(job):
    table = TABLE.rename(columns={"label": "sold"}).assign(c=["p", "q", None] * 40, d=range(120))
    table = table.assign(w=np.arange(120) % 3 + 1, user=[f"u{n % 7}" for n in range(120)])
    roles = ["--label=sold", "--one-hot=c", "--drop=d", "--hash=user", "--hash-bits=3"]
    cold = trained(table, *job, *roles, "--weight-column=w", "--missing=zero", "-o", "model")
    before = ps.load_model("model")
    assert trained(table, "--from=model", "-o", "model")["primal"] == pytest.approx(
        cold["primal"], rel=1e-3
    )
    for after in (ps.load_model("model"), ps.train(table, warm_start=before).model):
        varying = {"intercept": 0, "table": None}
        assert record(after).describe()[0] | varying == record(before).describe()[0] | varying
        of_csv = {"decimal": "", "text_width": 0}  # A frame has neither.
        assert vars(record(after).table) | of_csv == vars(record(before).table) | of_csv
        assert bool(after.intercept) == ("--no-intercept" not in job)
    trained(table, "--from=model", "--drop=c", "--hash=d", "-o", "other")
    assert record(ps.load_model("other")).table.hashed == ("d", "user")


@pytest.mark.parametrize(
    ("table", "flags", "cause"),
    [
        (TABLE, ["--workers=2"], "cannot go with --workers"),
        (TABLE, ["--loss=squared"], "trained with --loss logistic"),
        (TABLE, ["--scale"], "without --scale"),
        (TABLE, ["--normalize"], "without --normalize"),
        (TABLE, ["--history=model"], "also an input"),
        (TABLE, ["--from=rows.csv"], "is not a cocoa-ps model"),
        (TABLE.assign(label=Y + 1), [], "its classes are -1, 1, and the data's are 0, 2"),
        (TABLE.assign(label=np.arange(120) % 3 - 1), [], "the data's are -1, 0, 1"),
        (TABLE.set_axis([*"wxyz", "label"], axis=1), [], "none of its features"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(table, flags, cause):
    with pytest.raises(ps.InputError, match=cause):
        trained(table, *FLAGS, "--from=model", *flags)


def test_scores_that_are_logarithms_start_no_other_regression():
    trained(counts := TABLE.assign(label=Y + 1), "--loss=squared", "-o", "model")
    with pytest.raises(ps.InputError, match="trained with --loss squared"):
        trained(counts, "--loss=poisson", "--from=model")


def test_a_refusal_exits_2_and_leaves_the_model(tmp_path):
    before = (tmp_path / "model").read_bytes()
    narrow = reference.write_libsvm(tmp_path / "narrow.svm", X[:, :3], Y)
    done = cocoa("train", narrow, *FLAGS, "--from=model", "-o", "model", code=2)
    assert "it has 4 features and the data have 3" in done.stderr
    assert (tmp_path / "model").read_bytes() == before


def test_the_models_decimal_mark_settles_what_a_file_leaves_open(tmp_path):
    (first := tmp_path / "first.tsv").write_text("a\ty\n1.000,5\t1\n2.000,5\t2\n")
    (later := tmp_path / "later.tsv").write_text("a\ty\n1.500\t1\n2.500\t2\n")
    before = ps.train(first, loss="squared", lambda_=0).model
    assert ps.train(later, warm_start=before, lambda_=0).model.coef == pytest.approx([0.001])
