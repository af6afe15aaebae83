"""A daemon that is signalled while it starts stops, also as a container's first process."""

import socket
import subprocess

import pytest
from support.processes import BIN, ENVIRONMENT, system_tool

pytestmark = pytest.mark.slow

# The kernel drops a signal to process 1 that has no handler, also if it is that process's own.
_SIGNAL_AT_IMPORT = """
import contextlib, os, signal, sys

def hook(event, arguments, due=[True]):
    if event == "import" and arguments[0] == {module!r} and due and due.pop():
        print("signalled process", os.getpid(), file=sys.stderr)
        with contextlib.suppress(KeyboardInterrupt):  # As some libraries do.
            signal.raise_signal(signal.{stop})

sys.addaudithook(hook)
"""
WAYS = {
    "command": lambda daemon: [BIN / f"cocoa-{daemon}"],
    "module": lambda daemon: [BIN / "python", "-m", f"ps_{daemon}"],
    "under an init": lambda daemon: ["sh", "-c", '"$0" "$@"; exit $?', BIN / f"cocoa-{daemon}"],
}


@pytest.fixture(scope="module")
def unshare():
    command = [system_tool("unshare"), "--pid", "--fork", "--kill-child"]
    for way in (command, [*command, "--map-root-user"]):
        tried = subprocess.run([*way, "true"], capture_output=True, text=True)
        if tried.returncode == 0:
            return way
    pytest.skip(f"no pid namespace is allowed here: {tried.stderr.strip()}")


@pytest.fixture
def signalled(unshare, small, tmp_path):
    """Runs a daemon, signals it as it imports a module, and returns its exit code."""

    def run(daemon, way, stop, module, *flags):
        rig = _SIGNAL_AT_IMPORT.format(stop=stop, module=module)
        (tmp_path / "sitecustomize.py").write_text(rig)
        with socket.create_server(("127.0.0.1", 0)) as server:
            own = {
                "server": ["--listen=127.0.0.1:0", "--workers=1"],
                "worker": [f"--server=127.0.0.1:{server.getsockname()[1]}", "--rank=0"],
            }
            data = ["--data", small[0]] if daemon == "worker" else []
            done = subprocess.run(
                [*unshare, *WAYS[way](daemon), *own[daemon], *data, *flags],
                env=ENVIRONMENT | {"PYTHONPATH": str(tmp_path)},
                capture_output=True,
                text=True,
                timeout=60,
            )
            server.setblocking(False)
            with pytest.raises(BlockingIOError):  # Nothing has tried to join.
                server.accept()
        assert f"signalled process {2 if way == 'under an init' else 1}\n" in done.stderr
        assert "Traceback" not in done.stderr
        return done.returncode

    return run


@pytest.mark.parametrize("stop", ["SIGTERM", "SIGINT"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("daemon", ["server", "worker"])
def test_a_signal_before_the_library_is_imported_is_obeyed(signalled, daemon, way, stop):
    assert signalled(daemon, way, stop, "ps", "--signal-exit-code=7") == 7


@pytest.mark.parametrize(
    ("daemon", "module", "flags", "code"),
    [
        ("server", "grpc", [], 0),
        ("server", "grpc", ["--exit-when-done"], 1),  # 0 would say that its job has converged.
        ("server", "aiohttp", ["--http=127.0.0.1:0"], 0),  # By now its event loop runs.
        ("worker", "grpc", [], 0),
    ],
)
def test_a_signal_later_in_the_start_is_obeyed(signalled, daemon, module, flags, code):
    assert signalled(daemon, "command", "SIGTERM", module, *flags) == code


@pytest.mark.parametrize("then", ["solve = print", "raise ImportError"])
def test_a_worker_stays_away_after_a_signal_that_a_library_swallowed(signalled, tmp_path, then):
    (solver := tmp_path / "solver.py").write_text(f"import colorsys\n{then}\n")
    flag = f"--local-solver={solver}:solve"
    assert signalled("worker", "command", "SIGTERM", "colorsys", flag) == 0
