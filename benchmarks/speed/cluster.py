"""Real daemons on loopback, which end with the block that started them."""

import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import ps


def _start(stack: ExitStack, *args: str) -> subprocess.Popen[str]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = stack.enter_context(
        subprocess.Popen([sys.executable, "-m", *args, "--supervised"], **pipes)
    )
    stack.callback(process.kill)
    return process


@contextmanager
def server(workers: int, *flags: str) -> Iterator[tuple[str, int]]:
    """Yields its address and its process id."""
    with ExitStack() as stack:
        process = _start(stack, "ps_server", "--listen=127.0.0.1:0", f"--workers={workers}", *flags)
        yield process.stdout.readline().strip(), process.pid


def start_worker(
    stack: ExitStack, address: str, path: Path, rank: int, count: int, slowdown: float = 1
) -> subprocess.Popen[str]:
    """On one thread, with its part of the file."""
    program = ["ps_worker"] if slowdown == 1 else [f"{__package__}.slow_worker", str(slowdown)]
    shard = [f"--data={path}", f"--split={count}", f"--rank={rank}"]
    return _start(stack, *program, f"--server={address}", "--threads=1", *shard)


@contextmanager
def cluster(path: Path, slowdowns: Sequence[float]) -> Iterator[ps.Client]:
    """One single-threaded worker for each slowdown."""
    with ExitStack() as stack:
        address, _ = stack.enter_context(server(len(slowdowns)))
        for rank, factor in enumerate(slowdowns):
            start_worker(stack, address, path, rank, len(slowdowns), factor)
        yield stack.enter_context(ps.Client(address))


@contextmanager
def pool_of(
    workers: int, root: Path, *more: str
) -> Iterator[tuple[ps.Client, list[subprocess.Popen[str]]]]:
    with (
        server(workers, "--pool") as (address, _),
        pool_workers(address, workers, root, *more) as pool,
    ):
        yield pool


@contextmanager
def pool_workers(
    address: str, workers: int, root: Path, *more: str
) -> Iterator[tuple[ps.Client, list[subprocess.Popen[str]]]]:
    """They are single-threaded, and have all joined."""
    with ExitStack() as stack:
        flags = f"--server={address}", "--threads=1", f"--data-root={root}", *more
        started = [_start(stack, "ps_worker", *flags) for _ in range(workers)]
        client = stack.enter_context(ps.Client(address))
        while len(client.status()["workers"]) < workers:
            time.sleep(0.1)
        yield client, started
