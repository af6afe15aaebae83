"""python tests/soak/fuzz.py TARGET SECONDS: libFuzzer on one reader, with Numba's bounds checks on.

An input that breaks the reader is left in build/fuzz.
"""

import os
import sys
from pathlib import Path

import atheris

TESTS = Path(__file__).parent.parent
WORK = TESTS.parent / "build/fuzz"
# Numba's cache does not tell kernels with bounds checks from those without.
os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(WORK / "methods.kernels")}
sys.path.insert(0, str(TESTS))
WORDS = [
    *("null", "true", "[]", "{}", "[[1]]", "-1", "1e999", "NaN", "Infinity", "1.5", "9" * 30),
    *("qid:", "#", ":", "e-400", "100000001", "65536", r"\x0d", r"\xff\xff\xff\xff"),
    *(
        r"\x00\x00\xc0\x7f",
        r"\x00\x00\x00\x00\x00\x00\xf0\x7f",
        r"\xff\xff\xff\xff\xff\xff\xef\x7f",
    ),
]

# Numba cannot compile an instrumented function, so the kernels give no feedback on coverage.
COMPILED = [
    f"ps.{folder}.{path.stem}"
    for folder in (
        "base.jit",
        "data.rows",
        "methods.kernels",
        "objective.losses",
        "objective.penalties",
    )
    for path in (TESTS.parent / "ps" / folder.replace(".", "/")).glob("*.py")
] + ["ps.io.encoding.loops", "ps.io.formats.libsvm.scanner", "ps.io.formats.csv.scanner"]
with atheris.instrument_imports(include=["ps", "ps_server", "ps_worker"], exclude=COMPILED):
    from support.fuzz_targets import TARGETS, awkward_values

name, seconds = sys.argv[1:]
target, seeds = TARGETS[name]
(corpus := WORK / name).mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(v for whole in seeds() for v in (whole, *awkward_values(whole))):
    target(seed)  # Compiles the kernels, outside the time allowed.
    (corpus / f"seed-{number}").write_bytes(seed)
(WORK / "words").write_text("".join(f'"{word}"\n' for word in WORDS))
flags = {
    "max_total_time": seconds,
    "dict": WORK / "words",
    "artifact_prefix": WORK / f"{name}-",
    "timeout": 60,
    "verbosity": 0,
    "print_final_stats": 1,
}
atheris.Setup([name, str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())], target)
atheris.Fuzz()
