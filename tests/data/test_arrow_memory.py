"""Which of Arrow's allocators a command ends up with."""

import subprocess
import sys

import pytest

_SCRIPT = """
import sys
from ps.cli.main import cocoa
from ps.io.arrow_memory import claim_process

claim_process()
cocoa.main(sys.argv[1:], standalone_mode=False)
print(sys.modules["pyarrow"].default_memory_pool().backend_name)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("command", "keeps_rows"), [("train", True), ("inspect", False)])
def test_the_system_allocator_is_used_only_where_rows_are_kept(
    tmp_path, monkeypatch, command, keeps_rows
):
    monkeypatch.delenv("ARROW_DEFAULT_MEMORY_POOL", raising=False)
    (tmp_path / "t.csv").write_text("x,label\n1,0\n2,1\n")
    arguments = [sys.executable, "-c", _SCRIPT, command, "t.csv"]
    done = subprocess.run(arguments, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert (done.stdout.split()[-1] == "system") == keeps_rows


def test_the_finders_that_another_thread_goes_through_never_change():
    script = """
import sys, pyarrow
from ps.io.arrow_memory import claim_process, require_pyarrow
claim_process()
sys.meta_path = finders = tuple(sys.meta_path)
require_pyarrow("a table")
assert sys.meta_path is finders and "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
