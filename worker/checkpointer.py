"""Checkpointing a worker's alpha, on a thread of its own."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ps.base.arrays import Floats
from ps.engine.alphas import Alphas
from ps.engine.supervision.stored_results import typed
from ps.errors import InputError
from ps.io.storage.checkpoints import CheckpointFile, open_folder, remove_drafts

_log = logging.getLogger(__name__)
# However slow the disk, writing takes no more than this share of the time.
_MAX_BUSY_SHARE = 0.2


@dataclass(frozen=True)
class WorkerRecord:
    fingerprint: str
    """Of the shard."""
    has_ended: bool
    """If so, the alphas serve only for a warm start."""
    alphas: Alphas


def describe_record(record: WorkerRecord) -> tuple[dict[str, Any], dict[str, Floats]]:
    alphas = dict(vars(record.alphas))
    values = alphas.pop("values")
    return vars(record) | {"alphas": alphas}, {
        str(target): alpha for target, alpha in values.items()
    }


def parse_record(record: dict[str, Any], arrays: dict[str, Floats]) -> WorkerRecord:
    alphas = typed(
        Alphas, record["alphas"], values={int(target): alpha for target, alpha in arrays.items()}
    )
    parsed: WorkerRecord = typed(WorkerRecord, record, alphas=alphas)
    return parsed


class Checkpointer:
    """Thread-safe. Without a state folder it does nothing."""

    def __init__(self, state_dir: str | None, rank: int) -> None:
        self._file: CheckpointFile | None = None
        self._fingerprint, self._has_ended, self._is_stale = "", False, False
        self._lock, self._last_failure = threading.Lock(), ""
        self._alphas: Callable[[], Alphas | None] = lambda: None
        if state_dir is not None:
            open_folder(folder := Path(state_dir) / f"worker-{rank}")
            remove_drafts(folder)
            self._file = CheckpointFile(folder, "alpha")

    def load(
        self,
        fingerprint: str,
        allow_new_data: bool,
        divided_otherwise: Callable[[], str | None] = lambda: None,
    ) -> Alphas | None:
        """Raises `InputError` if an unfinished job was on other data, unless that is allowed.

        `divided_otherwise` gives another fingerprint that the same data may have had.
        """
        self._fingerprint = fingerprint
        if self._file is None or (record := self._file.load(parse_record)) is None:
            return None
        if record.fingerprint == fingerprint:
            _log.info("loaded the checkpoint of job %s", record.alphas.job_id)
            return record.alphas
        if record.has_ended:
            return None
        shards = f"shard {record.fingerprint}, and this is {fingerprint}"
        cause = f"{self._file.path} was made from other data ({shards})"
        if not allow_new_data and record.fingerprint == divided_otherwise():
            cause = f"{self._file.path} is from a release that divided this table otherwise"
        elif not allow_new_data:
            raise InputError(f"{cause}; give the same --data, or --allow-new-data")
        _log.warning("warning: %s, so it is not used", cause)
        return None

    def keep(self, alphas: Callable[[], Alphas | None], seconds: float) -> None:
        """From now on, save what `alphas` returns, at most this often."""
        self._alphas = alphas
        if self._file is not None:
            threading.Thread(target=self._save_for_ever, args=(seconds,), daemon=True).start()

    def note_change(self, has_ended: bool) -> None:
        self._has_ended, self._is_stale = has_ended, True

    def save(self) -> None:
        """If anything has changed. A failure is logged, and the work goes on."""
        with self._lock:
            if self._file is None or not self._is_stale:
                return
            self._is_stale, has_ended, failure = False, self._has_ended, ""
            try:
                if (alphas := self._alphas()) is not None:
                    record = WorkerRecord(self._fingerprint, has_ended, alphas)
                    self._file.save(*describe_record(record))
            except OSError as error:
                self._is_stale, failure = True, f"cannot write {self._file.path}: {error.strerror}"
                if failure != self._last_failure:
                    _log.error("error: %s; what was stored before is unharmed", failure)
            self._last_failure = failure

    def stop(self, saves: bool) -> None:
        if saves:
            self.save()
        with self._lock:
            self._file = None

    def _save_for_ever(self, seconds: float) -> None:
        spent = 0.0
        while True:
            time.sleep(
                min(max(seconds, spent / _MAX_BUSY_SHARE - spent), threading.TIMEOUT_MAX / 2)
            )
            started = time.monotonic()
            self.save()
            spent = time.monotonic() - started
