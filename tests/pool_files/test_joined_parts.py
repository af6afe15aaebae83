"""A worker joins its parts without holding their rows twice, and they still serve later jobs."""

import gc

import numpy as np
import pandas as pd
import pytest
from ps_worker.part_cache import Claim, LentParts, PartCache
from support.records import record
from support.reference import write_libsvm

import ps
from ps.base.threads import ThreadTeam
from ps.data.concatenation import concatenate
from ps.data.summary import combine
from ps.methods.node.shard import NodeContext, RowShard
from ps.objective.config import JobConfig
from ps.objective.problem import Problem


def texts(folder):
    """Ones, counts, and values with residuals. Only the last has the index 0."""
    random, parts = np.random.default_rng(0), {}
    for key, values in zip("abcd", ([1], [1] * 9 + [2], [0.5], [0.1]), strict=True):
        X = random.choice(values, (300, 30)) * (random.random((300, 30)) < 0.5)
        write_libsvm(folder / key, X, np.arange(300) % 2, base=int(key != "d"))
        parts[key] = record(ps.read_data(folder / key))
    return parts


def tables(_):
    """Each has some categories and buckets of its own."""
    random, parts = np.random.default_rng(0), {}
    for first, key in enumerate("abcd"):
        cells = random.integers(5 * first, 5 * first + 9, (3, 2000))
        frame = pd.DataFrame(dict(zip("pqr", cells, strict=True)) | {"y": np.arange(2000) % 2})
        parts[key] = record(ps.read_data(frame, one_hot="p", hash=["q", "r"]))
    return parts


def scores_on(data, whole):
    """By a node that has those rows, of a model whose every weight differs."""
    problem = Problem(JobConfig(intercept=True), whole)
    shard = RowShard(NodeContext(problem, ThreadTeam(1)), 0, data)
    assert shard.features.min() >= 0
    return shard.scores(np.sin(np.arange(problem.width))[shard.features])


@pytest.mark.parametrize("make", [texts, tables])
def test_parts_give_the_same_rows_whatever_they_were_joined_with_before(make, tmp_path):
    parts, untouched = make(tmp_path), make(tmp_path)
    for in_job, own in [("abcd", "ab"), ("abcd", "bcd"), ("ab", "a"), ("abc", "cb"), ("b", "b")]:
        whole = combine([untouched[key].summary() for key in in_job])
        joined = concatenate(parts, own, whole)
        expected = [scores_on(untouched[key].aligned_to(whole.table), whole) for key in own]
        gc.collect()  # What was replaced gives its pages back.
        np.testing.assert_allclose(scores_on(joined, whole), np.concatenate(expected), atol=1e-12)
        for key in own * (len(own) > 1):
            assert np.shares_memory(parts[key].rows.columns, joined.rows.columns)


def test_the_joined_rows_outlast_their_parts(tmp_path):
    parts = texts(tmp_path)
    joined = concatenate(parts, "abcd", combine([part.summary() for part in parts.values()]))
    before = joined.fingerprint()
    parts.clear()
    gc.collect()
    assert joined.fingerprint() == before


@pytest.mark.parametrize("own", ["a", "bc"])
def test_a_node_takes_the_columns_of_tables_as_they_are(own, tmp_path):
    parts = tables(tmp_path)
    first, whole = parts[own[0]], combine([part.summary() for part in parts.values()])
    joined = concatenate(parts, own, whole)
    shard = RowShard(NodeContext(Problem(JobConfig(), whole), ThreadTeam(1)), 0, joined)
    assert np.shares_memory(shard.matrix.stored.columns, joined.rows.columns)
    assert (parts[own[0]] is first) == (len(own) == 1)


def test_the_cache_keeps_the_joined_parts_and_another_job_its_own(tmp_path):
    parts, cache, one, other = texts(tmp_path), PartCache(10**8), Claim(), Claim()
    for claim in (one, other):
        for key in "ab":
            cache.load(claim, key, None, "ab", lambda _, key=key: parts[key])
    joined = concatenate(LentParts(cache, one), "ab", combine([parts[k].summary() for k in "ab"]))
    assert LentParts(cache, other)["a"] is parts["a"]
    cache.release(one)
    later = cache.load(Claim(), "a", None, (), lambda _: pytest.fail("it was read again"))
    assert np.shares_memory(later.data.rows.columns, joined.rows.columns)
    assert later.fingerprint == parts["a"].fingerprint()
