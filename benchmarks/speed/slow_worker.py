"""python -m benchmarks.speed.slow_worker FACTOR FLAG...: a worker that many times slower."""

import sys
import time

from ps_worker.cli import main

from ps.engine.host import Host
from ps.methods.messages import Envelope

# Longer than this is a kernel being loaded or compiled.
_MAX_STRETCHED_SECONDS = 0.25

factor, handle = float(sys.argv.pop(1)), Host.handle


def handle_slowly(host: Host, order: Envelope) -> Envelope | None:
    started, worked = time.perf_counter(), time.thread_time()
    report = handle(host, order)
    worked = min(time.thread_time() - worked, _MAX_STRETCHED_SECONDS)
    time.sleep(max(0.0, started + factor * worked - time.perf_counter()))
    return report


Host.handle = handle_slowly
main()
