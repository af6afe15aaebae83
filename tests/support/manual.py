"""Running a page of the manual, and comparing what it prints with what it shows.

A page's `sh` and `python` blocks run in turn in one shell. A `text` block straight after one of
them shows its standard output.
"""

import math
import os
import re
import signal
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

from .processes import BIN, ENVIRONMENT, ROOT, free_address

_EXAMPLE = re.compile(r"(?ms)^```(sh|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?")
# A block with these needs a container engine, a cluster or the network, or is what runs the tests.
# Spark's tests run its page, in the session that they share.
_NOT_HERE = re.compile(r"\b(docker|kubectl|make|pip) |from pyspark")
_END_OF_EXAMPLE = "-- end of example --"

_UNSTABLE = [
    (r"(?m)^[0-9a-f]{12}( +\S+ +\S+)( +\S+){4}", r"JOB\1 FIGURES"),  # A job in `cocoa status`.
    (r"(?m)^(\d+) +(?:up|straggling)( +\d+) .*", r"\1 up\2"),  # A worker there.
    (r"(?m)^(\d+ +missing) .* lost \d+ s ago.*", r"\1 and lost"),
    (r"\b\d\.\d\de[-+]\d\d\b", "GAP"),  # "converged" already says that it is small enough.
    (r"[\d.]+ s\b", "SECONDS"),
    (r'(?<="train_seconds": )[\d.e-]+', "SECONDS"),
    (r"(?m)(?<=work).*(?=\n.*resumed)", " WORK"),  # It depends on the moment of the fault.
]
_FRACTION = re.compile(r"(\d+\.\d+(?:e[-+]\d+)?)")


@dataclass(frozen=True)
class Example:
    script: str
    shown: str | None
    shown_at: tuple[int, int]
    """Where that is in the page."""


def examples(page):
    found = []
    for match in _EXAMPLE.finditer(page.read_text()):
        kind, text, shown = match.groups()
        # This is the target's recipe, without the installing.
        text = re.sub(r"(?m)^make demo\b", "python examples/demo.py", text)
        if not _NOT_HERE.search(text):
            script = text if kind == "sh" else f"python - <<'END'\n{text}END\n"
            found.append(Example(script, shown, match.span(3)))
    return found


def run(steps, folder):
    """Each example's standard output. Every address is moved to a free port on loopback."""
    address = free_address()
    script = "".join(f"{step.script}echo '{_END_OF_EXAMPLE}'\n" for step in steps)
    script = re.sub(r"(127.0.0.1|localhost|0.0.0.0):7070", address, script)
    env = ENVIRONMENT | {
        "PATH": f"{BIN}:{os.environ['PATH']}",
        "COCOA_SERVER": address,
        "COCOA_LISTEN": address,
        "COCOA_TIMEOUT": "60",
    }
    (folder / "examples").symlink_to(ROOT / "examples")
    with (folder / "stdout").open("w") as out, (folder / "stderr.log").open("w") as err:
        shell = subprocess.Popen(
            ["bash", "-ec", script], cwd=folder, env=env, stdout=out, stderr=err, process_group=0
        )
    try:
        code = shell.wait()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    logs = "".join(log.read_text() for log in folder.glob("*.log"))
    assert code == 0, logs
    assert "error" not in logs
    return (folder / "stdout").read_text().split(f"{_END_OF_EXAMPLE}\n")[:-1]


def agrees(shown, printed):
    """Words and whole numbers must be equal, and fractions within 0.1% or their last digit."""
    ours, theirs = _stable_pieces(shown), _stable_pieces(printed)
    return ours[::2] == theirs[::2] and all(map(_is_close, ours[1::2], theirs[1::2]))


def _stable_pieces(output):
    """Text and fractions, by turns."""
    for pattern, replacement in _UNSTABLE:
        output = re.sub(pattern, replacement, output)
    return _FRACTION.split(re.sub(" +", " ", output))


def _is_close(shown, printed):
    last_digit = 10.0 ** Decimal(shown).as_tuple().exponent
    return math.isclose(float(shown), float(printed), rel_tol=1e-3, abs_tol=1.5 * last_digit)


def show(page, outputs):
    """Write these outputs, by example, into the page."""
    text = page.read_text()
    for example in sorted(outputs, key=lambda example: example.shown_at, reverse=True):
        start, end = example.shown_at
        text = text[:start] + outputs[example] + text[end:]
    page.write_text(text)
