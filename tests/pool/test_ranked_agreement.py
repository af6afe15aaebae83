"""Ranked workers that were each started by hand train together only if they pose one problem."""

import numpy as np
import pandas as pd
import pytest
from support.processes import FOR_EVER, cocoa
from support.records import record

import ps
from ps.data.agreement import check_all_have_features, check_same_coding, check_same_flags

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(60, 3)).round(2), columns=["a", "b", "c"]).assign(
    kind=[1, 2, 3] * 20, w=1.5, y=[0, 1] * 30
)


def summaries(*reads):
    return {rank: record(read).summary() for rank, read in enumerate(reads)}


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"label": "a"}, "--label y, and rank 1 with --label a"),
        ({"missing": "zero"}, "no --missing, and rank 1 with --missing zero"),
        ({"drop": "b"}, "no --drop, and rank 1 with --drop b"),
        ({"one_hot": "kind"}, "--one-hot kind"),
        ({"hash": "kind"}, "--hash kind"),
        ({"weight_column": "w"}, "--weight-column w"),
        ({"offset_column": "w"}, "--offset-column w"),
        ({"na_values": "-1"}, "--na-values -1"),
    ],
)
def test_each_flag_that_changes_the_problem_must_agree(tmp_path, flags, named):
    TABLE.to_csv(path := tmp_path / "rows.csv", index=False)
    with pytest.raises(ps.InputError, match=f"rank 0 .*{named}"):
        check_same_flags(summaries(ps.read_data(path), ps.read_data(path, **flags)))


@pytest.mark.parametrize("theirs", [(1, 2), (-1, 1), ("no", "yes")])
def test_a_binary_label_must_be_coded_alike(theirs):
    other = TABLE.assign(y=list(theirs) * 30)
    with pytest.raises(ps.InputError, match="rank 0 has the labels 0/1, and rank 1 has"):
        check_same_coding(summaries(ps.read_data(TABLE), ps.read_data(other)))


def test_weights_and_features_must_be_at_every_site(tmp_path):
    (tmp_path / "rows").write_text("1 1:1\n-1 2:1\n")
    (tmp_path / "bare").write_text("1\n1\n")
    plain = ps.read_data(tmp_path / "rows")
    with pytest.raises(
        ps.InputError, match=r"rank 1 read its data with weights.* rank 0 with none"
    ):
        check_same_flags(
            summaries(plain, ps.read_data(tmp_path / "rows", weight_file=tmp_path / "bare"))
        )
    with pytest.raises(ps.InputError, match="rank 1 has no features"):
        check_all_have_features(summaries(plain, ps.read_data(tmp_path / "bare")))


def start_sites(processes, folder, *sites):
    server = processes.server(len(sites), "--allow-identical-shards")
    for rank, (table, *flags) in enumerate(sites):
        table.to_csv(path := folder / f"site-{rank}.csv", index=False, sep=",;"[rank % 2])
        processes.worker(server.address, rank, path, *flags)
    return server, processes.enter_context(ps.Client(server.address))


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--label=a", "--missing=zero"])
def test_the_job_of_daemons_with_other_flags_is_refused(processes, tmp_path, flag):
    server, _ = start_sites(processes, tmp_path, [TABLE], [TABLE[10:], flag])
    done = cocoa("submit", f"--server={server.address}", "--loss=squared", code=2)
    assert "rank 0 read its data with" in done.stderr
    assert f"rank 1 with {flag.replace('=', ' ')}" in done.stderr


@pytest.mark.slow
def test_other_labels_are_refused_unless_the_job_asks_for_several_classes(processes, tmp_path):
    _, client = start_sites(
        processes, tmp_path, [TABLE], [TABLE.assign(y=TABLE.y + 1)], [TABLE[:0]]
    )
    with pytest.raises(ps.InputError, match="rank 0 has the labels 0/1, and rank 1 has 1/2"):
        client.submit(loss="logistic").result()
    assert list(client.submit(loss="softmax").result().model.classes) == [0, 1, 2]
    assert len(client.submit(class_weight="0=1,1=1,2=2").result().model.classes) == 3
    assert client.submit(loss="squared").result().converged


@pytest.mark.slow
def test_sites_may_differ_in_what_changes_nothing_but_not_come_back_so(processes, tmp_path):
    ones = TABLE[TABLE.y == 1]
    theirs = [ones[ones.columns[::-1]].assign(note="x"), "--drop=note", "--label=y"]
    server, client = start_sites(processes, tmp_path, [TABLE], theirs)
    together = ps.train(pd.concat([TABLE, ones]), loss="logistic", tol=1e-8)
    assert client.submit(loss="logistic").result().primal == pytest.approx(together.primal, 1e-3)

    next(client.submit(**FOR_EVER).watch())
    flags = [f"--server={server.address}", "--rank=1", "--data", tmp_path / "site-1.csv"]
    done = cocoa(*flags, *theirs[1:], "--missing=zero", command="cocoa-worker", code=2, timeout=120)
    assert "rank 1 with --missing zero" in done.stderr


@pytest.mark.slow
def test_a_one_based_site_does_not_train_with_a_zero_based_one(processes, tmp_path):
    server = processes.server(2)
    for rank, (text, *flags) in enumerate(
        [["1 0:1\n-1 1:1\n"], ["1 1:1\n-1 2:1\n", "--one-based"]]
    ):
        (path := tmp_path / f"{rank}.svm").write_text(text)
        processes.worker(server.address, rank, path, *flags)
    done = cocoa("submit", f"--server={server.address}", code=2)
    assert "rank 1 read its data with --one-based, and rank 0" in done.stderr
