"""What a push costs a real server, found with workers that only pretend to compute."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, cycle
from queue import SimpleQueue

import grpc
import numpy as np
import psutil

import ps
from ps.base.arrays import Vector
from ps.cluster.wire import orders
from ps.cluster.wire.arrays import Reassembler
from ps.cluster.wire.channels import call_metadata, open_channel
from ps.cluster.wire.handshake import PROTOCOL_VERSION, capabilities_to_proto
from ps.engine.supervision.capabilities import BUILT_IN, COMPACT, Capabilities
from ps.methods import messages
from ps.v1.common_pb2 import DataSummary
from ps.v1.worker_pb2 import Hello, JoinRequest
from ps.v1.worker_pb2_grpc import WorkerServiceStub

from .cluster import server
from .figures import Figure, Inputs

_WORKERS, _ROWS, _SECONDS = 4, 10**9, 3.0
# Then every feature travels, unfiltered, so a push has the length that is to be measured.
_CAPABILITIES = Capabilities(BUILT_IN.settings, BUILT_IN.orders - {COMPACT})


def sparse_push(_: Inputs) -> Iterator[Figure]:
    """Each worker holds a random quarter of the features, and pushes 1,000 of them."""
    costs = {width: _measure(width, width // 4, 1000) for width in (10**5, 10**7)}
    (narrow, _), (wide, peak) = costs.values()
    details = {"ms at 1e5": 1e3 * narrow, "ms at 1e7": 1e3 * wide}
    yield Figure("server time for a push, d = 1e7 / d = 1e5", wide / narrow, None, 2, details)
    entries = 10**7 + _WORKERS * 10**7 // 4
    yield Figure("server bytes for each of d + the workers' features", peak / entries)


def _measure(width: int, held: int, pushed: int) -> tuple[float, int]:
    """The server's CPU seconds for each push, and its memory."""
    pushes, is_warm = count(), threading.Event()
    with server(_WORKERS) as (address, pid), ps.Client(address) as client:
        for rank in range(_WORKERS):
            worker = _Pretender(rank, width, held, pushed, pushes, is_warm)
            threading.Thread(target=worker.serve, args=(address,), daemon=True).start()
        client.submit(mode="async", local_steps=100, check_every=10**9, max_rounds=10**9)
        if not is_warm.wait(120):
            raise SystemExit("the server took no pushes")
        process, first = psutil.Process(pid), next(pushes)
        before = sum(process.cpu_times()[:2])
        threading.Event().wait(_SECONDS)
        spent = sum(process.cpu_times()[:2]) - before
        return spent / (next(pushes) - first), process.memory_info().rss


class _Pretender:
    def __init__(
        self, rank: int, width: int, held: int, pushed: int, pushes: count, is_warm: threading.Event
    ) -> None:
        random = np.random.default_rng(rank)
        self._rank, self._width, self._pushes, self._is_warm = rank, width, pushes, is_warm
        self._features = np.sort(random.choice(width, held, replace=False)).astype(np.uint32)

        def delta_v() -> Vector:
            values = random.normal(size=pushed).astype(np.float32)
            return Vector(values, np.sort(random.choice(held, pushed, False)).astype(np.uint32))

        self._deltas = cycle([delta_v() for _ in range(2000)])

    def serve(self, address: str) -> None:
        shard = DataSummary(n_samples=_ROWS, n_features=self._width, labels=[-1, 1], shards=1)
        hello = Hello(protocol_version=PROTOCOL_VERSION, rank=self._rank, shard=shard)
        hello.capabilities.CopyFrom(capabilities_to_proto(_CAPABILITIES))
        outbox, reassembler = SimpleQueue(), Reassembler()
        outbox.put(JoinRequest(hello=hello))
        with open_channel(address) as channel, suppress(grpc.RpcError):
            join = WorkerServiceStub(channel).Join
            for frame in join(iter(outbox.get, None), metadata=call_metadata(address)):
                if frame.HasField("node_order"):
                    whole = reassembler.feed(orders.read(frame.node_order))
                else:
                    whole = frame.continuation and reassembler.feed(frame.continuation)
                if whole:
                    job, order = whole
                    report = replace(order, message=self._answer(order.message))
                    for answer in orders.report_frames(job, report):
                        outbox.put(answer)
        outbox.put(None)

    def _answer(self, order: messages.Message) -> messages.Message:
        match order:
            case messages.Describe():
                return messages.Description(_ROWS, _ROWS, self._features)
            case messages.Profile():
                return messages.FeatureProfile(np.empty(0), np.ones(len(self._features)))
            case messages.Resync():
                return messages.Contribution(
                    Vector.nonzeros(np.zeros(len(self._features))), 0, 0, 0
                )
            case messages.Evaluate():
                return messages.Evaluation(_ROWS, 0)
            case messages.Solve():
                if next(self._pushes) >= 10 * _WORKERS:
                    self._is_warm.set()
                return messages.Push(next(self._deltas), 0.0, _ROWS, order.steps, _ROWS)
        return messages.Ready()
