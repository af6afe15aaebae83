"""Objects that releases pickled, beside what they predicted then.

Release 1e4e748 wrote the files numbered 1, and d797cda those numbered 2. Number 3 holds the
objects of 2 in pickle format 1, which names only public classes.
"""

import io
import pickle
import pickletools
import subprocess
import sys
import typing
from importlib import import_module

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support.processes import STORED
from support.records import record

import ps
import ps.sklearn
from ps.migrations import RELEASED_CLASSES, VERSIONS, released_class

FIRST = ["ElasticNet", "Lasso", "LinearSVC", "LinearSVR", "LogisticRegression", "Ridge"]
LATER = ["ElasticNetCV", "LassoCV", "LogisticRegressionCV", "RidgeCV"]
LATER += ["PoissonRegressor", "QuantileRegressor"]
ESTIMATORS = [(1, name) for name in FIRST] + [(n, name) for n in (2, 3) for name in FIRST + LATER]
OTHERS = [(n, name) for n in (1, 2, 3) for name in ("model", "result", "result of workers")]
OTHERS += [(2, "snapshot"), (3, "snapshot")]


class ByTheTable(pickle.Unpickler):
    """As if every module that a release named were gone."""

    def find_class(self, module, name):
        is_internal = module.startswith("ps.") and module != "ps.sklearn"
        return (released_class if is_internal else super().find_class)(module, name)


def pickled_again(content):
    return pickle.loads(pickle.dumps(pickle.loads(content)))


@pytest.fixture(
    params=[pickle.loads, lambda content: ByTheTable(io.BytesIO(content)).load(), pickled_again],
    ids=["plainly", "by the table", "pickled again"],
)
def load(request):
    return lambda name: request.param((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(("release", "name"), [*OTHERS, *ESTIMATORS])
def test_each_predicts_the_same(load, release, name):
    fitted = (stored := load(f"objects-{release}"))["fitted"][name]
    predictions = getattr(fitted, "model", fitted).predict(stored["X"])
    if predictions.dtype.kind == "f":
        np.testing.assert_allclose(predictions, stored["predictions"][name], rtol=1e-12)
    else:
        assert predictions.tolist() == stored["predictions"][name]


def test_logistic_regression_stays_one_vs_rest_or_multinomial(load):
    first, second = load("objects-1"), load("objects-2")
    fitted = first["fitted"]["LogisticRegression"]
    each = 1 / (1 + np.exp(-(first["X"] @ fitted.coef_.T + fitted.intercept_)))
    assert fitted.predict_proba(first["X"]) == pytest.approx(each / each.sum(1, keepdims=True))
    found = second["fitted"]["LogisticRegression"].predict_proba(second["X"])
    assert found == pytest.approx(second["probabilities"], rel=1e-12)


@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_data_set_keeps_its_rows_and_a_result_starts_a_run_on_it(load, release, tmp_path):
    stored = load(f"objects-{release}")
    data, result = stored["dataset"], stored["fitted"]["result"]
    np.testing.assert_allclose(data.X.toarray(), stored["X"], rtol=1e-13)
    assert (data.y.tolist(), data.feature_names) == (stored["names"], ("p", "q", "r"))
    assert result.history[-1].class_label == (None if release == 1 else "oak")
    assert result.has_intercept
    assert sum(part.primal for part in result.per_class) == pytest.approx(result.primal)
    assert stored["fitted"]["result of workers"].shards[0].rank == 0
    result.model.save(tmp_path / "model")
    scores = ps.load_model(tmp_path / "model").decision_function(data)
    np.testing.assert_allclose(scores, stored["scores"], rtol=1e-12)
    again = ps.train(data, loss="logistic", intercept=True, scale=True, warm_start=result)
    assert again.converged
    assert max(again.dual, result.dual) <= min(again.primal, result.primal)


@pytest.mark.parametrize("kind", ["dense", "sparse", "table", "mapped"])
@pytest.mark.parametrize("release", [2, 3])
def test_each_kind_of_data_set_is_whole(load, release, kind):
    stored = load(f"objects-{release}")
    data, (X, y, fingerprint) = stored["datasets"][kind], stored["contents"][kind]
    assert type(data) is ps.Dataset
    assert (data.X.toarray().tolist(), data.y.tolist()) == (X.tolist(), y)
    assert (
        record(data).fingerprint() == fingerprint
    )  # It covers the names, weights and offsets too.


def test_so_is_a_binary_shard_of_the_first_release(load):
    data = (stored := load("mapped-1"))["dataset"]
    np.testing.assert_allclose(data.X.toarray(), stored["X"], rtol=1e-13)
    assert data.y.tolist() == stored["real"].tolist()
    assert record(data).qids.tolist() == np.repeat([1, 2, 3, 4], 6).tolist()


@pytest.mark.parametrize("release", [2, 3])
def test_a_model_keeps_its_table_and_the_rules_of_its_cells(load, release):
    model = (stored := load(f"objects-{release}"))["model of table"]
    for rows in (pd.DataFrame(stored["table"]), stored["datasets"]["mapped"]):
        assert model.predict(rows) == pytest.approx(stored["predictions of table"], rel=1e-12)
    assert (record(model).table.cell_version, record(model).loss_parameter) == (0, 0.7)


@pytest.mark.parametrize(("release", "name"), ESTIMATORS)
def test_an_estimator_fits_again_from_where_it_was(release, name):
    stored = pickle.loads((STORED / f"objects-{release}.pickle").read_bytes())
    estimator = stored["fitted"][name].densify()
    before, y = (
        estimator.coef_.copy(),
        stored["names" if hasattr(estimator, "classes_") else "real"],
    )
    if (release, name) == (1, "LogisticRegression"):  # The upgrade step that keeps its model.
        estimator.set_params(multi_class="ovr")
    estimator.fit(stored["X"], np.exp(y / 4) if name == "PoissonRegressor" else y)
    np.testing.assert_allclose(estimator.coef_, before, atol=0.05)


def named_in(objects):
    """Our classes. Protocol 2 spells each with its module, where later ones refer to a memo."""
    operations = pickletools.genops(pickle.dumps(objects, protocol=2))
    names = {name.replace(" ", ".") for code, name, _ in operations if code.name == "GLOBAL"}
    return {name for name in names if name.startswith(("ps.", "ps_"))}


def test_a_new_pickle_names_only_public_classes():
    stored = pickle.loads((STORED / "objects-2.pickle").read_bytes())
    X, names = stored["X"], stored["names"]
    new = [ps.train(ps.Dataset(X, names)), ps.read_data(STORED / "version-3.shard")]
    for name, fitted in stored["fitted"].items():
        if name in ps.sklearn.__all__:
            y = names if hasattr(fitted, "classes_") else np.exp(stored["real"] / 4)
            new.append(clone(fitted).fit(X, y))
    public = {"ps.Dataset", "ps.Model", "ps.Progress", "ps.Result"}
    public |= {f"ps.sklearn.{name}" for name in ps.sklearn.__all__}
    assert named_in(new) == public
    assert named_in(stored) == public | {"ps.Snapshot"}


def test_joblib_opens_what_it_dumped():
    stored = joblib.load(STORED / "objects-2.joblib")
    assert stored["fitted"].predict(stored["X"]).tolist() == stored["predictions"]
    np.testing.assert_allclose(stored["dataset"].X.toarray(), stored["X"], rtol=1e-13)


def test_a_program_need_not_import_the_library_first():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['dataset'])"
    content = (STORED / "mapped-1.pickle").read_bytes()
    printed = subprocess.check_output([sys.executable, "-c", program], input=content)
    assert printed == b"<Dataset of 24 rows and 3 features>\n"


@pytest.mark.parametrize("name", RELEASED_CLASSES)
def test_each_released_name_gives_a_class(name):
    module, _, own = name.rpartition(".")
    if module.startswith("ps.spark"):
        pytest.importorskip("pyspark")
    found, target = getattr(import_module(module), own), released_class(module, own)
    assert isinstance(found, type)
    # An internal class that is still there serves as well as its stand-in.
    assert found is target or (target.__module__ == "ps.migrations" and found.__name__ == own)


def test_a_module_that_remains_need_not_keep_its_class(monkeypatch):
    module = import_module("ps.data.schema")
    monkeypatch.delitem(vars(module), "Schema", raising=False)
    assert module.Schema is RELEASED_CLASSES["ps.data.schema.Schema"]
    assert not hasattr(module, "Scheme")
    with pytest.raises(ModuleNotFoundError):
        import_module("ps.formats.reading")


def test_a_pickle_of_a_later_release_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as later:
        later.setitem(VERSIONS, "pickle", 99)
        content = pickle.dumps(ps.Dataset([[1.0]], [1]))
    with pytest.raises(ps.InputError, match="pickle format 99; upgrade"):
        pickle.loads(content)


def test_the_public_name_of_a_result_leaves_its_type_hints_readable():
    assert typing.get_type_hints(ps.Result)["model"] is ps.Model
