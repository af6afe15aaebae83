"""onnxruntime, given an exported model, against `predict`."""

import json
import subprocess
import sys
import unicodedata
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pyarrow as pa
import pytest
from support.processes import cocoa_here
from support.raw_rows import STEPS, onnx_inputs, random_model, raw_rows
from support.records import changed, record

import ps
from ps.objective.losses import LOSSES, make_loss

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(90, 5)) * [1, 10, 0.1, 1, 3] * (RANDOM.random((90, 5)) < 0.7)
X[7] = 0
SIGNAL = X @ [1, 0.1, 5, -1, 0] + RANDOM.normal(size=90)
THIRDS = np.digitize(SIGNAL, np.quantile(SIGNAL, [1 / 3, 2 / 3]))
PREPARATIONS = [{}, {"scale": True}, {"normalize": True}, {"scale": True, "normalize": True}]
TABLE = pd.DataFrame(
    {
        "size": X[:, 0],
        "city": RANDOM.choice(["Oslo", "São Paulo", "a=b", "東京"], 90),
        "mass (g)": X[:, 1],
        "floor": RANDOM.integers(-1, 3, 90),
        "is_new": RANDOM.random(90) < 0.5,
        "kind": np.array(["low", "middle", "très haut"])[THIRDS],
    }
)
LEAST_HASH = "ba15w1"
"""In the column x, its hash is -2^31."""
ROLES = {"label": "kind", "one_hot": ["city", "floor", "is_new"]}


@pytest.fixture
def serve(tmp_path):
    def session_of(model):
        model.to_onnx(path := tmp_path / "model.onnx")
        onnx.checker.check_model(path, full_check=True)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    return session_of


def feed(session, rows):
    if isinstance(rows, np.ndarray):
        return {"X": rows}

    def column(given):
        cells = rows[given.name]
        if given.type == "tensor(string)":
            return np.array(["" if pd.isna(cell) else str(cell) for cell in cells], object)
        return np.array(cells.tolist(), np.float64)

    return {i.name: column(i).reshape(len(rows), i.shape[1]) for i in session.get_inputs()}


def assert_agrees(session, model, rows, atol=1e-11):
    first, *others = session.run(None, feed(session, rows))
    if model.classes is None:
        assert first.shape == (len(rows),)
        np.testing.assert_allclose(first, model.predict(rows), rtol=1e-11, atol=atol)
    else:
        assert first.tolist() == model.predict(rows).tolist()
    assert len(others) == (model.loss in ("logistic", "softmax"))
    for chances in others:
        np.testing.assert_allclose(chances, model.predict_proba(rows), rtol=1e-9, atol=atol)


def fit(data, **flags):
    return ps.train(data, **{"intercept": True, "tol": 0.01, "max_rounds": 30} | flags).model


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_with_every_preparation(serve, loss):
    targets = [THIRDS > 0, THIRDS] if make_loss(loss).classifies else [np.abs(SIGNAL)]
    for y in targets:
        for preparation in PREPARATIONS:
            model = fit(ps.Dataset(X, y), loss=loss, **preparation)
            assert model.coef.any()
            assert_agrees(serve(model), model, np.vstack([X, -3 * X]))


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        ([-1, 1], "int64"),
        ([3, 2**40, -5], "int64"),
        ([0.5, 1], "double"),
        ([0, 1e30], "double"),
        (["no", "yes"], "string"),
        (["01", "é", "東京"], "string"),
    ],
)
def test_labels_keep_their_kind(serve, labels, kind):
    model = fit(ps.Dataset(X, np.array(labels)[THIRDS % len(labels)]), loss="logistic")
    assert_agrees(session := serve(model), model, X)
    outputs = [(output.name, output.type, output.shape) for output in session.get_outputs()]
    assert outputs == [
        ("label", f"tensor({kind})", ["rows"]),
        ("probabilities", "tensor(double)", ["rows", len(labels)]),
    ]
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == sorted(labels)


@pytest.mark.parametrize("loss", ["logistic", "softmax", "poisson"])
def test_huge_scores_one_row_and_no_rows(serve, loss):
    model = fit(ps.Dataset(X, THIRDS), loss=loss)
    for shifted in (model, changed(model, intercept=model.intercept - 2000)):
        for rows in (1e4 * X, X[:1], X[:0]):
            assert_agrees(serve(shifted), shifted, rows)


@pytest.mark.parametrize("labels", ["1 -1", "-1 1", "2 3 1"])
def test_ties_go_as_in_predict_even_for_liblinears_models(serve, tmp_path, labels):
    count = len(labels.split())
    header = f"solver_type L2R_LR\nnr_class {count}\nlabel {labels}\nnr_feature 1\nbias -1\nw\n"
    (tmp_path / "theirs").write_text(header + ("1 1 -1" if count > 2 else "1"))
    model = ps.load_model(tmp_path / "theirs")
    for each in (model, changed(model, tie_order=())):
        assert_agrees(serve(each), each, np.array([[0.0], [1.0], [-1.0]]))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_feature_with_a_large_mean_keeps_its_digits(serve, loss):
    rows = X + np.array([1.7e9, 0, 0, 0, 0])  # In float32, its steps would be of 128.
    model = fit(ps.Dataset(rows, SIGNAL if loss == "squared" else SIGNAL > 0), loss=loss)
    assert abs(model.coef[0]) > 0.3
    assert_agrees(serve(model), model, rows, atol=1e-4)


@pytest.mark.filterwarnings("ignore:ignored .* feature")
@pytest.mark.parametrize("preparation", PREPARATIONS, ids=str)
@pytest.mark.parametrize("drop", [[], ["size", "mass (g)"]], ids=["mixed", "only categories"])
def test_a_table_with_unseen_and_empty_cells(serve, preparation, drop):
    model = fit(TABLE, **ROLES, drop=drop, loss="softmax", missing="zero", **preparation)
    new = TABLE.astype({"floor": float, "is_new": object})  # So "2" is now "2.0".
    new.loc[::3, "city"], new.loc[::4, "floor"], new.loc[::5, "size"] = "Lima", 9, np.nan
    new.loc[1, "city"] = "NA"
    new.loc[2, new.columns[:-1]] = None
    assert_agrees(session := serve(model), model, new)
    names = [given.name for given in session.get_inputs()]
    assert names == ["size", "mass (g)"][len(drop) :] + ROLES["one_hot"]


@pytest.mark.parametrize("missing", [None, "drop-row"])
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("cell", [{"size": np.nan}, {"size": np.inf}, {"city": ""}], ids=str)
def test_a_cell_that_predict_refuses_gets_no_label(serve, missing, normalize, cell):
    model = fit(TABLE, **ROLES, missing=missing, normalize=normalize)
    model = changed(model, coef=model.coef * (np.arange(model.coef.shape[1]) > 0))
    assert_agrees(session := serve(model), model, TABLE)
    bad = pd.concat([TABLE, TABLE[:1].assign(**cell)])
    with pytest.raises(ps.InputError):
        model.predict(bad)
    with pytest.raises(Exception, match="an input is empty, NaN or infinite"):
        session.run(None, feed(session, bad))


@pytest.mark.parametrize("loss", ["poisson", "huber"])
def test_offsets_and_vectors_are_inputs(serve, loss):
    rows = pd.DataFrame(
        {"a": X[:, 0], "v": list(X[:, 1:4]), "b[0]": X[:, 4], "known": SIGNAL / 9, "y": THIRDS}
    )
    flags = {"offset_column": "known", "missing": "zero", "scale": True, "normalize": True}
    model = fit(rows, loss=loss, **flags)
    assert_agrees(session := serve(model), model, rows)
    widths = {given.name: given.shape[1] for given in session.get_inputs()}
    assert widths == {"a": 1, "v": 3, "b[0]": 1, "known": 1}
    with pytest.raises(Exception, match="an input is empty"):
        session.run(None, feed(session, rows.assign(known=np.nan)))


def test_columns_may_have_the_names_of_the_graphs_own_values(serve):
    rows = pd.DataFrame(X, columns=["label", "probabilities", "label_", "Concat.0", "constant.1"])
    model = fit(ps.Dataset(rows, THIRDS), loss="logistic")
    assert_agrees(session := serve(model), model, rows)
    assert [output.name for output in session.get_outputs()] == ["label__", "probabilities_"]


def test_the_command_exports_a_table_without_names_as_one_matrix(tmp_path):
    np.save(tmp_path / "rows.npy", np.column_stack([SIGNAL, X]))
    np.savez(tmp_path / "rows.npz", X=X, y=SIGNAL)
    model, exported = tmp_path / "model", tmp_path / "model.onnx"
    for data in (["rows.npy", "--label=1"], ["rows.npz"]):
        cocoa_here("train", tmp_path / data[0], *data[1:], "--loss=squared", "-o", model)
        cocoa_here("export", model, "--format=onnx", "-o", exported)
        assert_agrees(onnxruntime.InferenceSession(exported), ps.load_model(model), X)


def assert_agrees_on_raw(session, model, rows):
    found = session.run(None, onnx_inputs(session, rows))[-1]
    expected = model.predict(rows) if model.classes is None else model.predict_proba(rows)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def fails(session, row, cause):
    try:
        session.run(None, onnx_inputs(session, [row]))
    except Exception as error:
        if cause not in str(error):
            raise
        return True
    return False


@pytest.mark.parametrize(
    "flags",
    [
        {},
        {"normalize": True, "hash_bits": 4, "classes": 3},
        {"normalize": True, "scale": True, "hash_bits": 31, "classes": 0, "missing": "zero"},
    ],
    ids=str,
)
def test_every_step(serve, tmp_path, flags):
    model = random_model(pa.Table.from_pylist(raw_rows(20)), **STEPS | flags)
    coef = record(model).coef
    model = changed(model, coef=coef * (np.arange(coef.shape[-1]) % 3 > 0))
    session, rows = serve(model), raw_rows(100, seed=2)
    assert (tmp_path / "model.onnx").stat().st_size < 200_000
    bare = rows[0] | {"tags": [], "title": "", "price": np.nan}
    for batch in (rows, rows[:1], [], [bare], [bare | {"title": "Word", "price": 1.5}]):
        assert_agrees_on_raw(session, model, batch)
    for name in ("site", "city", "hour"):
        if "missing" in flags:
            assert_agrees_on_raw(session, model, [rows[0] | {name: " "}, rows[1]])
        else:
            assert fails(session, rows[0] | {name: " "}, "an input is empty")
    assert fails(session, rows[0] | {"price": np.inf}, "NaN or infinite")
    assert fails(session, rows[0] | {"tags": ["a", "e\u0301"]}, "NFC")


def test_only_hashing_needs_newer_operators(serve, tmp_path):
    rows = pa.Table.from_pylist(raw_rows(20)).select(["city", "price", "hour", "label"])
    for flags, opsets in [
        ({"hash": ["city"]}, {"": 20, "ai.onnx.ml": 2, "com.microsoft": 1}),
        ({"one_hot": ["city"]}, {"": 13, "ai.onnx.ml": 2}),
        ({"drop": ["city"]}, {"": 13}),
    ]:
        model = random_model(rows, bins=["price=3"], normalize=True, **flags)
        assert_agrees(serve(model), model, rows.to_pandas().replace(" 東京", "Oslo"))
        written = onnx.load(tmp_path / "model.onnx").opset_import
        assert {it.domain: it.version for it in written} == opsets


@pytest.mark.parametrize("version", [0, 1])
def test_a_category_is_spelled_as_in_predict_or_fails_the_call(serve, version):
    times = [
        f"{day}{clock}{fraction}{zone}"
        for day in ("", "2026-01-02 ", "2026-01-02T")
        for clock in ("00:00:00", "12:30:10")
        for fraction in ("", ".5", ".50", ".000")
        for zone in ("", "Z", "+0000", "+01:00", "+0100")
    ]
    others = [
        "1e-05",
        "3 days",
        "2026-01-02 12:00",
        "2026-01",
        "-0.0",
        "07.0",
        "fAlSe",
        "NA",
        "1.50",
        "2026-01-02",
    ]
    cells = [*times, *others, "\x1c a\nb\u3000", "a\0b", LEAST_HASH]
    model = random_model(pa.table({"x": ["a", "b"], "label": [0, 1]}), hash=["x"], hash_bits=16)
    table = replace(record(model).table.full, cell_version=version, missing="zero")
    model = changed(model, table=table, coef=np.linspace(-1, 1, table.width))
    session = serve(model)
    usual = [{"x": cell} for cell in cells if not fails(session, {"x": cell}, "usual spelling")]
    assert_agrees(session, model, pd.DataFrame(usual))
    served = set(model.decision_function(usual))
    assert len(served) > 30
    assert set(model.decision_function([{"x": cell} for cell in times])) <= served
    assert {*others[3:], *cells[-3:]} <= {row["x"] for row in usual}


def test_words_in_any_script_are_as_in_predict_or_fail_the_call(serve, capfd):
    random = np.random.default_rng(0)
    every = [it for it in map(chr, range(0x20000)) if unicodedata.category(it)[0] != "C"]
    odd = [it for it in every if unicodedata.normalize("NFD", it) != it and not "가" < it <= "힣"]
    parts = unicodedata.normalize("NFD", "".join(odd)) + "각"
    pool = [*odd, *parts, *filter(unicodedata.combining, every)]
    drawn = ["".join(pool[at] for at in own) for own in random.integers(len(pool), size=(600, 3))]
    drawn += [unicodedata.normalize("NFD", it) for it in [*odd[::9], "각"]]
    titles = [unicodedata.normalize("NFC", " ".join(every[at::200])) for at in range(200)]
    model = random_model(pa.table({"x": titles, "label": [0, 1] * 100}), tokens=["x"], hash_bits=8)
    session = serve(model)
    assert_agrees_on_raw(session, model, [{"x": title} for title in titles])
    for text in drawn:
        assert fails(session, {"x": text}, "NFC") != unicodedata.is_normalized("NFC", text), text
    assert not capfd.readouterr().err


def test_what_cannot_be_expressed_is_refused_and_writes_nothing(tmp_path, monkeypatch):
    plain = fit(ps.Dataset(X, THIRDS))
    monkeypatch.setattr("ps.model.onnx_graph.MAX_BYTES", plain.coef.nbytes - 1)
    for model, cause in [
        (fit(ps.Dataset(pd.DataFrame({"": SIGNAL}), THIRDS)), "needs a name"),
        (changed(plain, coef=plain.coef[:, :0]), "no features"),
        (plain, "at most 2 GiB"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            model.to_onnx(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_without_the_extra_the_command_says_what_to_install(tmp_path):
    fit(ps.Dataset(X, THIRDS)).save(tmp_path / "model")
    script = "import sys; sys.modules['onnx'] = None; from ps.cli.main import main; main()"
    command = [sys.executable, "-c", script, "export", "model", "--format=onnx", "-oout"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "`onnx` extra" in done.stderr
