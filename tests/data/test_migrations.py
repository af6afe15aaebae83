"""Checkpoints of earlier formats, as today's records."""

import json
import struct
import zlib

import pytest
from ps_server.records import parse_job
from support.processes import STORED

import ps
from ps.io.storage.checkpoints import decode

ENDED = (STORED / "state-1/server/job-80d8943047dd.checkpoint").read_bytes()


def edited(content, change):
    """A checkpoint of the same version, whose record `change` has altered."""
    magic, length = struct.unpack_from("<8sQ", content)
    change((header := json.loads(content[16 : 16 + length]))["record"])
    text = json.dumps(header).encode()
    body = struct.pack("<8sQ", magic, len(text)) + text + content[16 + length : -4]
    return body + zlib.crc32(body).to_bytes(4, "little")


def test_a_history_without_turns_names_no_class():
    result = decode(ENDED, parse_job).result
    marks = {(entry.class_label, entry.class_number, entry.class_count) for entry in result.history}
    assert marks == {(None, 0, 0)}
    assert result.history[-1].round == result.rounds == 44


@pytest.mark.parametrize(
    ("is_own", "has_table", "stored", "lifted"),
    [
        (True, False, False, None),
        (True, False, True, True),
        (True, True, False, False),
        (False, False, False, False),
    ],
)
def test_an_ended_own_job_is_that_of_the_same_flags_unless_their_meaning_changed(
    is_own, has_table, stored, lifted
):
    def change(job):
        job["is_own"], job["config"]["intercept"] = is_own, stored
        job["result"]["model"] |= {} if has_table else {"table": None}

    assert decode(edited(ENDED, change), parse_job).config.intercept is lifted


def test_a_model_of_a_later_format_is_refused_inside_a_checkpoint_too():
    later = edited(ENDED, lambda job: job["result"]["model"].update(version=99))
    with pytest.raises(ps.InputError, match="model format 99; upgrade"):
        decode(later, parse_job)
