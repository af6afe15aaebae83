"""The driver's part: a server that lives as long as one fit."""

from __future__ import annotations

import secrets
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ...base import interrupts
from ...base.limits import MAX_WORKERS
from ...engine.supervision.connections import name_workers
from ...errors import CocoaError, InputError, ServerError, WorkersLostError, error_for
from ...io.storage.files import SCRATCH_VARIABLE
from ...objective.config import JobConfig, Rule
from ...result import Progress, Result
from ..client.blocking import Client
from ..launcher.local_cluster import follow
from ..launcher.processes import ChildProcesses
from ..wire.channels import is_loopback, parse_address
from ..wire.credentials import TOKEN_VARIABLE, Credentials
from .certificate import SERVER_NAME, throwaway_identity
from .kernel_cache import cache_variables
from .ticket import Ticket

_WORKERS = Rule("Tasks.", int, low=1, high=MAX_WORKERS)
_PORT = Rule("A port.", int, high=65535)
_EVERY_INTERFACE = ("0.0.0.0", "[::]")
_LEAVING_SECONDS, _POLL_SECONDS = 3.0, 0.05
# The driver's machine may be busy with tasks too.
_CALL_SECONDS = 60.0


class LateTasksError(ServerError):
    """Some tasks did not start in time, or were lost and did not come back."""

    reason = WorkersLostError.reason


class EmbeddedServer:
    """A context manager for one thread. Its process ends with the block, or with this process.

    Entering does not wait for the server, so the engine can prepare its data meanwhile.
    """

    def __init__(
        self,
        workers: int,
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        bind: str | None = None,
        worker_timeout: float = 120.0,
        connect_timeout: float = 30.0,
        remedy: str = "set the host and the port to ones that the tasks can reach",
    ) -> None:
        """Tasks connect to `host` and `port`; port 0 picks a free one.

        The server listens on `bind`: by default on `host` if that is loopback, and otherwise on
        every interface. A job waits `worker_timeout` seconds, which may be infinite, for a task
        to start or come back. A task tries for `connect_timeout`, and then gives `remedy`.
        """
        self._workers = _WORKERS.check("the number of workers", workers)
        self._port, self._host = _PORT.check("the port", port), _checked_host(host)
        default = self._host if is_loopback(self._host) else _EVERY_INTERFACE[0]
        self._bind = _checked_host(bind) if bind else default
        if not (worker_timeout >= 0.01 and connect_timeout >= 0.01):
            raise InputError("a timeout must be at least 0.01 seconds")
        self._worker_timeout, self._connect_timeout = worker_timeout, connect_timeout
        self._remedy = remedy
        self._token, self._worker_token = secrets.token_urlsafe(32), secrets.token_urlsafe(32)
        is_private = is_loopback(self._host) and is_loopback(self._bind)
        self._identity = None if is_private else throwaway_identity()
        self._tasks: Future[Any] | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            with interrupts.held():
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cocoa-"))
                self._certificate = Path(scratch, "certificate.pem")
                variables = cache_variables() | {
                    TOKEN_VARIABLE: self._token,
                    "COCOA_WORKER_TOKEN": self._worker_token,
                    SCRATCH_VARIABLE: scratch,
                }
                self._children = stack.enter_context(ChildProcesses(variables))
                self._process = self._children.start("the server", "ps_server", self._flags())
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with interrupts.held():
            self._stack.close()

    @cached_property
    def ticket(self) -> Ticket:
        """Blocks until the server listens."""
        _, port = parse_address(interrupts.aside(self._process.read_address))
        credentials = Credentials(self._worker_token)
        if self._identity:
            credentials = Credentials(
                self._worker_token, tls=True, ca=self._identity.chain, server_name=SERVER_NAME
            )
        return Ticket(f"{self._host}:{port}", credentials, self._connect_timeout, self._remedy)

    def attend(self, ended: Future[Any], cancel: Callable[[], None]) -> None:
        """Name the engine's tasks. Call it once, as soon as they have been asked for.

        `ended` is done once all have returned, or with the cause once the engine gives one up.
        As the block ends, the tasks are released and given a moment to return. Then `cancel` is
        called, whether they have or not.
        """
        self._tasks, client = ended, self._client
        self._stack.callback(self._dismiss, ended, cancel)
        ended.add_done_callback(lambda _: client.close())

    def await_workers(self, count: int, meanwhile: Callable[[], None]) -> None:
        """Block until `count` tasks have joined, however long they take to load their rows.

        Without this, that time counts against `worker_timeout`. They may be more than the server
        was started for. `meanwhile` is called often, and raises to give up.
        """
        self._workers = count
        try:
            while len(self._client.status()["workers"]) < count:
                meanwhile()
                time.sleep(_POLL_SECONDS)
        except ServerError as error:
            raise self._cause_of(error) from None

    def train(
        self, config: JobConfig, on_progress: Callable[[Progress], None] | None = None
    ) -> Result:
        """Run a job on the tasks' rows. Blocks, and may be called again.

        It raises what `ended` holds, or `LateTasksError`, rather than return a model that lost
        workers cut short. Ctrl-C raises `Interrupted` if there is a model.
        """
        try:
            job = self._client.submit(**config.as_keywords())
            result = follow(job, on_progress or (lambda _: None))
        except ServerError as error:
            raise self._cause_of(error) from None
        if result.status in ("worker-lost", "failed"):
            raise self._cause_of(error_for(result.status, result.message))
        return result

    def _flags(self) -> list[str]:
        flags = [f"--listen={self._bind}:{self._port}", f"--workers={self._workers}"]
        flags += [f"--worker-timeout={self._worker_timeout}"]
        flags += ["--allow-identical-shards", "--release-on-stop"]
        flags += ["--no-fixed-workers"]  # For `await_workers`. Only this fit's tasks can join.
        if self._identity:
            self._certificate.write_bytes(self._identity.chain)
            (key := self._certificate.with_name("key.pem")).write_bytes(self._identity.key)
            flags += [f"--tls-cert={self._certificate}", f"--tls-key={key}"]
        return flags

    @cached_property
    def _client(self) -> Client:
        # The advertised address may mean nothing on this side of a gateway.
        host = "127.0.0.1" if self._bind in _EVERY_INTERFACE else self._bind
        client = Client(
            f"{host}:{parse_address(self.ticket.address)[1]}",
            timeout=_CALL_SECONDS,
            token=self._token,
            tls_ca=self._certificate if self._identity else None,
            tls_server_name=SERVER_NAME if self._identity else None,
        )
        self._stack.enter_context(client)
        self._children.watch(lambda _: client.close())
        return client

    def _cause_of(self, error: CocoaError) -> BaseException:
        if self._children.failure:
            return self._children.failure
        if self._tasks and self._tasks.done():
            cause = None if self._tasks.cancelled() else self._tasks.exception()
            return cause or ServerError("the tasks ended before the job did")
        is_loss = isinstance(error, WorkersLostError)
        if not (missing := is_loss and self._client.status()["missing_ranks"]):
            return error
        who = f"{name_workers(missing)} of {self._workers}"
        late = f"{who} did not start or come back in {self._worker_timeout:g} s"
        hint = f"each needs a slot at the same time, and a way to {self.ticket.address}"
        return LateTasksError(f"{late}; {hint} (the server says: {error})")

    def _dismiss(self, ended: Future[Any], cancel: Callable[[], None]) -> None:
        """Tasks that return by themselves leave their processes fit for the next."""
        try:
            self._process.terminate()
            interrupts.wait(ended, _LEAVING_SECONDS)
        finally:
            cancel()
        interrupts.wait(ended, _LEAVING_SECONDS)


def _checked_host(host: str) -> str:
    is_bare_ipv6 = isinstance(host, str) and host.count(":") > 1 and not host.startswith("[")
    try:
        return parse_address(f"[{host}]:0" if is_bare_ipv6 else f"{host}:0")[0]
    except InputError:
        raise InputError(f"{host!r} is not a host's name or address") from None
