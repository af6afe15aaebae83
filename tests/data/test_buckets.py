"""Only the buckets in use are held, yet every number that a user sees is among all 2^N."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.utils import murmurhash3_32
from support import reference, tables
from support.processes import cocoa_here
from support.records import changed, record

import ps
from ps.cluster.wire.models import model_from_proto, serialised_model
from ps.cluster.wire.records import summary_from_proto, to_proto
from ps.data.agreement import check_all_have_features
from ps.data.buckets import ABSENT, BucketFinder, Buckets
from ps.data.summary import combine
from ps.model.liblinear import write_liblinear_model
from ps.v1 import common_pb2, jobs_pb2

TABLE, LATER = tables.make_table(200), tables.make_table(60, seed=1)
Y, NAMED = np.where(TABLE.label == "yes", 1, -1), 6
WIDE = tables.FLAGS | {"hash_bits": 31}


def matrix(table, bits):
    """FeatureHasher stops short of 2^31 features."""
    keys = [
        f"{name}={cell}"
        for row in table.itertuples()
        for name in ("user", "ad")
        for cell in [getattr(row, name)]
    ]
    buckets = [abs(murmurhash3_32(key)) % 2**bits for key in keys]
    named = sp.coo_array(tables.features(table)[:, :NAMED])
    rows = np.append(named.row, np.arange(len(keys)) // 2).astype(np.int64)
    places = rows, np.append(named.col, np.add(buckets, NAMED))
    return sp.csr_array(
        (np.append(named.data, np.ones(len(keys))), places), (len(table), NAMED + 2**bits)
    )


def narrowed(X, features):
    """Those columns, in memory that does not follow the width."""
    at = features.searchsorted(X.indices).clip(max=len(features) - 1)
    values = X.data * (features[at] == X.indices)
    return sp.csr_array((values, at, X.indptr), (X.shape[0], len(features))).toarray()


def entries(X):
    return X.shape, X.indptr.tolist(), X.indices.tolist(), X.data.round(9).tolist()


def with_all_buckets(data):
    """As an earlier release held them."""
    return record(data).aligned_to(record(data).table.full)


@pytest.mark.parametrize("bits", [1, 5, 12, 20, 27, 31])
@pytest.mark.parametrize("count", [0, 3, 6000])
def test_buckets_are_gathered_united_and_found_as_in_a_plain_set(bits, count):
    random, finder = np.random.default_rng(bits), BucketFinder(bits, first=9)
    # Half of them lie close together, as no hashes would.
    given = random.integers(2**bits, size=count) >> random.choice([0, bits // 2], count)
    given[:2] = [0, 2**bits - 1][:count]
    for run in np.array_split(given, 7):
        finder.add(np.append(run + 9, [0, 8]))
    found, expected = finder.finish(), sorted(set(given.tolist()))
    assert (found.numbers.tolist(), len(found)) == (expected, len(expected))
    assert len(found.packed) == min(4 * len(expected), max(2**bits // 8, 1))
    assert Buckets.checked(found.packed, bits) == found
    parts = [Buckets.of(np.unique(run), bits) for run in np.split(given, [1, 5, count // 2])]
    assert Buckets.united(parts) == found
    places = {bucket: place for place, bucket in enumerate(expected)}
    wanted = np.append(given, random.integers(2**bits + 9, size=5000))
    for asked in wanted, wanted[::20]:
        found.renumber(columns := asked.astype(np.uint32), 0)
        assert columns.tolist() == [places.get(it, ABSENT) for it in asked.tolist()]


@pytest.mark.parametrize("bits", [10, 31])
def test_the_model_is_the_optimum_and_holds_only_the_buckets_in_use(bits, tmp_path):
    data, X = ps.read_data(TABLE, **tables.FLAGS | {"hash_bits": bits}), matrix(TABLE, bits)
    assert entries(data.X) == entries(X)
    result = ps.train(data, loss="logistic", tol=1e-8)
    assert data.n_features == result.n_features == NAMED + 2**bits
    result.model.save(path := tmp_path / "model")
    assert path.stat().st_size < 20_000
    features, coef = (model := ps.load_model(path)).in_use()
    assert features.tolist() == np.unique(X.indices).tolist()
    with pytest.raises(ps.InputError, match="has no 'scale'"):
        model.in_use("scale")
    used = narrowed(X, features)
    found = reference.primal("logistic", used, Y, 1 / len(Y), coef, b=model.intercept)
    assert found == pytest.approx(
        reference.optimum("logistic", used, Y, 1 / len(Y), intercept=True)
    )

    later = matrix(LATER, bits)
    assert set(later.indices) - set(features)
    expected = narrowed(later, features) @ coef + model.intercept
    read = pickle.loads(pickle.dumps(ps.read_data(LATER, like=model)))
    for rows in LATER, later, read:
        assert pickle.loads(pickle.dumps(model)).decision_function(rows) == pytest.approx(expected)
    facts, top = json.loads(cocoa_here("inspect", path, "--json")), np.abs(coef[NAMED:]).argmax()
    assert (facts["n_features"], facts["buckets_in_use"]) == (X.shape[1], len(features) - NAMED)
    shown = {it["feature"]: it["weight"] for it in facts["largest_weights"]}
    assert shown[f"hash[{features[NAMED + top] - NAMED}]"] == coef[NAMED + top]


def test_two_values_in_one_bucket_have_the_length_2_whether_or_not_it_was_seen():
    X = tables.hashed(TABLE[["user", "ad", "city"]], 4).toarray()
    flags = {"drop": "note,row,x", "hash": "user,ad,city", "hash_bits": 4, "normalize": True}
    model = ps.train(TABLE[X[:, (X == 2).any(axis=0).argmax()] == 0], **flags).model
    expected = X / np.linalg.norm(X, axis=1)[:, None] @ model.coef + model.intercept
    assert model.decision_function(TABLE) == pytest.approx(expected)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_coef_and_scale_are_laid_out_for_all_buckets_and_unseen_ones_have_length(loss, tmp_path):
    flags = tables.FLAGS | {"hash_bits": 9}
    model = ps.train(TABLE, loss=loss, scale=True, normalize=True, **flags).model
    X, later = matrix(TABLE, 9).toarray(), matrix(LATER, 9).toarray()
    largest = np.abs(X).max(axis=0)
    assert later[:, largest == 0].any()
    assert model.scale == pytest.approx(np.where(largest, largest, 1))
    assert len(model.feature_names) == model.coef.shape[-1] == NAMED + 2**9
    scaled = later / model.scale
    expected = scaled / np.linalg.norm(scaled, axis=1)[:, None] @ model.coef.T + model.intercept
    for rows in LATER, later, ps.read_data(LATER, like=model):
        assert model.decision_function(rows) == pytest.approx(expected)
    model.save(tmp_path / "model")
    with np.load(tmp_path / "model") as stored:
        assert stored["coef"].tolist() == model.coef.tolist()


def test_what_needs_every_bucket_is_refused_if_it_does_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("ps.base.container.memory_limit", lambda: 10**10)
    model = ps.train(TABLE.assign(label=Y), loss="logistic", scale=True, **WIDE).model
    with pytest.raises(ps.InputError, match=r"coef would take .* is 10.0 GB; .*in_use"):
        _ = model.coef
    for name in "scale", "precision", "feature_names":
        with pytest.raises(ps.InputError, match=f"2,147,483,654 entries.*in_use.'{name}'"):
            getattr(model, name)
    numbers, names = model.in_use("feature_names")
    assert names[NAMED:].tolist() == [f"hash[{it - NAMED}]" for it in numbers[NAMED:]]
    model.save(path := tmp_path / "model")
    with np.load(path) as stored:
        assert "coef" not in stored
        assert stored["coef_in_use"].tolist() == model.in_use()[1].tolist()
        assert (stored["buckets"] + NAMED).tolist() == model.in_use()[0][NAMED:].tolist()
    with pytest.raises(ps.InputError, match="LIBLINEAR needs a weight for each of 2,147,483,654"):
        write_liblinear_model(record(model), tmp_path / "text")


def test_liblinear_and_other_models_without_names_count_every_bucket(tmp_path):
    data = ps.read_data(TABLE.assign(label=Y), **tables.FLAGS | {"hash_bits": 10})
    model = ps.train(data).model
    write_liblinear_model(record(model), tmp_path / "text")
    assert (plain := ps.load_model(tmp_path / "text")).coef.tolist() == model.coef.tolist()
    assert plain.decision_function(data) == pytest.approx(model.decision_function(data))


def test_rows_may_use_no_bucket_at_all():
    flags = {"drop": "note,row,x,city,ad", "hash": "user", "missing": "zero", "hash_bits": 31}
    empty = ps.read_data(TABLE.assign(user=""), **flags)
    result = ps.train(empty, loss="logistic", tol=1e-9)
    assert result.model.predict_proba(LATER)[:, 1] == pytest.approx(np.mean(Y > 0), abs=1e-4)
    shards = [record(data).summary() for data in (empty, ps.read_data(TABLE, **flags))]
    check_all_have_features(dict(enumerate(shards)))
    assert combine(shards).n_features == TABLE.user.nunique()


def test_binary_shards_hold_the_buckets_in_use(tmp_path):
    TABLE.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = *tables.ARGUMENTS, "--hash-bits=31", "--binary"
    cocoa_here("split", path, "--parts=2", "-o", tmp_path / "parts", *flags)
    first, second = shards = sorted((tmp_path / "parts").iterdir())
    assert entries(ps.read_data(second).X) == entries(matrix(TABLE, 31)[1::2])
    order = np.r_[0:200:2, 1:200:2]
    assert entries(ps.read_data(shards).X) == entries(matrix(TABLE, 31)[order])
    whole = record(ps.read_data(path, **WIDE))
    assert record(ps.read_data(first)).fingerprint() == whole.every(0, 2).fingerprint()
    content = bytearray(first.read_bytes())
    content[content.index(whole.table.buckets.packed)] ^= 1
    first.write_bytes(content)
    with pytest.raises(ps.InputError, match="wrong checksum"):
        ps.read_data(first)


def test_rows_and_models_with_all_buckets_mix_with_those_without():
    flags = tables.FLAGS | {"hash_bits": 12}
    data, later = ps.read_data(TABLE, **flags), record(ps.read_data(LATER, **flags))
    old, new = with_all_buckets(data), record(data)
    assert new.n_features < old.n_features == NAMED + 2**12
    assert old.fingerprint() == new.fingerprint()
    assert entries(old.only_features(1, 3).matrix()) == entries(new.only_features(1, 3).matrix())
    assert combine([old.summary(), later.summary()]).n_features == old.n_features
    both = combine([new.summary(), later.summary()]).table.feature_numbers()
    assert both.tolist() == sorted({*matrix(TABLE, 12).indices, *matrix(LATER, 12).indices})
    for earlier, rows in (old, new), (new, old):
        first = ps.train(earlier, loss="logistic", tol=1e-9)
        assert first.model.decision_function(rows) == pytest.approx(
            data.X @ first.model.coef + first.model.intercept
        )
        again = ps.train(rows, warm_start=first.model, algorithm="owlqn", max_rounds=1)
        assert again.primal == pytest.approx(first.primal)


@pytest.mark.parametrize(
    "packed",
    [b"\1\0\0", *(np.array(it, "<u4").tobytes() for it in ([5, 4], [4, 4], [4, 2**31]))],
)
def test_impossible_buckets_from_a_peer_are_refused(packed):
    summary = record(ps.read_data(TABLE, **WIDE)).summary()
    sent = to_proto(summary, common_pb2.DataSummary)
    assert summary_from_proto(sent) == summary
    sent.table.buckets = packed
    with pytest.raises(ps.InputError, match="buckets"):
        summary_from_proto(sent)


def test_a_model_whose_buckets_do_not_go_with_its_weights_is_refused(tmp_path):
    model = ps.train(TABLE, **WIDE).model
    sent = jobs_pb2.Model.FromString(
        b"".join(run.tobytes() for run in serialised_model(record(model)))
    )
    table = record(model).table
    assert model_from_proto(sent).table == table
    numbers = table.buckets.numbers
    for wrong, cause in (numbers[1:], "each feature"), (numbers[::-1], "must ascend"):
        damaged = changed(model, table=replace(table, buckets=Buckets(31, wrong.tobytes())))
        damaged.save(tmp_path / "model")
        with pytest.raises(ps.InputError, match=f"is damaged: .*{cause}"):
            ps.load_model(tmp_path / "model")
