"""Tables divided among workers: as binary shards, or by the workers themselves."""

import numpy as np
import pytest
from ps_worker.checkpointer import WorkerRecord, describe_record, parse_record
from ps_worker.split_files import describe_files
from support import reference, tables
from support.processes import STORED, cocoa_here, cocoa_json
from support.records import record

import ps
from ps.io.storage.checkpoints import CheckpointFile
from ps.io.storage.input_file import InputFile

TABLE = tables.make_table(300).assign(w=np.arange(300) % 3 + 0.5)
ARGUMENTS = [*tables.ARGUMENTS, "--weight-column=w"]


@pytest.fixture
def split(tmp_path):
    def split(*more):
        (folder := tmp_path / "tables").mkdir()
        TABLE[:200].to_csv(folder / "0.csv", index=False)
        TABLE[200:].to_parquet(folder / "1.parquet")
        flags = [*ARGUMENTS, *more, "--binary", "--parts=2", "-o", tmp_path / "parts"]
        return cocoa_here("split", folder, *flags).split()

    return split


@pytest.mark.usefixtures("tiny_batches")
def test_the_shards_hold_the_rows_weights_and_names(split):
    paths, X = split(), tables.features(TABLE)
    for part, data in enumerate(map(ps.read_data, paths)):
        assert record(data).rows.is_mapped
        tables.assert_holds(data, TABLE[part::2])
        assert record(data).weights.tolist() == TABLE.w[part::2].tolist()
    order = np.r_[0:300:2, 1:300:2]
    tables.assert_holds(joined := ps.read_data(paths), TABLE.iloc[order])
    assert record(joined).weights.tolist() == TABLE.w[order].tolist()
    model = ps.train(paths[0]).model
    assert model.decision_function(TABLE) == pytest.approx(X @ model.coef + model.intercept)
    with pytest.raises(ps.InputError, match="got their roles from `cocoa split`; leave out --drop"):
        ps.train(paths, drop="x")


@pytest.mark.slow
@pytest.mark.parametrize(("by", "workers"), [("rows", 2), ("rows", 3), ("features", 2)])
def test_workers_train_a_model_that_reads_raw_tables(split, tmp_path, by, workers):
    job = ["--loss=logistic", f"--workers={workers}", "--tol=1e-7", "-o", tmp_path / "model"]
    result = cocoa_json("train", *split(f"--by={by}"), *job)
    X = tables.features(TABLE)
    plain = ps.train(ps.Dataset(X, TABLE.label, TABLE.w), loss="logistic", intercept=True, tol=1e-9)
    assert result["primal"] == pytest.approx(plain.primal, rel=1e-6)
    scores = ps.load_model(tmp_path / "model").decision_function(TABLE)
    assert scores == pytest.approx(plain.model.decision_function(X), abs=0.02)


def test_a_stored_version_2_shard_opens():
    data = ps.read_data(STORED / "version-2.shard")
    assert (data.y.tolist(), record(data).weights.tolist()) == (["yes", "no"], [1, 2.5])
    assert data.feature_names[:3] == ("x", "city=Lima", "city=Oslo")
    users = tables.hashed(TABLE[:2].assign(user=["ann", "bo"])[["user"]], 3).toarray()
    assert np.allclose(data.X.toarray(), np.c_[[[0.1, 0, 1], [-2, 1, 0]], users], 1e-13, 0)


@pytest.mark.parametrize(("page", "cause"), [(-1, "names have the wrong"), (-2, "weights have")])
def test_damaged_names_or_weights_are_refused(tmp_path, page, cause):
    content = bytearray((STORED / "version-2.shard").read_bytes())
    content[4096 * page + 3] ^= 1
    (path := tmp_path / "shard").write_bytes(content)
    with pytest.raises(ps.InputError, match=cause):
        ps.train(path)


def test_roles_need_binary_and_a_bad_table_leaves_no_part(tmp_path):
    TABLE.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--parts=2", "-o", tmp_path / "parts"]
    with pytest.raises(ps.InputError, match="give --hash to what reads them, or --binary"):
        cocoa_here("split", path, "--hash=user", *flags)
    with pytest.raises(ps.InputError, match="columns hold text"):
        cocoa_here("split", path, "--binary", *flags)
    assert not list(tmp_path.glob("parts/*"))


@pytest.fixture
def large(tmp_path):
    """A table too large for workers to read whole: its file, X and y."""
    X, y = reference.make_rows(1500, 5)
    lines = (",".join(map(str, [label, *row, "n" * 3000])) for row, label in zip(X, y, strict=True))
    (path := tmp_path / "large.csv").write_text("\n".join(["y,a,b,c,d,e,note", *lines]))
    return path, X, y


@pytest.mark.slow
def test_workers_that_take_stretches_reach_the_optimum(large):
    path, X, y = large
    result = ps.train(path, drop="note", loss="logistic", workers=3)
    best = reference.optimum("logistic", X, y, 1 / len(y), intercept=True)
    assert result.n_samples == len(y)
    assert result.dual * (1 - 1e-9) <= best <= result.primal * (1 + 1e-8) <= best * 1.001


@pytest.mark.slow
def test_workers_of_a_job_begun_on_every_kth_row_go_on_but_only_with_that_table(
    large, processes, tmp_path
):
    path, X, y = large
    header, *lines = path.read_text().splitlines()
    alphas = CheckpointFile(STORED / "state-1/worker-0", "alpha").load(parse_record).alphas
    for rank in range(2):  # As the first release divided it.
        (own := tmp_path / "own.csv").write_text("\n".join([header, *lines[rank::2]]))
        stored = WorkerRecord(record(ps.read_data(own, drop="note")).fingerprint(), False, alphas)
        (folder := tmp_path / f"worker-{rank}").mkdir()
        CheckpointFile(folder, "alpha").save(*describe_record(stored))
    server, flags = processes.server(2), ["--drop=note", "--split=2", f"--state-dir={tmp_path}"]
    (other := tmp_path / "other.csv").write_text("\n".join([header, *lines[1:]]))
    assert (refused := processes.worker(server.address, 0, other, *flags)).wait() == 2
    assert "--allow-new-data" in refused.err.read_text()
    for rank in range(2):
        processes.worker(server.address, rank, path, *flags).wait_for_log("divided this table")
    with ps.Client(server.address) as client:
        result = client.submit(loss="logistic").result()
    best = reference.optimum("logistic", X, y, 1 / len(y), intercept=True)
    assert result.n_samples == len(y)
    assert result.dual * (1 - 1e-9) <= best <= result.primal * (1 + 1e-8) <= best * 1.001


def test_ranks_cannot_split_a_table_in_a_store_beside_one_from_a_pipe():
    digests = [describe_files([InputFile(at)])["files_digest"] for at in ("-", "s3://b/rows.csv")]
    assert digests[0] != digests[1]
