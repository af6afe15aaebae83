"""`cocoa inspect --names-from`, against counting every key in plain Python."""

import json
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from sklearn.utils import murmurhash3_32
from support.plain_encoding import keys
from support.raw_rows import random_model
from support.records import record

import ps
from ps.cli.commands.inspecting import inspect

FLAGS = {"hash": ["tags"], "tokens": ["title"], "ngrams": 2, "cross": [("site", "tags")]}


def rows_of(count, seed=0):
    random = np.random.default_rng(seed)

    def some(kind):
        return [f"{kind}{number}" for number in random.geometric(0.3, random.integers(4))]

    return [
        {"site": at % 3, "tags": some("t"), "title": " ".join(some("w")), "x": 1.0, "label": at % 2}
        for at in range(count)
    ]


def keys_by_bucket(rows, bits):
    found = defaultdict(Counter)
    for row in rows:
        for key in keys(row, **FLAGS):
            found[f"hash[{abs(murmurhash3_32(key)) % 2**bits}]"][key] += 1
    return found


def run(*args):
    return CliRunner().invoke(inspect, list(map(str, args)), catch_exceptions=False).stdout


def saved(folder, rows, **flags):
    pq.write_table(pa.Table.from_pylist(rows), data := folder / "rows.parquet")
    (model := random_model(data, **flags)).save(folder / "model")
    return model, [folder / "model", "--names-from", data]


@pytest.mark.parametrize(("bits", "classes"), [(3, 2), (7, 3), (31, 0)])
def test_the_keys_and_their_counts(tmp_path, monkeypatch, bits, classes):
    monkeypatch.setattr("ps.io.encoding.features._PIECE_KEYS", 200)
    model, args = saved(tmp_path, rows := rows_of(300), **FLAGS, hash_bits=bits, classes=classes)
    pq.write_table(pa.Table.from_pylist(more := rows_of(50, seed=1)).drop("label"), tmp_path / "b")
    args[2:] = [args[2], "--names-from", tmp_path / "b"]
    facts, expected = json.loads(run(*args, "--json")), keys_by_bucket(rows + more, bits)
    named, weights = facts["largest_hashed_weights"], np.abs(record(model).coef[..., 1:])
    assert [abs(entry["weight"]) for entry in named] == sorted(weights.flat, reverse=True)[:10]
    for entry in named:
        own = expected[entry["feature"]]
        assert (entry["count"], entry["n_keys"]) == (own.total(), len(own))
        assert [it["count"] for it in entry["keys"]] == [count for _, count in own.most_common(5)]
        assert all(own[it["key"]] == it["count"] for it in entry["keys"])
    shared = {entry["feature"] for entry in named if len(expected[entry["feature"]]) > 1}
    assert facts["collisions"] == len(shared)
    assert bool(shared) == (bits < 31)


def test_a_crowded_bucket_still_shows_its_commonest_key(tmp_path, monkeypatch):
    monkeypatch.setattr("ps.io.encoding.features._PIECE_KEYS", 50)
    monkeypatch.setattr("ps.io.naming.MOST_COUNTED", 20)
    rows = [
        {"id": "late" if at > 300 and at % 2 else f"{at}", "label": at % 2} for at in range(500)
    ]
    _, args = saved(tmp_path, rows, hash=["id"], hash_bits=1)
    lines = run(*args).splitlines()
    assert [line.split()[2:] for line in lines if "late" in line] == [["100", "id=late"]]
    assert sum(line.endswith("(at least 15 more)") for line in lines) == 2


def test_what_people_see(tmp_path):
    rows = [
        {"site": site, "label": at % 2} for at, site in enumerate(["\x1b[2Ja\nb", "x" * 999, "z"])
    ]
    _, args = saved(tmp_path, rows, hash=["site"])
    pq.write_table(pa.Table.from_pylist(rows[:2]), args[2])
    assert "--names-from DATA" in run(args[0])
    shown = run(*args)
    assert "0 of the 3 hashed features below have several keys" in shown
    keys = {line.split(maxsplit=2)[2] for line in shown.splitlines() if line.startswith("hash[")}
    long = "site=" + "x" * 112 + "..."
    assert keys == {"1      site=\\x1b[2Ja\\nb", f"1      {long}", "0      (none in these data)"}


def test_what_cannot_be_named_is_refused(tmp_path):
    _, (model, flag, data) = saved(tmp_path, rows_of(20), **FLAGS)
    random_model(data, drop=["tags", "title"]).save(tmp_path / "plain")
    pq.write_table(pq.read_table(data).drop("title"), tmp_path / "narrow")
    (tmp_path / "text.svm").write_text("1 1:1\n")
    for args, cause in [
        ([tmp_path / "plain", flag, data], "this model hashes nothing"),
        ([model, flag, tmp_path / "narrow"], "has no column 'title'"),
        ([model, flag, tmp_path / "text.svm"], "table"),
        ([model, flag, data, tmp_path / "narrow"], "goes with one MODEL"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            run(*args)
