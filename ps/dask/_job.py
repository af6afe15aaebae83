"""One fit on a cluster: a server beside the client, and a task beside each worker's partitions."""

from __future__ import annotations

import socket
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import dask
from distributed import Client, get_worker, secede

from ..base import interrupts
from ..base.threads import available_cpus
from ..cluster.embedding.portable import portable
from ..cluster.embedding.server import EmbeddedServer
from ..cluster.embedding.ticket import Ticket
from ..cluster.embedding.worker import work
from ..cluster.wire.channels import is_loopback
from ..data.bin_sketch import edges_from
from ..errors import CocoaError, InputError, OtherDataError, ServerError
from ..objective.config import JobConfig, Rule
from ..result import Progress, Result
from ._futures import results_of
from ._placement import by_worker, partitions_of
from ._shards import Partition, Reading

_DEFAULTS = {"host": None, "port": 0, "worker_timeout": 120.0, "connect_timeout": 30.0}
_SECONDS = Rule("A wait.", float, low=0.01)
_REMEDY = "set `host` and `port`, or cocoa.host and cocoa.port in Dask's configuration"
_WATCH_SECONDS = 0.2


class ClusterRows:
    """X, y and any weights, computed and held on the cluster for as long as this lives."""

    def __init__(self, client: Client, X: Any, y: Any, weights: Any, **network: Any) -> None:
        """`network` has the keys of `_DEFAULTS`. Dask's configuration gives those left None."""
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError("the first argument must be a distributed.Client that blocks")
        self._client, self._network = client, _settled(network)
        self.partitions = partitions_of(client, X, y, weights, self._network["worker_timeout"])

    def ask(self, task: Callable[[list[Partition]], Any]) -> list[Any]:
        """Run `task` on each worker's labels and weights. Its partitions lack their blocks of X."""
        groups = {
            address: [partition._replace(blocks=[]) for partition in group]
            for address, group in by_worker(self._client, self.partitions).items()
        }
        futures = self._submit("labels", [task] * len(groups), groups)
        return results_of(self._client, futures, self._network["worker_timeout"])

    def train(
        self, reading: Reading, config: JobConfig, on_progress: Callable[[Progress], None] | None
    ) -> Result:
        groups = by_worker(self._client, self.partitions)
        network = dict(self._network)
        if reading.options and reading.options.lacks_edges:
            asked = self._submit("bins", [reading.sketches] * len(groups), groups)
            edges = edges_from(results_of(self._client, asked, network["worker_timeout"]))
            reading = replace(reading, options=replace(reading.options, edges=edges))
        network["host"] = network["host"] or _address_seen_by(groups)
        with EmbeddedServer(len(groups), remedy=_REMEDY, **network) as server:
            ticket = server.ticket
            tasks = [partial(_train, ticket, reading, config, rank) for rank in range(len(groups))]
            with interrupts.held():
                futures = self._submit("train", tasks, groups)
                ended = interrupts.in_background(partial(results_of, self._client, futures))
                server.attend(ended, partial(_release, futures))
            return server.train(config, on_progress)

    def _submit(
        self, name: str, tasks: Sequence[Callable[..., Any]], groups: dict[str, list[Partition]]
    ) -> list[Any]:
        """If a worker dies, Dask computes its partitions again and runs its task elsewhere."""
        return [
            self._client.submit(
                portable(partial(_with_partitions, task)),
                [list(partition) for partition in group],  # Lists load without this package.
                key=f"cocoa-{name}-{uuid.uuid4().hex}",
                workers=[address] if address else None,
                allow_other_workers=bool(address),
            )
            for task, (address, group) in zip(tasks, groups.items(), strict=True)
        ]


def _settled(given: dict[str, Any]) -> dict[str, Any]:
    network = {
        name: dask.config.get(f"cocoa.{name}", default, override_with=given.get(name))
        for name, default in _DEFAULTS.items()
    }
    for name in ("worker_timeout", "connect_timeout"):
        if network[name] != float("inf"):
            _SECONDS.check(name, network[name])
    return network


def _address_seen_by(workers: Iterable[str]) -> str:
    """This machine's, on its route to them. The scheduler may well be on another network."""
    remote = (urlsplit(address) for address in workers if not address.startswith("inproc:"))
    hosts = [url.hostname for url in remote if url.hostname and not is_loopback(url.hostname)]
    if not hosts:
        return "127.0.0.1"
    try:
        family, kind, _, _, target = socket.getaddrinfo(hosts[0], 1, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(target)  # This sends nothing.
            return str(probe.getsockname()[0])
    except OSError as error:
        raise InputError(f"no route to the worker on {hosts[0]} ({error}); {_REMEDY}") from None


def _release(futures: list[Any]) -> None:
    """Unlike `cancel`, this waits for no scheduler."""
    for future in futures:
        future.release()


def _with_partitions(task: Callable[[list[Partition]], Any], listed: list[list[Any]]) -> Any:
    return task([Partition(*fields) for fields in listed])


def _train(
    ticket: Ticket, reading: Reading, config: JobConfig, rank: int, partitions: list[Partition]
) -> None:
    worker, unwanted = get_worker(), Future[None]()
    state = worker.state.tasks[worker.get_current_task()]
    # Were it to keep its slot, two fits could each hold one that the other needs.
    secede()
    rows, has_ended = reading.dataset(partitions), threading.Event()

    def watch() -> None:
        """Dask cannot stop a running task, and this one would go on knocking at a dead server."""
        while not has_ended.wait(_WATCH_SECONDS):
            if state.state == "cancelled":
                unwanted.set_result(None)
                break

    interrupts.in_background(watch)
    try:
        threads = config.threads or min(worker.state.nthreads, available_cpus())
        work(ticket, rank, rows, threads, unwanted)
    except CocoaError as error:
        error.__context__ = None  # Dask would pickle it too, and gRPC's errors cannot be.
        if isinstance(error, OtherDataError):
            cause = "a worker was lost, and Dask computed other rows in the place of its own"
            raise ServerError(f"{cause}; save the data, and train on what was saved") from None
        raise
    finally:
        has_ended.set()
