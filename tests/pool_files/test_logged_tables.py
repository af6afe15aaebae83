"""Tables whose log says which files count, for one process and below a pool worker's root."""

import json
import os
import sys
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from ps_worker.data_root import DataRoot
from support import reference
from support.file_servers import locations
from support.processes import cocoa_here
from support.records import record

import ps
from ps.data.division import Part
from ps.io.options import ReadOptions
from ps.io.storage.finding import find_files

PLAIN = ReadOptions()
MARKS = {
    "metadata/00001-a.metadata.json": "Iceberg",
    ".hoodie/hoodie.properties": "Hudi",
    "_spark_metadata/0": "streaming sink",
    "_started_17": "Databricks",
    "_committed_17": "Databricks",
}


@pytest.fixture
def write(place):
    """Writes a version of a Delta table."""
    deltalake = pytest.importorskip("deltalake", reason="`make tools` installs it")
    options = {} if place.is_local else {"allow_http": "true"}

    def write(path, columns, mode="overwrite", **how):
        url, rows = f"{place.url}/{path}", pa.table(columns)
        deltalake.write_deltalake(url, rows, mode=mode, storage_options=options, **how)

    return write


def refused(place, path, cause):
    with pytest.raises(ps.InputError, match=cause):
        locations(f"{place.url}/{path}")
    with pytest.raises(ps.InputError, match=cause) as refusal:
        DataRoot(place.url).list([path], PLAIN)
    assert "secret" not in str(refusal.value)


def rows_of(data):
    return sorted(np.column_stack([record(data).matrix().toarray(), record(data).labels]).tolist())


def change_log(place, table, change):
    """Of the first version's only file."""
    path = f"{table}/_delta_log/{0:020}.json"
    actions = list(map(json.loads, place.get(path).splitlines()))
    (added,) = (action["add"] for action in actions if "add" in action)
    added.update(change(added))
    place.put(path, "\n".join(map(json.dumps, actions)))


def test_a_delta_table_is_its_live_files_however_it_is_reached(place, write):
    write("lake/run=7/t", {"x": [9, 9], "k": [1, 5], "y": [9, 9]}, partition_by="k")
    write("lake/run=7/t", {"x": [1, 2], "k": [1, 2], "y": [0, 1]})
    write("lake/run=7/t", {"x": [3], "k": [2], "y": [0]}, mode="append")
    place.put("lake/run=7/t/uncommitted.csv", "x,y\n9,9\n")
    own, below = [[1, 1, 0], [2, 2, 1], [3, 2, 0]], [[1, 7, 1, 0], [2, 7, 2, 1], [3, 7, 2, 0]]
    root = DataRoot(place.url)
    for path in ("lake/run=7/t", "lake/run=7/t/", "lake/run=7/*", "lake", "lake/**", "lake/*/t/"):
        rows = own if "run" in path else below
        assert rows_of(ps.read_data(f"{place.url}/{path}")) == rows
        part = Part(0, tuple(root.list([path], PLAIN)))
        assert rows_of(root.load(part, PLAIN, 1, lambda _: None)) == rows
    write("lake/run=7/t", {"x": [8], "k": [8], "y": [1]})
    assert rows_of(root.load(part, PLAIN, 1, lambda _: None)) == below
    if place.is_local:
        assert rows_of(ps.read_data(f"file://{place.url}/lake")) == [[8, 7, 8, 1]]


def test_partition_values_come_from_the_log(place, write):
    keys = {
        "a b": ["São a/b=c%20"],
        "none": pa.array([None], pa.int64()),
        "day": [date(2020, 1, 2)],
        "flag": [True],
        "small": pa.array([0.1], pa.float32()),
    }
    write("my table", {"y": [1], **keys}, partition_by=list(keys))
    cells = ["São a/b=c%20", "", "2020-01-02", "true", "0.1"]
    assert find_files(f"{place.url}/my table")[0].cells == dict(zip(keys, cells, strict=True))
    write("t", {"y": [1], "k": [1]}, partition_by="k")
    change_log(place, "t", lambda _: {"partitionValues": {"k": "2"}})
    assert DataRoot(place.url).list(["t"], PLAIN)[0].cells == ("k=2",)


def test_a_delta_table_that_would_be_misread_is_refused(place, write):
    for path, configuration in {
        "deletion vectors": {"delta.enableDeletionVectors": "true"},
        "column mapping": {"delta.columnMapping.mode": "name"},
    }.items():
        write(path[:6], {"y": [1]}, configuration=configuration)
        refused(place, path[:6], f"is a Delta table with {path}")
    write("t", {"y": [1]})
    (name,) = set(place.names("t")) - {"_delta_log"}
    place.put(name, place.get(f"t/{name}"))
    base = "file://" * place.is_local + place.url
    for outside in (f"../{name}", f"%2E%2E/{name}", f"{base}/{name}", f"/{name}"):
        change_log(place, "t", lambda _, path=outside: {"path": path})
        refused(place, "t", f"{name} lies outside its folder")
    change_log(place, "t", lambda _: {"path": f"{base}/t/{name}"})
    assert locations(f"{place.url}/t") == [f"{place.url}/t/{name}"]
    place.remove(f"t/{name}")
    refused(place, "t", f"t/{name} is in the Delta log, but is missing")
    place.put(f"t/_delta_log/{1:020}.json", "{ cut off")
    refused(place, "t", "t: its Delta log cannot be read")
    place.put("a%20b/_delta_log/0", "")
    refused(place, "a%20b", "with a % escape in its path")


def test_a_log_is_read_from_its_checkpoint_and_may_leave_no_files(place, write):
    write("t", {"y": [9], "k": [1]}, partition_by="k")
    write("t", {"y": [1], "k": [2]})
    options = {} if place.is_local else {"allow_http": "true"}
    opened = partial(sys.modules["deltalake"].DeltaTable, f"{place.url}/t", storage_options=options)
    opened().create_checkpoint()
    place.remove(f"t/_delta_log/{0:020}.json")
    assert rows_of(ps.read_data(f"{place.url}/t")) == [[2, 1]]
    opened().delete()  # The first handle would look for the entry that is gone.
    refused(place, "t", "t: no data files there")


def test_a_missing_extra_is_named(place, monkeypatch):
    place.put("t/_delta_log/0", "")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    refused(place, "t", "t is a Delta table and needs the `delta` extra")


def test_other_tables_and_the_inside_of_any_are_refused_but_a_named_file_is_read(place):
    for number, (mark, kind) in enumerate({**MARKS, "_delta_log/0": "Delta"}.items()):
        table = f"{number}/t"
        for path in (f"{table}/{mark}", f"{table}/data/k=1/a.svm", f"{number}/plain/b.txt"):
            place.put(path, "1 1:1\n")
        inside = [f"{table}/{own}" for own in ("data", "data/k=1", "**", "data/*/a.svm")]
        whole = [table, f"{number}", f"{number}/*"] * (kind != "Delta")
        for path in (*inside, f"{number}/**/*.svm", *whole):
            refused(place, path, f"{kind}.*; (export its rows|name the whole table)")
        with pytest.raises(ps.InputError, match=f"^the data root: .*{kind}") as refusal:
            DataRoot(f"{place.url}/{table}/data").list(["."], PLAIN)
        assert "secret" not in str(refusal.value)
        for path in (f"{table}/data/k=1/a.svm", f"{number}/**/*.txt"):
            assert ps.read_data(f"{place.url}/{path}").n_samples == 1
            assert len(DataRoot(place.url).list([path], PLAIN)) == 1


@pytest.mark.parametrize("place", ["folder"], indirect=True)
class TestOnADisk:
    def test_a_table_above_is_seen_from_a_relative_path_and_through_a_link(
        self, place, monkeypatch
    ):
        for path in ("t/.hoodie/x", "t/a/b/rows", "plain/rows"):
            place.put(path, "1 1:1\n")
        Path(place.url, "plain/link").symlink_to("../t/a")
        for path in ("plain", "plain/link", "plain/link/b"):
            refused(place, path, "Hudi")
        monkeypatch.chdir(f"{place.url}/t/a")
        for path in (".", "b", "*", f"file://{place.url}/plain", f"file://{place.url}/plain/link"):
            with pytest.raises(ps.InputError, match="Hudi"):
                locations(path)

    def test_a_closed_folder_above_and_a_plain_one_called_metadata_are_fine(
        self, place, monkeypatch
    ):
        place.put("d/metadata/rows.json", "")
        iterdir = Path.iterdir

        def guarded(folder):  # Permissions would not stop root.
            if folder.name == "secret":
                raise PermissionError(13, "Permission denied")
            return iterdir(folder)

        monkeypatch.setattr(Path, "iterdir", guarded)
        assert locations(f"{place.url}/d") == [f"{place.url}/d/metadata/rows.json"]

    @pytest.mark.parametrize("moved", ["_delta_log", f"_delta_log/{0:020}.json", "k=1"])
    def test_a_delta_table_does_not_lead_out_of_a_root(self, place, write, tmp_path, moved):
        write("t", {"y": [1], "k": [1]}, partition_by="k")
        (link := Path(place.url, "t", moved)).rename(tmp_path / "out")
        link.symlink_to(tmp_path / "out")
        with pytest.raises(ps.InputError, match=f"^t/{moved} is a link that leads outside"):
            DataRoot(place.url).list(["t"], PLAIN)

    def test_a_pipe_in_a_delta_log_is_never_opened(self, place, write):
        write("t", {"y": [1]})
        os.mkfifo(f"{place.url}/t/_delta_log/_last_checkpoint")
        with pytest.raises(ps.InputError, match="_last_checkpoint is not a regular file"):
            DataRoot(place.url).list(["t"], PLAIN)

    @pytest.mark.slow
    @pytest.mark.parametrize("partitions", [None, "k"])
    def test_workers_train_on_the_live_rows(self, place, write, partitions):
        for seed in (1, 2):
            X, y = reference.make_rows(90, 2, seed=seed)
            X = np.column_stack([X, np.arange(90) % 3])
            write("t", {"y": y, **dict(zip("abk", X.T, strict=True))}, partition_by=partitions)
        flags = ["--loss=logistic", "--lambda=0.01", "--tol=1e-8", "--json"]
        result = json.loads(cocoa_here("train", f"{place.url}/t", "--workers=2", *flags))
        assert result["primal"] == pytest.approx(
            reference.optimum("logistic", X, y, 0.01, intercept=True)
        )
