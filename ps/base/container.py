"""What this process's container allows it, under either version of cgroups."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

from ..errors import InputError
from .sizes import size_text

_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MEMINFO = Path("/proc/meminfo")
# For each version: the controller, the limit's file, and the entry for what processes hold.
_MEMORY_FILES = ("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss")
_ALWAYS_FITS = 2**20


@cache  # Every small fit asks.
def cpu_quota() -> float:
    """In CPUs. Infinite without one."""
    pairs = [_numbers(folder / "cpu.max") for folder in _folders("")]
    pairs += [
        _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    ]
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def memory_limit() -> int:
    """In bytes: the container's limit, or the machine's memory if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for controller, name, _ in _MEMORY_FILES:
        for folder in _folders(controller):
            limits += _numbers(folder / name)
    return min(limits)


def free_memory() -> float:
    """The bytes that it could still take, counting cached files as free. Infinite if unknown."""
    free = [1024 * _entry(_MEMINFO, "MemAvailable:") or math.inf]
    for controller, name, used in _MEMORY_FILES:
        for folder in _folders(controller):
            held = _entry(folder / "memory.stat", used)
            free += [limit - held for limit in _numbers(folder / name)]
    return max(min(free), 0)


def check_fits(what: str, size: int, remedy: str) -> None:
    """Refuse at once what would only fill the memory."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        cause = f"{what} would take {size_text(size)}, and the memory is {size_text(limit)}"
        raise InputError(f"{cause}; {remedy}")


def _folders(controller: str) -> Iterator[Path]:
    """Of the process's group and those above it, which all bind. Version 2 has no controller."""
    yield _CGROUPS / controller  # In a container, that is its own group.
    for line in _text(_OWN_GROUPS).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controller in controllers.split(","):
            names = PurePosixPath(group).parts[1:]
            for depth in range(len(names)):
                yield _CGROUPS.joinpath(controller, *names[: depth + 1])


def _numbers(file: Path) -> list[int]:
    """Without "max" and -1, which stand for no limit."""
    return [int(word) for word in _text(file).split() if word.isdecimal() and int(word)]


def _entry(file: Path, name: str) -> int:
    """0 if it has none."""
    found = re.search(rf"(?m)^{name} +([0-9]+)", _text(file))
    return int(found[1]) if found else 0


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except (OSError, ValueError):
        return ""
