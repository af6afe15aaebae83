"""A container's limits, as either version of cgroups shows them."""

import os

import pytest

from ps.base import container, threads

GIB = 2**30
NO_V1_LIMIT = "9223372036854771712"


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def lay_out(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(container, "_CGROUPS", tmp_path)
    monkeypatch.setattr(container, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(container, "_MEMINFO", tmp_path / "meminfo")
    monkeypatch.setattr(threads, "cpu_quota", container.cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    return lay_out


@pytest.mark.parametrize(
    ("own", "files", "cpus"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "1600000 100000"}, 8),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/pod", {"cpu/cpu.cfs_quota_us": 250000, "cpu/cpu.cfs_period_us": 10**5}, 3),
        ("3:cpu:/pod", {"cpu/pod/cpu.cfs_quota_us": 1, "cpu/pod/cpu.cfs_period_us": 10**5}, 1),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 10**5}, 8),
        ("", {}, 8),
    ],
)
def test_the_cpu_count_obeys_affinity_and_the_quota(cgroups, own, files, cpus):
    cgroups(own, files)
    assert threads.available_cpus() == cpus


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": GIB // 2}),
        ("0::/a/b", {"a/memory.max": GIB // 2, "a/b/memory.max": "max"}),
        ("4:memory:/pod", {"memory/memory.limit_in_bytes": GIB // 2}),
    ],
)
def test_memory_is_the_least_limit(cgroups, own, files):
    cgroups(own, files)
    assert container.memory_limit() == GIB // 2


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({"memory.max": 9000, "memory.stat": "anon 6000\nfile 2900\nanon_thp 0"}, 3000),
        ({"memory/memory.limit_in_bytes": 9000, "memory/memory.stat": "total_rss 8000"}, 1000),
        ({"memory.max": "max", "memory.stat": "anon 6000"}, 4096),
        ({"meminfo": ""}, float("inf")),
    ],
)
def test_free_memory_is_the_least_that_the_machine_and_the_container_have(cgroups, files, free):
    cgroups("0::/", {"meminfo": "MemFree:  1 kB\nMemAvailable:   4 kB"} | files)
    assert container.free_memory() == free


@pytest.mark.parametrize(
    "files", [{"memory.max": "max"}, {"memory/memory.limit_in_bytes": NO_V1_LIMIT}]
)
def test_without_a_limit_memory_is_the_machines(cgroups, files):
    import psutil

    cgroups("0::/", files)
    assert container.memory_limit() == psutil.virtual_memory().total
