import gzip
import json
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.processes import STORED, Processes, cocoa, cocoa_json
from support.records import record

import ps
from ps.io.formats.libsvm import chunks
from ps.io.formats.shard_file import save_shard
from ps.io.split.parts import split_files
from ps.io.storage.finding import find_files


def split(path, parts, by_features=False, **options):
    folder = path.with_name(f"{path.name}-parts")
    return split_files(
        find_files(path), parts, folder, by_features=by_features, binary=True, **options
    )


def with_damaged_rows(content):
    """The header and the labels take a page each."""
    return content[:8200] + b"!" + content[8201:]


@pytest.fixture
def shard(small, tmp_path):
    (tmp_path / "rows").write_bytes(small[0].read_bytes())
    return split(tmp_path / "rows", 1)[0]


def test_a_stored_version_1_shard_opens():
    data = ps.read_data(STORED / "version-1.shard")
    assert data.y.tolist() == [1, -1, 1]
    assert record(data).qids.tolist() == [7, 7, 9]
    assert np.allclose(data.X.toarray(), [[0.1, 0, 2], [0, 0, 0], [0, -3.5, 0]], 1e-13, 0)


@pytest.mark.parametrize("width", [40, 70_000])
@pytest.mark.parametrize("by_features", [False, True])
def test_parts_hold_what_the_text_held(tmp_path, monkeypatch, width, by_features):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 1000)
    X = sp.random(101, width, 6 / width, format="csr", random_state=0)
    X.data = X.data.round(9)
    y = np.arange(101.0)
    lines = (" ".join(f"{j + 1}:{x}" for j, x in zip(r.indices, r.data, strict=True)) for r in X)
    (path := tmp_path / "rows").write_text("".join(f"{i} {row}\n" for i, row in enumerate(lines)))
    X = X[:, : X.indices.max() + 1]
    for k, part in enumerate(map(ps.read_data, split(path, 3, by_features))):
        expected = X.multiply((np.arange(X.shape[1]) + 1) % 3 == k) if by_features else X[k::3]
        assert abs(part.X - expected).max() < 1e-13
        assert np.array_equal(part.y, y if by_features else y[k::3])


def test_parts_share_the_index_base_even_if_empty(tmp_path):
    (path := tmp_path / "rows").write_text("1 2:5\n-1 0:3\n")
    first, second, empty = split(path, 3)
    assert ps.read_data(first).X.toarray().tolist() == [[0, 0, 5]]
    assert ps.read_data([first, empty]).X.toarray().tolist() == [[0, 0, 5]]
    assert ps.read_data([path, second]).X.toarray()[:, 0].tolist() == [0, 3, 3]
    with pytest.raises(ps.InputError, match="was split as zero-based"):
        ps.read_data(first, zero_based=False)


@pytest.mark.parametrize(
    "settings",
    [{}, {"intercept": True}, {"tol": 1e-9}, {"nodes": 3}, {"algorithm": "primal-cocoa"}],
)
def test_a_shard_trains_as_its_text_does(small, shard, monkeypatch, settings):
    monkeypatch.setattr("ps.data.rows.sparse._MIN_MAPPED_BYTES", 1)
    mapped, parsed = (ps.train(path, loss="logistic", **settings) for path in (shard, small[0]))
    assert mapped.converged
    assert np.array_equal(mapped.model.coef, parsed.model.coef)


@pytest.mark.slow
@pytest.mark.parametrize(("parts", "by"), [(1, "rows"), (2, "rows"), (2, "features")])
def test_workers_train_on_binary_parts(small, tmp_path, parts, by):
    path, X, y = small
    cocoa("split", path, f"--parts={parts}", f"--by={by}", "--binary", "-o", tmp_path / "parts")
    flags = ["--workers=2", "--loss=logistic", "--lambda=0.01", "-o", tmp_path / "model"]
    result = cocoa_json("train", tmp_path / "parts", *flags)
    best, model = reference.optimum("logistic", X, y, 0.01), ps.load_model(tmp_path / "model")
    reference.assert_certified(result, model, best, "logistic", X, y, 0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: content[:-1], "bytes in place of"),
        (lambda content: content[:10], "header cannot be read"),
        (lambda content: content[:40] + b"!" + content[41:], "wrong checksum"),
        (lambda content: content[:4100] + b"!" + content[4101:], "labels have the wrong checksum"),
        (with_damaged_rows, "arrays have the wrong checksums"),
        (lambda content: content[:8] + b"\x04" + content[9:], "format 4; upgrade cocoa-ps"),
        (gzip.compress, "must be a plain file"),
    ],
)
def test_a_damaged_shard_is_refused(shard, change, cause):
    shard.write_bytes(change(shard.read_bytes()))
    with pytest.raises(ps.InputError, match=cause):
        ps.train(shard)


def test_a_column_beyond_the_width_never_reaches_a_kernel(shard):
    content = shard.read_bytes()
    header = json.loads(content[20:4096].rstrip(b"\0"))
    header["summary"]["n_features"] -= 1
    text = json.dumps(header).encode()
    page = content[:12] + struct.pack("<II", len(text), zlib.crc32(text)) + text
    shard.write_bytes(page.ljust(4096, b"\0") + content[4096:])
    with pytest.raises(ps.InputError, match="a bad index"):
        ps.train(shard)


def test_a_worker_joins_without_reading_its_rows(shard, tmp_path):
    shard.write_bytes(with_damaged_rows(shard.read_bytes()))
    with Processes(tmp_path) as processes:
        server = processes.server(1)
        processes.worker(server.address, 0, shard).wait_for_log("joined")
        with ps.Client(server.address) as client, pytest.raises(ps.InputError, match="damaged"):
            client.submit().result()


@pytest.mark.parametrize("good_lines", [1, 2000])
def test_bad_text_leaves_no_shard(tmp_path, monkeypatch, good_lines):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 1000)
    (path := tmp_path / "rows").write_text("1 1:1\n" * good_lines + "-1 2:x\n")
    with pytest.raises(ps.InputError, match=f"line {good_lines + 1}"):
        split(path, 2)
    assert not list(tmp_path.glob("rows-parts/*"))


LIMITED = """
import resource, sys, psutil, ps
train = lambda path: ps.train(path, loss="logistic", intercept=True, tol=1e-2, threads=1)
train(sys.argv[1]), ps.read_data(sys.argv[1]).X
limit = psutil.Process().memory_info().data + 100_000_000
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
assert train(sys.argv[2]).converged
"""


@pytest.mark.slow
def test_a_shard_may_exceed_the_memory_allowed(shard, tmp_path):
    """400 MB of rows, and as much again for their copy with an intercept, in 100 MB."""
    random = np.random.default_rng(0)
    rows = ps.Dataset(random.normal(size=(500, 1000)) / 30, random.choice([-1, 1], 500))
    save_shard(record(rows).take(np.arange(40_000) % 500), path := tmp_path / "large")
    assert path.stat().st_size > 400e6
    subprocess.run([sys.executable, "-c", LIMITED, shard, path], check=True)
