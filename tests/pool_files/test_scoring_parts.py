"""Parts that are scored or predicted one by one give what one machine gives."""

import csv
import io
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from click.testing import CliRunner
from ps_worker.data_root import DataRoot
from ps_worker.output_root import OutputRoot
from ps_worker.scoring import predict_part, tally_part
from support.records import changed, model_of, record
from support.reference import libsvm_text, make_rows
from support.tables import FLAGS, features, make_table

import ps
from ps.cli.commands.predicting import predict
from ps.cluster.wire.tallies import merged_tally, tally_to_proto
from ps.data.division import Part
from ps.errors import InputError
from ps.io.formats.shard_file import save_shard
from ps.io.options import ReadOptions
from ps.model.scoring import evaluate

pytestmark = pytest.mark.slow

PLAIN = ReadOptions()


def model_for(data, classes, loss="logistic"):
    width = record(data).n_features
    shape = (len(classes), width) if len(classes) > 2 else width
    return model_of(
        coef=np.random.default_rng(0).normal(size=shape),
        intercept=np.full(len(classes), 0.1) if len(classes) > 2 else 0.1,
        classes=np.array(classes) if classes else None,
        loss=loss,
        index_base=record(data).index_base,
        table=record(data).table,
    )


def ranges(root, name, count):
    return [Part(index, tuple(root.list([name], PLAIN)), index, count) for index in range(count)]


def predicted(place, name, count, model, id_column="", probability=False, options=PLAIN):
    """The header, and the rows of all the files in turn."""
    root, output, job = DataRoot(place.url), OutputRoot(place.url), uuid.uuid4().hex
    output.claim(job, job)
    headers, rows = set(), []
    for part in ranges(root, name, count):
        how = (job, job, id_column, probability, lambda: None)
        written = predict_part(root, output, part, options, record(model), *how)
        text = place.get(f"{job}/part-{part.number:05}.csv").decode()
        header, *own = csv.reader(io.StringIO(text, newline=""))
        assert (
            written[0]
            == len(own)
            == predict_part(root, output, part, options, record(model), *how)[0]
        )
        headers.add(tuple(header))
        rows += own
    output.finish(job, job, count)
    (header,) = headers
    return header, rows


def measured(place, name, count, model, options=PLAIN):
    root = DataRoot(place.url)
    parts = ranges(root, name, count)
    tallies = (tally_part(root, part, options, record(model), lambda: None)[0] for part in parts)
    return merged_tally(record(model), map(tally_to_proto, tallies)).measures()


@pytest.mark.parametrize("groups", [None, [150], [10] * 15, [1, 100, 0, 2, 47]])
def test_ranges_of_a_table_are_predicted_in_input_order(place, tiny_batches, groups):
    table = make_table(150)
    if groups is None:
        place.put("t", table.to_csv(index=False))
    else:
        whole = pa.Table.from_pandas(table)
        with pyarrow.parquet.ParquetWriter(file := io.BytesIO(), whole.schema) as writer:
            for end, size in zip(np.cumsum(groups), groups, strict=True):
                writer.write_table(whole.slice(end - size, size))
        place.put("t", file.getvalue())
    model = model_for(data := ps.read_data(table, **FLAGS), ["no", "yes"])
    chances = 1 / (1 + np.exp(-features(table) @ model.coef - 0.1))
    for count, column in ((1, "user"), (4, "note"), (7, "ad"))[0 if place.is_local else 2 :]:
        header, rows = predicted(place, "t", count, model, column, probability=True)
        assert header == (column, "probability")
        assert [row[0] for row in rows] == table[column].astype(str).tolist()
        np.testing.assert_allclose([float(row[1]) for row in rows], chances, rtol=1e-12)
        assert measured(place, "t", count, model) == pytest.approx(
            evaluate(record(model), record(data)).measures, rel=1e-12
        )


@pytest.mark.parametrize("kind", ["text", "shard"])
def test_ranges_of_libsvm_rows_take_the_index_base_of_the_model(place, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("ps.io.formats.libsvm.chunks._MIN_STRETCH_BYTES", 100)
    X, y = make_rows(40, 8, "squared")
    X[:, 0], X[-1, 0] = 0, 5
    (own := tmp_path / "own").write_text(libsvm_text(X, y, base=0))
    model = model_for(data := ps.read_data(own), [], "squared")
    if kind == "shard":
        save_shard(record(data), own)
    place.put("rows", own.read_bytes())
    baseless, given = changed(model, index_base=None), ReadOptions(zero_based=True)
    for count, used, options in ((50 if place.is_local else 2, model, PLAIN), (3, baseless, given)):
        header, rows = predicted(place, "rows", count, used, options=options)
        assert header == ("prediction",)
        np.testing.assert_allclose(np.array(rows, float)[:, 0], X @ model.coef + 0.1, rtol=1e-12)
        rmse = np.mean((X @ model.coef + 0.1 - y) ** 2) ** 0.5
        assert measured(place, "rows", count, used, options)["rmse"] == pytest.approx(rmse)
    with pytest.raises(InputError, match=r"^rows has LIBSVM indices.*--zero-based"):
        measured(place, "rows", 3, baseless)
    with pytest.raises(InputError, match=r"^--id-column is for tables, but rows is not"):
        predicted(place, "rows", 1, model, "id")


def test_a_stream_is_never_predicted_out_of_order(tmp_path):
    pd.DataFrame({"x": [1, 2], "y": [0, 1]}).to_csv(tmp_path / "t.csv.gz", index=False)
    model, root = model_for(ps.read_data(tmp_path / "t.csv.gz"), [0, 1]), DataRoot(str(tmp_path))
    with pytest.raises(InputError, match=r"^t.csv.gz cannot be read in ranges"):
        tally_part(root, ranges(root, "t.csv.gz", 2)[0], PLAIN, record(model), lambda: None)


def test_nothing_is_published_from_a_file_that_changed_or_after_a_cancel(place):
    place.put("t", "x,y\n1,0\n2,1\n")
    root, output = DataRoot(place.url), OutputRoot(place.url)
    model, (part,) = model_for(ps.read_data(f"{place.url}/t"), [0, 1]), ranges(root, "t", 1)
    output.claim("out", "job")
    how = (root, output, part, PLAIN, record(model), "job", "out", "", False)
    with pytest.raises(KeyError):
        predict_part(*how, lambda: {}["cancelled"])
    with pytest.raises(InputError, match=r"^t changed"):
        predict_part(*how, lambda: place.put("t", "x,y\n1,0\n"))
    assert place.names("out") == [".cocoa-job"]


IDS = ["007", "-5", "+1.5e3", " pad ", "", "a,b", 'q"q', "e\u0301", "NA", "1234567890123456789012"]
FORMULAS = ["=1+1", "@x", "-2+3", "+A1", " =x", "\tx"]


def locally(tmp_path, model, content, *flags):
    model.save(tmp_path / "model")
    (tmp_path / "own").write_bytes(content)
    arguments = [str(tmp_path / "model"), str(tmp_path / "own"), *flags]
    output = CliRunner().invoke(predict, arguments, catch_exceptions=False).stdout_bytes
    header, *rows = csv.reader(io.StringIO(output.decode(), newline=""))
    return tuple(header), rows


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_ids_stay_as_they_are_and_dropped_rows_keep_their_place(place, tmp_path, kind):
    x = np.r_[np.nan, 1:15, np.nan]
    table = pd.DataFrame({"x": x, "key": IDS + FORMULAS})
    training = pd.DataFrame({"x": [1, 2, 3], "y": ["a", "b", "=c"]})
    model = model_for(ps.read_data(training, missing="drop-row"), ["=c", "a", "b"], "softmax")
    content = table.to_csv(index=False).encode() if kind == "csv" else table.to_parquet()
    place.put("t", content)
    header, rows = found = predicted(place, "t", 3, model, "key", probability=True)
    assert header == ("key", "'=c", "a", "b")
    assert [row[0] for row in rows] == IDS + [f"'{cell}" for cell in FORMULAS]
    assert rows[0][1:] == rows[-1][1:] == ["", "", ""]
    chances = np.array([row[1:] for row in rows[1:-1]], float)
    np.testing.assert_allclose(chances, model.predict_proba(x[1:-1, None]))
    assert locally(tmp_path, model, content, "--id-column=key", "--probability") == found
    _, rows = predicted(place, "t", 2, model, options=ReadOptions(drop=("key",)))
    assert [row == [""] for row in rows] == np.isnan(x).tolist()


def test_an_id_may_be_a_feature_the_label_or_a_number_of_a_column(tmp_path):
    model = model_for(ps.read_data(pd.DataFrame({"x": [1], "y": [2]})), [], "squared")
    expected = [repr(float(x * model.coef[0] + 0.1)) for x in (1.5, -7)]
    for content, column, ids in (
        (b"x,y\n1.50,01\n-07,2\n", "x", ["1.50", "-07"]),
        (b"x;y\n1,50;01\n-7,0;2\n", "X", ["1,50", "-7,0"]),
        (b"x,y\n1.50,01\n-07,2\n", "y", ["01", "2"]),
        (b"1.50,01\n-07,2\n", "1", ["1.50", "-07"]),
    ):
        header, rows = locally(tmp_path, model, content, "--id-column", column)
        assert (header, rows) == (
            (column, "prediction"),
            [*map(list, zip(ids, expected, strict=True))],
        )
    with pytest.raises(InputError, match="no column 'key' for --id-column"):
        locally(tmp_path, model, b"x\n1\n", "--id-column=key")


def test_ids_of_parquet_types_lose_nothing(tmp_path):
    model = model_for(ps.read_data(pd.DataFrame({"x": [1], "y": [2]})), [], "squared")

    def ids(column):
        pyarrow.parquet.write_table(pa.table({"x": [1, 2], "id": column}), file := io.BytesIO())
        return [row[0] for row in locally(tmp_path, model, file.getvalue(), "--id-column=id")[1]]

    key = uuid.UUID(int=2**127 + 5)
    assert ids(pa.array([2**63 - 1, None])) == [str(2**63 - 1), ""]
    assert ids(pa.array([key.bytes, None], pa.uuid())) == [str(key), ""]
    assert ids(pa.array(["a", "a"]).dictionary_encode()) == ["a", "a"]
    with pytest.raises(InputError, match="is no --id-column"):
        ids(pa.array([[1], [2]]))


def test_many_classes_are_scored_a_few_rows_at_a_time(place, monkeypatch):
    cells = ([f"r{i}", "" if i % 5 in (0, 4) else i % 7, "abc"[i % 3]] for i in range(45))
    text = "\n".join(["id,x,label", *(",".join(map(str, row)) for row in cells), ""])
    place.put("rows.csv", text.encode())
    options = ReadOptions(missing="drop-row", drop=("id",))
    data = DataRoot(place.url).load(ranges(DataRoot(place.url), "rows.csv", 1)[0], options, 1, int)
    model = model_for(data, ["a", "b", "c"])

    def outcome():
        rows = predicted(place, "rows.csv", 1, model, "id", True, options)
        return rows, measured(place, "rows.csv", 1, model, options)

    whole, whole_measures = outcome()
    monkeypatch.setattr("ps_worker.scoring._SCORES_AT_ONCE", 3 * 4)
    batched, measures = outcome()
    assert (batched, len(batched[1])) == (whole, 45)
    assert measures == pytest.approx(whole_measures)
