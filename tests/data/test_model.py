import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from support import reference
from support.processes import STORED
from support.records import model_of

import ps


@pytest.fixture(scope="module")
def fitted():
    X, y = reference.make_rows(100, 5)
    return ps.train(ps.Dataset(X, np.where(y > 0, 7, 2.5)), loss="logistic").model, X


def test_predictions_use_the_original_labels(fitted):
    model, X = fitted
    scores = X @ model.coef
    np.testing.assert_allclose(model.decision_function(sp.csr_matrix(X)), scores, atol=1e-13)
    np.testing.assert_array_equal(model.predict(X), np.where(scores > 0, 7, 2.5))
    np.testing.assert_allclose(model.predict_proba(X), np.c_[expit(-scores), expit(scores)])


def test_a_saved_model_loads_whole_and_needs_no_pickle(fitted, tmp_path):
    model, _ = fitted
    model.save(tmp_path / "model")
    loaded = ps.load_model(tmp_path / "model")
    np.testing.assert_equal(vars(loaded._record), vars(model._record))
    with np.load(tmp_path / "model", allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["coef"], model.coef)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_format_1_still_opens():
    model = ps.load_model(STORED / "format-1.model")
    assert (model.coef.tolist(), model.intercept) == ([0.5, 0.0, -2.0], 0.0)
    assert (model.classes.tolist(), model.loss, model.index_base) == ([1, 2], "logistic", 1)


def test_format_2_still_opens(tmp_path):
    model = ps.load_model(STORED / "format-2.model")
    (tmp_path / "rows.csv").write_text("kind,x\nq,\np,2\n")
    scores = model.decision_function(ps.read_data(tmp_path / "rows.csv", like=model))
    np.testing.assert_allclose(
        scores, [[2.5, 5, -12], np.array([1, 7, 13]) / 2**0.5 + [0.5, 0, -20]]
    )
    assert (model.classes.tolist(), model.feature_names) == (
        ["a", "b", "ç"],
        ("x", "kind=p", "kind=q"),
    )


def test_a_failed_save_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left"):
        fitted[0].save(tmp_path / "model")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"model": "old"}


def test_a_damaged_model_is_refused_or_reads_the_same(tmp_path):
    whole, path = (STORED / "format-1.model").read_bytes(), tmp_path / "model"
    refusals = 0
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                assert ps.load_model(path).coef.tolist() == [0.5, 0.0, -2.0]
            except ps.InputError:
                refusals += 1
    assert refusals > len(whole)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "cocoa-ps model", "version": 99}))
    with pytest.raises(ps.InputError, match="format 99; upgrade"):
        ps.load_model(tmp_path / "model")


def test_files_of_other_widths_and_bases_line_up_with_the_model(tmp_path):
    def scores(text, base):
        (tmp_path / "rows").write_text(text)
        coef = np.array([1.0, 10.0, 100.0])
        model = model_of(coef=coef, intercept=0.0, classes=None, loss="squared", index_base=base)
        return model.predict(ps.read_data(tmp_path / "rows")).tolist()

    assert scores("0 1:1\n0\n", base=1) == [1, 0]
    assert scores("0 1:1\n0 2:1\n", base=0) == [10, 100]
    with pytest.warns(UserWarning, match="ignored 2 feature"):
        assert scores("0 3:1 4:1 9:1\n0 9:1\n", base=1) == [100, 0]
    with pytest.warns(UserWarning, match="ignored 1 feature.*index 0"):
        assert scores("0 0:1 1:1\n", base=1) == [1]


def test_a_dense_matrix_of_the_wrong_width_is_refused(fitted):
    with pytest.raises(ps.InputError, match="X has 4 features, but the model has 5"):
        fitted[0].predict(np.ones((2, 4)))


def test_a_model_may_be_written_to_a_device():
    ps.load_model(STORED / "format-2.model").save("/dev/null")
    assert Path("/dev/null").is_char_device()
