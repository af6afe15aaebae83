"""Listing, checking and loading what is below a pool worker's data root."""

import gzip
import io
import warnings
from dataclasses import replace

import numpy as np
import pytest
from ps_worker.data_root import DataRoot
from support.records import record
from support.reference import libsvm_text, make_rows
from support.tables import features, make_table

import ps
from ps.data.division import Part, divide
from ps.data.notes import messages_of
from ps.data.summary import column_shift, combine
from ps.errors import InputError
from ps.io.formats.shard_file import save_shard
from ps.io.options import ReadOptions
from ps.io.storage.finding import find_files

pytestmark = pytest.mark.slow

PLAIN = ReadOptions()
TABLE = ReadOptions(drop=("note",), one_hot=("city",), hash=("user", "ad"), hash_bits=6)


def ranges(files, count):
    cuts = [(file, index) for file in files for index in range(count)]
    return [Part(number, (file,), index, count) for number, (file, index) in enumerate(cuts)]


def load(root, parts, options=PLAIN):
    return [root.load(part, options, 2, lambda _: None) for part in parts]


def in_order(X):
    return X[np.lexsort(np.round(X, 9).T)]


def test_files_are_listed_as_train_lists_them(place):
    for name in (
        *("a/part-10.svm", "a/part-2.svm", "a/_SUCCESS", "a/.crc", "a/_tmp/x.svm", "a/b/c.svm"),
        *("a/part-3.svm._COPYING_", "u/_day=1/p.csv"),
        *("t/day=1/city=S%C3%A3o/p.csv", "t/day=2/city=__HIVE_DEFAULT_PARTITION__/p.csv"),
        "odd[1].svm",
    ):
        place.put(name, f"1 1:1 # {name}\n")
    root = DataRoot(place.url)
    for paths in (
        *(["a"], ["a/"], ["a/*.svm"], ["**/*.svm"], ["a/part-?.svm"], ["a/_tmp"], ["odd[1].svm"]),
        *(["u"], ["t"], ["t/day=1"], ["t/day=*"], ["t/*/*/p.csv"], ["a/part-2.svm", "t", "a/b"]),
    ):
        expected = find_files([f"{place.url}/{path}" for path in paths])
        listed = root.list(paths, PLAIN)
        assert [f"{place.url}/{file.path}" for file in listed] == [f.location for f in expected]
        assert [dict(cell.split("=") for cell in file.cells) for file in listed] == [
            getattr(file, "cells", {}) for file in expected
        ]
        assert all(file.size == len(place.get(file.path)) for file in listed)
        root.check(listed)
    assert root.list(["./a//b/."], PLAIN) == root.list(["a/b"], PLAIN)
    assert len(root.list(["."], PLAIN)) == 7
    for absent in ("nothing", "a/*.csv", "no/*.svm", "a/part-2.svm/x"):
        with pytest.raises(InputError, match=r"^(nothing|a|no)\b.*: no ") as caught:
            root.list([absent], PLAIN)
        assert "secret" not in str(caught.value)
    for paths in (["a/*.svm"] * 2, ["a/part-2.svm", "./a//part-2.svm"], ["a/part-?.svm", "."]):
        with pytest.raises(InputError, match=r"^a/part-2.svm is among the data twice; "):
            root.list(paths, PLAIN)


@pytest.mark.parametrize("count", [3, 70])
def test_a_file_that_changes_or_vanishes_is_named(place, count):
    for number in range(count):
        place.put(f"d/{number}.svm", "1 1:1\n")
    root = DataRoot(place.url)
    files = root.list(["d"], PLAIN)
    place.put("d/new.svm", "1 1:1\n")
    root.check(files)
    assert len(root.list(["d"], PLAIN)) == count + 1
    place.put("d/2.svm", "1 1:2\n")
    with pytest.raises(InputError, match=r"^d/2.svm changed"):
        root.check(files)
    place.remove("d/1.svm")
    with pytest.raises(InputError, match=r"^d/1.svm vanished"):
        load(root, [Part(0, tuple(files))])


@pytest.mark.parametrize(("victim", "content"), [("0", "1 1:22\n"), ("1", "half a fi")])
def test_a_change_during_a_load_is_seen(place, victim, content):
    place.put("d/0.svm", "1 1:1\n")
    place.put("d/1.svm", "1 1:1\n")
    root = DataRoot(place.url)
    part = Part(0, tuple(root.list(["d"], PLAIN)))
    with pytest.raises(InputError, match=f"^d/{victim}.svm changed"):
        root.load(part, PLAIN, 1, lambda size: size and place.put(f"d/{victim}.svm", content))


@pytest.mark.parametrize("kind", ["text", "shard"])
def test_ranges_of_libsvm_rows_pose_the_whole_problem(place, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("ps.io.formats.libsvm.chunks._MIN_STRETCH_BYTES", 300)
    X, y = make_rows(200, 12)
    X[:, 0], X[-1, 0] = 0, 5  # Only the last row shows that the indices start at 0.
    (own := tmp_path / "own").write_text(libsvm_text(X, y, base=0))
    if kind == "shard":
        save_shard(record(ps.read_data(own)), own)
    place.put("rows", own.read_bytes())
    root = DataRoot(place.url)
    for count in (1, 7) + (30,) * place.is_local:
        parts = load(root, ranges(root.list(["rows"], PLAIN), count))
        whole = combine([record(part).summary() for part in parts])
        assert (whole.n_samples, whole.n_features, whole.index_base) == (200, 12, 0)
        found = [
            np.column_stack(
                [
                    part.given_labels(),
                    np.pad(part.matrix().toarray(), [(0, 0), (shift, 12)])[:, :12],
                ]
            )
            for part in parts
            for shift in [column_shift(record(part).index_base, 0)]
        ]
        np.testing.assert_allclose(in_order(np.vstack(found)), in_order(np.c_[y, X]), rtol=1e-13)


@pytest.mark.parametrize("kind", ["csv", "commas", "parquet"])
def test_ranges_of_a_table_pose_the_whole_problem(place, tiny_batches, kind):
    table = make_table(150)
    if kind == "parquet":
        place.put("t/rows", table.to_parquet(row_group_size=40))
    else:
        marks = {"sep": ";", "decimal": ","} if kind == "commas" else {}
        place.put("t/rows", table.to_csv(index=False, **marks))
    place.put("t/0", "")
    root, whole = DataRoot(place.url), ps.read_data(f"{place.url}/t", **vars_of(TABLE))
    for count in (3, 7):
        parts = load(root, ranges(root.list(["t"], TABLE), count), TABLE)
        summary, expected = (
            combine([record(part).summary() for part in parts]),
            record(whole).summary(),
        )
        for name in ("n_samples", "n_nonzeros", "index_base", "table", "classes", "label_weights"):
            assert getattr(summary, name) == getattr(expected, name)
        filled = [record(part).aligned_to(summary.table) for part in parts if part.n_samples]
        X, y = (
            np.vstack([p.matrix().toarray() for p in filled]),
            np.concatenate([p.given_labels() for p in filled]),
        )
        np.testing.assert_allclose(X[X[:, 0].argsort()], features(table), rtol=1e-13)
        assert y[X[:, 0].argsort()].tolist() == table.label.tolist()


def vars_of(options):
    return {name: getattr(options, name) for name in ("drop", "one_hot", "hash", "hash_bits")}


def test_partition_columns_and_a_late_decimal_comma_reach_the_summary(place):
    place.put("t/a%3Db=1/city=Oslo/p.csv", "x;label\n1;0\n2;1\n")
    place.put("t/a%3Db=2/city=x%3Dy/p.csv", "x;label\n1,5;0\n")
    root, options = DataRoot(place.url), ReadOptions(one_hot=("city",))
    parts = load(root, divide(root.list(["t"], options), 1), options)
    table = combine([record(part).summary() for part in parts]).table
    assert table == record(ps.read_data(f"{place.url}/t", one_hot="city")).table
    assert (table.features, table.decimal) == (("x", "a=b", "city=Oslo", "city=x=y"), "comma")


def test_only_what_can_be_read_in_ranges_is_divisible(place, tmp_path):
    table, (X, y) = make_table(12_000), make_rows(2500, 30)
    text, csv = libsvm_text(X, y), table.to_csv(index=False)
    save_shard(record(ps.Dataset(X, y)), tmp_path / "shard")
    np.save(array := io.BytesIO(), X)
    cases = {
        "text": (text, 4096),
        "small": ("1 1:1\n", 1),
        "packed": (gzip.compress(text.encode()), 1),
        "wide": (csv.encode("utf-16"), 1),
        "csv": (csv, 4096),
        "groups": (table.to_parquet(row_group_size=500), 24),
        "one-group": (table.to_parquet(), 4),
        "array": (array.getvalue(), 1),
        "shard": ((tmp_path / "shard").read_bytes(), 4096 if place.is_local else 1),
    }
    root = DataRoot(place.url)
    for name, (content, expected) in cases.items():
        place.put(name, content)
        assert len(content) > 100_000 or name == "small"
        assert root.list([name], PLAIN)[0].most_ranges == expected, name
    assert root.list(["csv"], ReadOptions(encoding="cp1251"))[0].most_ranges == 1


def test_a_range_in_a_store_fetches_about_its_share(s3, monkeypatch):
    from ps.io.storage.ranges import RangedFile

    fetched, fetch = [], RangedFile.fetch

    def counting(self, start, stop):
        fetched.append(len(content := fetch(self, start, stop)))
        return content

    monkeypatch.setattr(RangedFile, "fetch", counting)
    table = make_table(100_000)
    for content, options in (
        (libsvm_text(*make_rows(500, 30)).encode() * 30, PLAIN),
        (table.to_csv(index=False).encode(), TABLE),
        (table.to_parquet(row_group_size=5000), TABLE),
    ):
        s3.store.pipe_file("bucket/rows", content)
        part = ranges((root := DataRoot("s3://bucket")).list(["rows"], options), 10)[6]
        fetched.clear()
        load(root, [part], options)
        assert len(content) / 15 < sum(fetched) < len(content) / 4


def test_each_version_of_a_shard_is_checked_once_for_all_its_ranges(tmp_path, monkeypatch):
    checks, root = [], DataRoot(str(tmp_path))
    monkeypatch.setattr("ps.io.formats.shard_file.is_well_formed", lambda *_: not checks.append(1))
    save_shard(record(ps.Dataset(*make_rows(50, 4))), path := tmp_path / "shard")
    load(root, ranges(root.list(["shard"], PLAIN), 5))
    assert len(checks) == 1
    content = bytearray(path.read_bytes())
    content[-4096] ^= 1
    path.write_bytes(content)
    for part in ranges(root.list(["shard"], PLAIN), 2):
        with pytest.raises(InputError, match=r"^shard is a damaged binary shard"):
            load(root, [part])


def test_a_load_tells_its_size_as_it_grows_and_can_be_stopped(tmp_path, monkeypatch, tiny_batches):
    monkeypatch.setattr("ps.io.formats.libsvm.chunks.CHUNK_BYTES", 2000)
    (tmp_path / "text").write_text(libsvm_text(*make_rows(300, 20)))
    make_table(600).to_csv(tmp_path / "table", index=False)
    root = DataRoot(str(tmp_path))

    def stop(size):
        if size:
            raise TimeoutError(size)

    for name, options in (("text", PLAIN), ("table", replace(TABLE, hash_bits=20))):
        sizes, part = [], Part(0, tuple(root.list([name], options)))
        data = root.load(part, options, 1, sizes.append)
        assert sizes[-1] == sum(array.nbytes for array in (*record(data).rows, record(data).labels))
        assert sizes[:-1] == sorted(sizes[:-1])
        # Few buckets are in use, so at the end each of a table's columns loses two bytes.
        narrowed = 2 * record(data).rows.n_entries * (name == "table")
        assert sizes[-2] == pytest.approx(sizes[-1] + narrowed, rel=0.01)
        with pytest.raises(TimeoutError) as caught:
            root.load(part, options, 1, stop)
        assert caught.value.args[0] < sizes[-1] / 10


def test_what_a_pool_cannot_read_is_refused_by_name(place, tmp_path):
    save_shard(record(ps.Dataset(*make_rows(9, 4))).only_features(0, 2), tmp_path / "own")
    place.put("shard", (tmp_path / "own").read_bytes())
    place.put("text", "# cocoa-ps feature part 0 of 2\n1 1:1\n")
    place.put("mixed/a", "1 1:1\n")
    place.put("mixed/b", "x,label\n1,1\n")
    root = DataRoot(place.url)
    for name in ("shard", "text"):
        with pytest.raises(InputError, match=f"^{name} is a part of a split by features"):
            load(root, [Part(0, tuple(root.list([name], PLAIN)))])
    with pytest.raises(InputError, match=r"^mixed/a, mixed/b: some are tables"):
        load(root, [Part(0, tuple(root.list(["mixed"], PLAIN)))])
    with pytest.raises(InputError, match=r"^--weight-file w\.txt"):
        root.list(["text"], ReadOptions(weight_file="w.txt"))


@pytest.mark.parametrize(
    "content",
    [
        "Dear all,\n" + "the plan is as follows, and it is long.\n" * 999,
        "word" * 50_000,
        ",".join(f"{n}name" * 5000 for n in range(40)) + "\n",
        f"{'name' * 9000},label\n{'cell' * 9000},1\n",
        f"x,label\n1,{'Yes' * 9000}\n2,{'yes' * 9000}\n3,\n",
        b"\x89COCOA\r\n" + b"x" * 5000,
        b"PAR1" + b"x" * 5000,
        b"\x1f\x8b" + b"x" * 5000,
    ],
    ids=range(8),
)
@pytest.mark.parametrize("options", [PLAIN, ReadOptions(missing="drop-row", label="label")])
def test_a_message_shows_little_of_a_file_and_nothing_of_the_root(tmp_path, content, options):
    (folder := tmp_path / "secret" / "d").mkdir(parents=True)
    (folder / "notes").write_bytes(content.encode() if isinstance(content, str) else content)
    root, messages = DataRoot(str(folder.parent)), []
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        try:
            load(root, divide(root.list(["d"], options), 1), options)
        except InputError as error:
            messages.append(str(error))
    messages += [str(doubt.message) for doubt in doubts]
    assert messages
    for message in messages:
        assert "d/notes" in message
        assert "secret" not in message
        assert len(message) <= 1000


def test_errors_and_warnings_from_a_store_name_files_from_the_root(s3):
    root, options = DataRoot("s3://bucket/secret/"), ReadOptions(missing="drop-row")
    for content in (b"1 1:1\nbad\n" * 9, b"PAR1xxxx", b"\x89COCOA\r\nxx", b"x,label\n1,1\na,1\n"):
        s3.store.pipe_file("bucket/secret/d/f", content)
        for part in (ranges(root.list(["d"], options), count) for count in (1, 2)):
            with pytest.raises(InputError, match=r"^d/f\b") as caught:
                load(root, part, options)
            assert "secret" not in str(caught.value)
    s3.store.pipe_file("bucket/secret/d/f", b"x,label\n1,1\n,1\n")
    (data,) = load(root, ranges(root.list(["d"], options), 1), options)
    assert [*messages_of(record(data).notes)] == [
        "left out 1 of 2 rows, which have an empty cell in 'x' (1)"
    ]
    with pytest.raises(InputError, match=r"^d: no such file or bucket"):
        DataRoot("s3://absent/secret").list(["d"], options)
