import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
from contextlib import nullcontext
from importlib import import_module

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file
from support import reference
from support.records import record

import ps
from ps.io.dataset import dataset_of
from ps.io.formats.libsvm import chunks
from ps.io.formats.reader import Share
from ps.io.formats.sources import Source
from ps.io.options import ReadOptions
from ps.io.reading import read_share
from ps.io.storage.finding import find_files

zstd = import_module("backports.zstd" if sys.version_info < (3, 14) else "compression.zstd")

CLEAN = "1 1:0.5 3:-2\n-1\n-1 2:0.03 3:5\n"
DENSE, LABELS = [[0.5, 0, -2], [0, 0, 0], [0, 0.03, 5]], [1, -1, -1]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.svm"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def tiny_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 37)
    monkeypatch.setattr(chunks, "_MIN_STRETCH_BYTES", 50)


TWINS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "joined files with boms": CLEAN.replace("\n-", "\n\ufeff-"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "tabs and padding": "  " + CLEAN.replace(" ", "\t ").replace("\n", " \t\n"),
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n \n"),
    "no final newline": CLEAN.rstrip(),
    "comments": b"# caf\xe9 1:1\n" + CLEAN.replace("\n", "# 9:9\n").encode(),
    "qid": "1 qid:18446744073709551615 1:0.5 3:-2\n-1 qid:0\n-1 qid:-4 2:0.03 3:5\n",
    "spellings": "+1 1:.5 2:0 3:-2.\n-1.0\n-1e0 2:3E-02 03:+5.00000000000000000000000\n",
    "unsorted": "1 3:-2 1:0.5\n-1\n-1 3:5 2:0.03\n",
    "zero-based": "1 0:0.5 2:-2\n-1\n-1 1:0.03 2:5\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": zstd.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("twin", TWINS)
def test_a_file_reads_like_its_clean_twin(saved, twin):
    data = ps.read_data(saved(TWINS[twin]))
    np.testing.assert_allclose(data.X.toarray(), DENSE, rtol=1e-14)
    assert data.y.tolist() == LABELS


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 2:3", "index 2 is repeated"),
        ("1 5:1 2:1 5:3", "index 5 is repeated"),
        ("1 2:nan", "'2:nan' is not a finite number"),
        ("-inf 2:1", "'-inf' is not a finite number"),
        ("1 2:1e39", "'2:1e39' overflows"),
        ("1 2:1e99999999999999999999", "overflows"),
        ("1 -2:1", "index -2 is negative"),
        ("1 2:", "the pair '2:' is cut off"),
        ("1 2", "the pair '2' is cut off"),
        ("1 2:1e", "the value in '2:1e' is not a number"),
        ("1 2:.", "the value in '2:.' is not a number"),
        ("1 2:1,5", "the value in '2:1,5' is not a number"),
        ("1 2.5:1", "whole-number index"),
        ("1,2 2:1", "multi-label"),
        ("yes 2:1", "the label 'yes' is not a number"),
        ("2:1 3:1", "has no label"),
        ("1 qid:18446744073709551616", "64-bit"),
        ("1 100000001:1", "above the limit of 100,000,000"),
        ("1 99999999999999999999999:1", "above the limit"),
        ("1 2:1\x00", "is not a number"),
    ],
)
def test_a_bad_line_is_refused_by_file_line_and_cause(saved, line, cause):
    path = saved(f"# header\n\n1 1:1\n{line}\n1 1:1\n")
    with pytest.raises(
        ps.InputError, match=f"{re.escape(str(path))}, line 4: .*{re.escape(cause)}"
    ):
        ps.read_data(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("# nothing\n\n", "no rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "ended before"),
        (b"BZh9 not really", "Invalid data"),
        (b"\x28\xb5\x2f\xfd not really", "data.svm: "),
    ],
)
def test_an_empty_or_damaged_file_is_refused(saved, content, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.read_data(saved(content))


def test_a_line_over_the_limit_is_refused_without_reading_it_all(monkeypatch, tiny_chunks):
    monkeypatch.setattr(chunks, "MAX_LINE_BYTES", 100)
    text = io.BytesIO(b"1 1:1\n1 " + b"1:1 " * 10_000)
    with pytest.raises(ps.InputError, match="line 2: the line is longer than the limit"):
        list(chunks.read_chunks(Source("long", b"1", lambda: nullcontext(text)), Share()))
    assert text.tell() < 200


@given(st.lists(st.floats(-1e38, 1e38).filter(lambda x: x == 0 or abs(x) > 1e-20), min_size=1))
def test_numbers_keep_fourteen_digits(saved, numbers):
    text = "".join(f"{x!r} 1:{x!r} 2:{x:.17e} 3:{x:.40f}\n" for x in numbers)
    data = ps.read_data(saved(text))
    np.testing.assert_allclose(data.y, numbers, rtol=1e-15)
    np.testing.assert_allclose(data.X.toarray(), np.c_[numbers, numbers, numbers], rtol=1e-14)


@given(st.binary(max_size=60) | st.text("0123456789:.e+- \n\r#qid", max_size=60))
def test_any_bytes_are_read_or_refused(saved, content):
    try:
        data = ps.read_data(saved(content))
    except ps.InputError:
        return
    assert np.isfinite(data.X.data).all()
    assert data.X.has_canonical_format


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@given(
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    parts=st.integers(1, 5),
    n=st.integers(2, 40),
    bad_row=st.integers(0, 39),
)
def test_shares_hold_every_row_once_and_number_lines_from_the_top(
    saved, tiny_chunks, compress, newline, parts, n, bad_row
):
    X, _ = reference.make_rows(n, 6, seed=n)
    lines = reference.libsvm_text(X, np.arange(n)).splitlines()

    def read_all_shares():
        path = saved(compress(newline.join(lines).encode()))
        return [
            read_share(find_files(path), Share(i, parts), ReadOptions(), 2) for i in range(parts)
        ]

    shares = list(map(dataset_of, read_all_shares()))
    assert sorted(np.concatenate([share.y for share in shares])) == list(range(n))
    for share in shares:
        expected = X[share.y.astype(int), : share.n_features]
        np.testing.assert_allclose(share.X.toarray(), expected, rtol=1e-14)

    lines[bad_row % n] += " oops"
    with pytest.raises(ps.InputError, match=f"line {bad_row % n + 1}: 'oops'"):
        read_all_shares()


def test_a_share_reads_little_more_than_its_own_bytes_and_samples_the_whole_file():
    class CountingFile(io.BytesIO):
        count = 0

        def read(self, size):
            self.count += len(block := super().read(size))
            return block

    file = CountingFile(b"-1 1:0.123456\n" * 1_000_000 + b"+1 1:0.123456\n" * 1_000_000)
    text = b"".join(
        c.text
        for c in chunks.read_chunks(
            Source("f", b"", lambda: nullcontext(file), len(file.getvalue())), Share(1, 4)
        )
    )
    assert file.count < 0.3 * len(file.getvalue())
    assert text.count(b"+1") == pytest.approx(250_000, rel=0.02)
    assert text.count(b"-1") == pytest.approx(250_000, rel=0.02)


def test_files_that_divide_evenly_go_to_workers_whole(saved):
    files = [str(saved(f"{i} 1:1\n{i} 1:1\n", f"part-{i}")) for i in range(4)]
    assert read_share(find_files(files), Share(1, 2), ReadOptions(), 1).labels.tolist() == [
        2,
        2,
        3,
        3,
    ]


def test_storage_is_as_narrow_as_the_data_allow(saved, tiny_chunks):
    narrow = record(ps.read_data(saved("1 1:0.5 65535:2\n"))).rows
    assert (narrow.columns.dtype, narrow.values.dtype, len(narrow.residuals)) == ("u2", "f4", 0)
    widening = ps.read_data(saved("1 1:0.5\n" * 20 + "1 70000:0.1\n" + "1 1:0.5\n" * 20))
    assert (record(widening).rows.columns.dtype, record(widening).rows.offsets.dtype) == (
        "u4",
        "i8",
    )
    np.testing.assert_allclose(widening.X.data, [0.5] * 20 + [0.1] + [0.5] * 20, rtol=1e-14)
    assert widening.X.indices.tolist() == [0] * 20 + [69_999] + [0] * 20


def test_a_folder_or_pattern_is_its_parts_in_order(saved, tmp_path):
    for name, text in {"p-10": "10 2:1", "p-2": "2 0:1", "_SUCCESS": "x", ".p.crc": "x"}.items():
        saved(text, name)
    for path in (tmp_path, tmp_path / "p-*", [tmp_path / "p-2", str(tmp_path / "p-10")]):
        data = ps.read_data(path)
        assert (data.y.tolist(), data.X.toarray().tolist()) == ([2, 10], [[1, 0, 0], [0, 0, 1]])
    with pytest.raises(ps.InputError, match="q-1: no such file"):
        ps.read_data(tmp_path / "q-1")


def test_the_index_base_can_be_declared(saved):
    assert ps.read_data(saved("1 1:7\n"), zero_based=True).X.toarray().tolist() == [[0, 7]]
    with pytest.raises(ps.InputError, match="line 2: index 0 in data declared one-based"):
        ps.read_data(saved("1 1:7\n1 0:7\n"), zero_based=False)


@pytest.mark.parametrize(
    "file", ["a9a", "w8a", "mushrooms.crlf", "cpusmall", "abalone.bz2", "cocoa_small_train.dat"]
)
def test_public_files_read_as_scikit_learn_reads_them(public_data, file):
    data, (X, y) = ps.read_data(public_data / file), load_svmlight_file(public_data / file)
    assert data.y.tolist() == y.tolist()
    assert data.X.indptr.tolist() == X.indptr.tolist()
    assert data.X.indices.tolist() == X.indices.tolist()
    np.testing.assert_allclose(data.X.data, X.data, rtol=1e-14)
