"""Whatever becomes of the cache of compiled kernels, it costs only the time to compile."""

import resource
import shutil
from contextlib import contextmanager
from unittest.mock import patch

import numba
import numpy as np
import pytest

from ps.base.jit import cache, compiling
from ps.data.rows.loops import count_columns


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache of any kernel that is made from here on."""
    monkeypatch.setattr(cache, "_cache_folder", lambda: (tmp_path / "kernels", True))
    cache._say_not_kept.cache_clear()
    return tmp_path / "kernels"


def new_kernel():
    """As a new process would have it."""
    return compiling.kernel(count_columns.py_func)


def compiles(kernel, dtype="u2"):
    kernel(np.array([1, 1, 0], dtype), counts := np.zeros(2, int))
    assert counts.tolist() == [1, 2]
    return bool(kernel.stats.cache_misses)


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with patch("sys.dont_write_bytecode", True):  # Python would leave it cut off.
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_gets_one_warning_and_is_left_no_fuller(folder, caplog):
    with files_of_at_most(2000):
        assert compiles(new_kernel(), "u2")
        assert compiles(new_kernel(), "u4")
    assert caplog.text.count(f"cannot keep compiled kernels in {folder}: File too large") == 1
    assert {path.suffix for path in folder.iterdir()} == {".lock"}
    assert [compiles(new_kernel()), compiles(new_kernel())] == [True, False]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:-2000] + bytes(1000) + whole[-1000:],
    ],
    ids=["empty", "cut off", "with a hole"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(folder, spoil):
    assert compiles(new_kernel())
    for path in folder.iterdir():
        path.write_bytes(spoil(path.read_bytes()))
    assert [compiles(new_kernel()), compiles(new_kernel())] == [True, False]


def test_a_cache_that_vanishes_is_made_again(folder):
    assert compiles(kernel := new_kernel())
    shutil.rmtree(folder)
    assert compiles(kernel, "u4")
    assert not compiles(new_kernel(), "u4")


def test_a_cache_that_can_no_longer_be_written_is_done_without(folder, caplog):
    """A file in its place stops root too, which permissions would not."""
    kernel = new_kernel()
    folder.write_text("")
    assert compiles(kernel)
    assert "cannot keep compiled kernels" in caplog.text


def test_a_cache_is_still_read_once_no_folder_is_writable(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    monkeypatch.setattr(cache, "_cache_folder", cache._cache_folder.__wrapped__)
    assert compiles(new_kernel())
    monkeypatch.setattr(cache, "_is_writable", lambda _: False)
    assert not compiles(new_kernel())
