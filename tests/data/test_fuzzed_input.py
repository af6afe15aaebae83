"""A quick, seeded share of the fuzzing, and the inputs that longer runs have found."""

import io
import json
import random
import tokenize
import zipfile
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from support.fuzz_targets import CONFIGS, FILTERED_CONFIGS, TARGETS, awkward_values, run_job, zipped
from support.processes import STORED

import ps
from ps.methods.messages import Means, Push


@pytest.mark.parametrize(
    "name", ["shard", "model", pytest.param("checkpoint", marks=pytest.mark.slow)]
)
def test_any_value_in_any_field_of_a_header_is_refused_or_harmless(name):
    target, seeds = TARGETS[name]
    variants = [variant for seed in seeds() for variant in awkward_values(seed)]
    for variant in variants:
        target(variant)
    assert len(variants) > 50


@pytest.mark.parametrize("name", ["libsvm", "table", "packed", "shard", "model"])
def test_the_seeds_themselves_are_read(monkeypatch, name):
    """A target hides refusals, so a seed that had gone bad would leave it testing nothing."""
    monkeypatch.setattr("support.fuzz_targets.suppress", lambda *_: nullcontext())
    target, seeds = TARGETS[name]
    assert len([target(seed) for seed in seeds()]) > 0


@pytest.mark.parametrize("name", TARGETS)
def test_changed_bytes_are_refused_or_harmless(name):
    (target, seeds), chance = TARGETS[name], random.Random(0)
    for seed in chance.choices(seeds(), k=150):
        at = chance.randrange(len(seed))
        target(seed[:at] + chance.randbytes(chance.randrange(3)) + seed[at + chance.randrange(3) :])


@pytest.mark.parametrize("spoilt", [b"{'descr': ((", b"{}\n  1\n 2"])
def test_a_model_whose_array_header_does_not_tokenise_is_refused(tmp_path, spoilt):
    with (
        zipfile.ZipFile(STORED / "format-1.model") as sound,
        zipfile.ZipFile(path := tmp_path / "model", "w") as archive,
    ):
        at = (coef := sound.read("coef.npy")).index(b"{'descr'")
        archive.writestr("header.json", sound.read("header.json"))
        archive.writestr("coef.npy", coef[:at] + spoilt + coef[at + len(spoilt) :])
    with pytest.raises(ps.InputError, match="is damaged") as refusal:
        ps.load_model(path)
    assert isinstance(refusal.value.__context__, tokenize.TokenError | IndentationError)


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3"])
def test_a_model_may_lack_any_field_or_member(name):
    with zipfile.ZipFile(STORED / f"{name}.model") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    header, (read, _) = json.loads(members["header.json"]), TARGETS["model"]

    def each_lacking_one(whole):
        return [{key: whole[key] for key in whole.keys() - {gone}} for gone in whole]

    tables = [header | {"table": table} for table in each_lacking_one(header.get("table") or {})]
    for other in ([], None, 1, *each_lacking_one(header), *tables):
        read(zipped(members | {"header.json": json.dumps(other)}))
    for fewer in each_lacking_one(members):
        read(zipped(fewer))


@pytest.mark.parametrize(
    "header",
    [
        "{[]: 1}",
        "{1: 1, 'a': 1}",
        "{'descr': (), 'fortran_order': False, 'shape': (1,)}",
        "{'descr': '<f8', 'fortran_order': False, 'shape': (True, True)}",
    ],
)
def test_an_array_whose_header_is_any_literal_is_refused(tmp_path, header):
    prefix = b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little")
    (path := tmp_path / "a.npy").write_bytes(prefix + header.encode() + bytes(8))
    with pytest.raises(ps.InputError, match="cannot be read"):
        ps.read_data(path)


def test_an_archive_whose_members_are_encrypted_is_refused(tmp_path):
    np.savez(arrays := io.BytesIO(), X=np.eye(2), y=[0, 1])
    model = (STORED / "format-1.model").read_bytes()
    for content, read in (arrays.getvalue(), ps.read_data), (model, ps.load_model):
        flagged = bytearray(content)
        flagged[content.index(b"PK\1\2") + 8] |= 1
        (path := tmp_path / "file").write_bytes(flagged)
        with pytest.raises(ps.InputError, match="encrypted"):
            read(path)


@pytest.mark.parametrize("bug", [AttributeError, KeyError, TypeError])
def test_a_bug_in_the_reader_does_not_call_a_sound_model_damaged(monkeypatch, bug):
    def make_loss(_):
        raise bug

    monkeypatch.setattr("ps.model.loading.make_loss", make_loss)
    with pytest.raises(bug):
        ps.load_model(STORED / "format-1.model")


def test_sums_that_no_rows_can_have_are_the_workers_fault():
    def tamper(_, report):
        if isinstance(report.message, Means):
            report.message.sums.values[0] = -1e187
        return report

    with pytest.raises(ps.errors.ProtocolError, match="sums are larger"):
        run_job(CONFIGS[0], tamper=tamper)


def test_changed_bits_of_compact_reports_are_refused_or_harmless():
    (target, seeds), chance = TARGETS["wire"], random.Random(0)
    compact = [seed for seed in seeds() if seed[0] >= len(CONFIGS) and seed[1] and len(seed) < 400]
    for seed in map(bytearray, chance.choices(compact, k=150)):
        seed[chance.randrange(2, len(seed))] ^= 1 << chance.randrange(8)
        target(bytes(seed))


@pytest.mark.parametrize("config", FILTERED_CONFIGS, ids=["sync", "async", "elastic"])
def test_the_fuzzer_would_notice_a_mark_that_the_checks_let_through(monkeypatch, config):
    def tamper(_, report):
        if not isinstance(push := report.message, Push):
            return report
        assert push.delta_v.indices.dtype == np.uint8
        marks = np.r_[np.zeros(16, np.uint8), push.delta_v.indices]
        return replace(report, message=replace(push, delta_v=replace(push.delta_v, indices=marks)))

    with pytest.raises(ps.errors.ProtocolError, match="a mark past"):
        run_job(config, tamper=tamper)
    monkeypatch.setattr("ps.engine.supervision.report_checks._marks_fault", lambda *_: None)
    assert "the method failed: IndexError" in run_job(config, tamper=tamper)[0].outcome.message
