"""Every process's peak memory when a few thousand values are hashed into billions of buckets."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from .cluster import pool_workers, server
from .commands import COCOA, peak_bytes
from .figures import Figure, Inputs

_ROWS, _VALUES, _MOST_MB = 20_000, 2000, 600


def many_buckets(_: Inputs) -> Iterator[Figure]:
    with TemporaryDirectory() as folder:
        _write(root := Path(folder))
        for bits in 30, 31:
            for name, peak in _peaks(root, bits):
                yield Figure(f"peak MB, {bits} bits, {name}", peak / 1e6, None, _MOST_MB)
            size = (root / "model").stat().st_size
            yield Figure(f"MB of the model, {bits} bits", size / 1e6, None, 1)


def _peaks(root: Path, bits: int) -> Iterator[tuple[str, int]]:
    """That of a command is the largest among the processes that it starts."""
    rows, model, parts = root / "rows.csv", root / "model", root / "parts"
    flags = "--hash=user,ad", f"--hash-bits={bits}"
    job = *flags, "--loss=softmax", "--scale", "-o", model
    commands = {
        "train": ["train", rows, *job],
        "train --from": ["train", rows, "--from", model],
        "train --workers 2": ["train", rows, *job, "--workers=2"],
        "cv, one against the rest": ["cv", rows, *flags, "--values=0.01,0.1", "--folds=2"],
        "predict": ["predict", model, rows, "-o", root / "predictions"],
        "inspect": ["inspect", model],
        "split --binary": ["split", rows, *flags, "--binary", "--parts=2", "-o", parts],
        "evaluate on shards": ["evaluate", model, parts],
    }
    for name, command in commands.items():
        yield name, peak_bytes(COCOA, *command)
    shutil.rmtree(parts)
    with (
        server(2, "--pool", f"--state-dir={root}/state") as (address, pid),
        pool_workers(address, 2, root) as (_, workers),
    ):
        submit = "submit", rows.name, f"--test={rows.name}", f"--server={address}", *job
        yield "submit", peak_bytes(COCOA, *submit)
        yield "its server", _peak_of(pid)
        yield "its workers", max(_peak_of(worker.pid) for worker in workers)


def _peak_of(pid: int) -> int:
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def _write(root: Path) -> None:
    random = np.random.default_rng(0)
    users, ads = random.integers(_VALUES, size=(2, _ROWS))
    labels = (users + (random.random(_ROWS) < 0.3) * ads) % 3
    lines = (f"{y},u{user},a{ad}\n" for y, user, ad in zip(labels, users, ads, strict=True))
    (root / "rows.csv").write_text("label,user,ad\n" + "".join(lines))
