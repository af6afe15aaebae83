"""Linux's own calls are taken away from real processes, whose results must not change."""

import errno
import json
import mmap
import os
import signal
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest.mock import Mock

import numba
import pytest
import trustme
from llvmlite import binding
from packaging.requirements import Requirement
from support import other_systems
from support.processes import ENVIRONMENT, ROOT, cocoa, cocoa_json
from support.reference import make_rows, write_libsvm

import ps
from ps.base import platform
from ps.base.jit import intrinsics, row_ops

IN_PROCESS = """
import hashlib, json, sys
from pathlib import Path
import ps, ps.data.rows.sparse
from ps.io.storage.finding import find_files
from ps.io.split.parts import split_files
from ps.sklearn import LogisticRegression
from ps.io.storage.checkpoints import CheckpointFile

def digest(*contents):
    return [hashlib.sha256(content).hexdigest() for content in contents]

text, narrow = sys.argv[1:]
data = ps.read_data(text)
exact = {"read": digest(*data._record.rows, data._record.labels, data._record.qids)}
shards = split_files(find_files(text), 2, Path("parts"), by_features=False, binary=True)
exact["shards"] = digest(*map(Path.read_bytes, shards))

ps.data.rows.sparse._MIN_MAPPED_BYTES = 1
mapped = ps.read_data(shards[0])
assert mapped._record.rows.take(mapped._record.rows.offsets[:1]).is_mapped
model = ps.train(mapped, nodes=2, threads=1, C=0.01).model
for _ in range(2):
    model.save("model")
    loaded = ps.load_model("model")
exact["model"] = digest(Path("model").read_bytes(), loaded.coef, loaded.predict(data))
(checkpoint := CheckpointFile(Path(), "state")).save({}, {"w": model.coef})
exact["checkpoint"] = digest(checkpoint.path.read_bytes())

small = ps.read_data(narrow)
X = small._record.rows.to_scipy(small.n_features)
exact["estimator"] = digest(LogisticRegression(n_jobs=1).fit(X, small._record.labels).coef_)
threaded = [
    ps.train(small, algorithm="cocoa+", C=0.01, threads=4, thread_mode=mode, tol=1e-6)
    for mode in ("lock", "atomic", "replica")
]
assert all(result.converged for result in threaded)
assert sys.modules.get("uvloop") is None
print(json.dumps([exact, [result.primal for result in threaded]]))
"""


def python(script, *arguments, env, cwd=None):
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=ENVIRONMENT | env,
        cwd=cwd,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def env(system, tmp_path):
    variables = other_systems.environment(system, tmp_path / system)
    yield variables
    assert other_systems.imitators(variables)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The first grows its arrays past a huge page. Wide indices, qids and decimals come late."""
    folder = tmp_path_factory.mktemp("rows")
    lines = [
        f"{row % 2} " + " ".join(f"{j}:{(row * j + row % 2) % 5 + 1}" for j in range(1, 101))
        for row in range(50)
    ]
    late = "1 qid:7 3:0.1 70000:0.3"
    (folder / "long.svm").write_text("\n".join([*lines * 240, late, *lines * 120, ""]))
    return folder / "long.svm", write_libsvm(
        folder / "narrow.svm", *make_rows(20_000, 4, density=1)
    )


@pytest.fixture(scope="module")
def on_linux(files, tmp_path_factory):
    return json.loads(python(IN_PROCESS, *files, env={}, cwd=tmp_path_factory.mktemp("linux")))


@pytest.mark.slow
@pytest.mark.parametrize("system", ["macos", "windows"])
def test_reading_splitting_training_and_saving_give_what_linux_gives(
    env, files, on_linux, tmp_path
):
    exact, objectives = json.loads(python(IN_PROCESS, *files, env=env, cwd=tmp_path))
    assert exact == on_linux[0]
    assert objectives == pytest.approx(on_linux[1], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("system", ["macos"])
def test_two_workers_reach_the_same_optimum(env, small):
    result = cocoa_json("train", small[0], "--workers=2", "--tol=1e-6", env=env)
    assert result["primal"] == pytest.approx(ps.train(small[0], tol=1e-6).primal, rel=1e-6)
    assert other_systems.imitators(env).count("-m ps_worker") == 2


@pytest.fixture
def tls(tmp_path):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    issued.private_key_pem.write_to_path(tmp_path / "key")
    return [f"--tls-cert={tmp_path / 'cert'}", f"--tls-key={tmp_path / 'key'}"], tmp_path / "ca"


@pytest.mark.slow
@pytest.mark.parametrize(("system", "client"), [("macos", "windows"), ("sandbox", "macos")])
def test_daemons_serve_with_mutual_tls_and_leave_no_copy_of_the_key(
    env, client, tls, small, processes, tmp_path
):
    (temporary := tmp_path / "temporary").mkdir()
    (identity, ca), state = tls, f"--state-dir={tmp_path / 'state'}"
    env = env | {"TMPDIR": str(temporary)}
    server = processes.server(1, *identity, f"--tls-client-ca={ca}", state, env=env)
    joining = [*identity, f"--tls-ca={ca}"]
    processes.worker(server.address, 0, small[0], *joining, state, env=env)
    env |= other_systems.environment(client, tmp_path / "client")
    result = cocoa_json("submit", f"--server={server.address}", *joining, "--tol=1e-6", env=env)
    assert "submit" in other_systems.imitators(env)
    assert result["primal"] == pytest.approx(ps.train(small[0], tol=1e-6).primal, rel=1e-6)
    assert not list(temporary.iterdir())
    server.send_signal(signal.SIGTERM)
    assert server.wait() == 0
    assert list((tmp_path / "state/server").glob("job-*.checkpoint"))


@pytest.mark.slow
@pytest.mark.parametrize("system", ["windows"])
def test_on_windows_the_command_trains_and_the_daemons_say_that_they_cannot(env, small):
    here = cocoa_json("train", small[0], "--threads=1", env=env)
    assert here["primal"] == ps.train(small[0], threads=1).primal
    for command, *flags in (
        ("cocoa", "train", small[0], "--workers=2"),
        ("cocoa-server", "--listen=127.0.0.1:0", "--workers=1"),
        ("cocoa-worker", "--server=127.0.0.1:0", "--rank=0", "--data", small[0]),
    ):
        done = cocoa(*flags, command=command, env=env, code=2, timeout=120)
        assert "cannot run on Windows; train without workers, or in WSL" in done.stderr


@pytest.mark.parametrize("system", ["windows"])
def test_on_windows_a_waiting_kernel_yields_through_kernel32(env):
    script = """
import ctypes, numba
ctypes.windll.kernel32.SwitchToThread = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 42)
from ps.base.jit.intrinsics import yield_cpu
print(numba.njit(lambda: yield_cpu())())
"""
    assert python(script, env=env) == "42\n"


def test_the_kernels_own_instructions_exist_on_apple_silicon():
    @numba.njit(_nrt=False)  # Numba has its own code for counting references on each CPU.
    def use_all(columns, values, w, flags):
        intrinsics.prefetch(w, 0)
        intrinsics.atomic_add(w, 0, 1.0)
        intrinsics.store_release(flags, 0, intrinsics.swap_acquire(flags, 1, 1))
        stop = intrinsics.load_acquire(flags, 2, 0) + intrinsics.yield_cpu()
        row_ops.row_prefetch(columns, values, 0, stop)
        row_ops.row_add(columns, (values,), 0, stop, w, 2.0, ())
        squares = row_ops.row_squares(columns, (values,), 0, stop, w)
        return squares + row_ops.row_dot(columns, (values,), 0, stop, w)

    use_all.compile("(u2[::1], f4[::1], f8[::1], i8[::1])")
    (code,) = use_all.inspect_llvm().values()
    assert "llvm.x86" not in code
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    module = binding.parse_assembly(code)
    module.triple = "arm64-apple-macosx"
    machine = binding.Target.from_triple(module.triple).create_target_machine(cpu="apple-m1")
    module.data_layout = str(machine.target_data)
    assert {"prfm", "stlr", "swpa"} <= set(machine.emit_assembly(module).split())


def test_linux_keeps_its_own_calls(tmp_path):
    assert platform.fast_event_loop().__module__ == "uvloop"
    memory = platform.private_memory(mmap.PAGESIZE)
    assert platform.grow_memory(memory, 2**22, 0) is memory
    with platform.secret_path(b"key") as path:
        assert str(Path(path).readlink()).startswith("/memfd:")
    with (tmp_path / "file").open("wb") as file:
        platform.reserve_disk(file, 2**20)
        assert (file.tell(), os.fstat(file.fileno()).st_size) == (0, 2**20)


def test_where_fallocate_is_refused_a_full_disk_is_still_an_error_at_once(monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", Mock(side_effect=OSError(errno.EOPNOTSUPP, "")))
    with tempfile.TemporaryFile() as file:
        platform.reserve_disk(file, size := 2**21 + 5)
        status = os.fstat(file.fileno())
        assert status.st_blocks * 512 >= status.st_size == size
    with Path("/dev/full").open("wb") as full, pytest.raises(OSError, match="No space"):
        platform.reserve_disk(full, size)


def test_without_memfd_a_key_is_private_and_removed_even_after_an_error(monkeypatch):
    monkeypatch.delattr(os, "memfd_create")
    secret = platform.secret_path(b"key")
    path = Path(secret.__enter__())
    assert (path.read_bytes(), path.parent.stat().st_mode & 0o077) == (b"key", 0)
    assert not secret.__exit__(OSError, OSError(), None)
    assert not path.parent.exists()


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_flushes_the_drive_or_else_what_it_can(monkeypatch, is_supported):
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if not is_supported:
            raise OSError(errno.ENOTSUP, "not on this file system")

    monkeypatch.setattr("fcntl.F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr("fcntl.fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("plain"))
    platform.sync_file(0)
    assert calls == (["full"] if is_supported else ["full", "plain"])


def test_uvloop_is_required_wherever_it_exists():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (marker,) = [each.marker for each in map(Requirement, needed) if each.name == "uvloop"]
    systems = ["linux", "darwin", "win32"]
    assert [name for name in systems if marker.evaluate({"sys_platform": name})] == systems[:2]
