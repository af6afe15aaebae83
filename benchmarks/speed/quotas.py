"""A cgroup for each daemon, so that on a few cores each runs as if on a slow machine of its own."""

import os
from contextlib import ExitStack
from pathlib import Path

_PERIOD_MICROSECONDS = 10_000
_ROOT = Path("/sys/fs/cgroup")


class Quotas(ExitStack):
    """Each process starts with one core. End the processes before this, which removes the groups.

    Raises `OSError` where cgroups cannot be made, as without root.
    """

    def __init__(self) -> None:
        super().__init__()
        self._is_unified = (_ROOT / "cgroup.controllers").exists()
        self._groups: list[Path] = []

    def new_group(self) -> Path:
        parent = _ROOT if self._is_unified else _ROOT / "cpu"
        (group := parent / f"cocoa-bench-{os.getpid()}-{len(self._groups)}").mkdir()
        self.callback(group.rmdir)
        self._groups.append(group)
        self._limit(group, 1.0)
        return group

    def add(self, pid: int) -> None:
        (self.new_group() / "cgroup.procs").write_text(str(pid))

    def limit_all(self, cores: float) -> None:
        for group in self._groups:
            self._limit(group, cores)

    def _limit(self, group: Path, cores: float) -> None:
        quota = round(cores * _PERIOD_MICROSECONDS)
        if self._is_unified:
            (group / "cpu.max").write_text(f"{quota} {_PERIOD_MICROSECONDS}")
        else:
            (group / "cpu.cfs_period_us").write_text(str(_PERIOD_MICROSECONDS))
            (group / "cpu.cfs_quota_us").write_text(str(quota))
