"""The driver's part: a server that lives as long as one fit, on a thread of this process.

A process of its own would spend a second on imports and on loading kernels, for every fit.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from pkgutil import resolve_name
from typing import Any, Protocol, Self

from ...base import interrupts
from ...base.limits import MAX_WORKERS
from ...base.platform import check_daemons_can_run, secret_path
from ...engine.supervision.connections import name_workers
from ...errors import CocoaError, InputError, ServerError, WorkersLostError, error_for
from ...objective.config import JobConfig, Rule
from ...result import Progress, Result
from ..client.blocking import Client, InternalClient
from ..launcher.local_cluster import follow
from ..wire.channels import is_loopback, parse_address
from ..wire.credentials import Credentials
from .certificate import SERVER_NAME, throwaway_identity
from .kernel_cache import find_room_for_kernels
from .loop import shared_loop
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


class _Server(Protocol):
    """The daemon's `Embedded`, which stands above the library and so is found by name."""

    async def start(self, listen: str) -> str: ...
    async def reports(self) -> list[bytes]: ...
    async def reply(self, replies: Sequence[bytes]) -> None: ...
    async def late_ranks(self) -> list[int]: ...
    async def release(self) -> None: ...
    async def stop(self) -> None: ...


class EmbeddedServer:
    """A context manager for one thread. The server listens from its start to its end."""

    ticket: Ticket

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
        check_daemons_can_run()
        find_room_for_kernels()
        self._server: _Server = resolve_name("ps_server.embedded:Embedded")(
            self._workers, self._worker_timeout, self._identity, self._token, self._worker_token
        )
        with ExitStack() as stack:
            with interrupts.held():
                self._run = stack.enter_context(shared_loop())
                stack.callback(lambda: self._run(self._server.stop()).result())
                address = self._run(self._server.start(f"{self._bind}:{self._port}")).result()
                self.ticket = self._ticket_for(port := parse_address(address)[1])
                self._client = stack.enter_context(self._client_for(port))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with interrupts.held():
            self._stack.close()

    def attend(self, ended: Future[Any], cancel: Callable[[], None]) -> None:
        """Name the engine's tasks. Call it once, as soon as they have been asked for.

        `ended` is done once all have returned, or with the cause once the engine gives one up.
        As the block ends, the tasks are released and given a moment to return. Then `cancel` is
        called, whether they have or not.
        """
        self._tasks, client = ended, self._client
        self._stack.callback(self._dismiss, ended, cancel)
        ended.add_done_callback(lambda _: client.close())

    def reports(self, meanwhile: Callable[[], None]) -> list[bytes]:
        """What each task has told `confer`, by rank, however long they take to load their rows.

        `meanwhile` is called often, and raises to give up.
        """
        with interrupts.held():
            reports = self._run(self._server.reports())
            while not interrupts.wait(reports, _POLL_SECONDS):
                if failure := self._failure_of_tasks():
                    raise failure
                meanwhile()
            return reports.result()

    def reply(self, replies: Sequence[bytes]) -> None:
        """Have `confer` return these, by rank. Call it once, after `reports`."""
        with interrupts.held():
            interrupts.result(self._run(self._server.reply(replies)))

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

    def _ticket_for(self, port: int) -> Ticket:
        credentials = Credentials(self._worker_token)
        if self._identity:
            credentials = Credentials(
                self._worker_token, tls=True, ca=self._identity.chain, server_name=SERVER_NAME
            )
        return Ticket(f"{self._host}:{port}", credentials, self._connect_timeout, self._remedy)

    def _client_for(self, port: int) -> Client:
        # The advertised address may mean nothing on this side of a gateway.
        address = f"{'127.0.0.1' if self._bind in _EVERY_INTERFACE else self._bind}:{port}"
        common: dict[str, Any] = {"timeout": _CALL_SECONDS, "token": self._token}
        if self._identity is None:
            return InternalClient(address, **common)
        with secret_path(self._identity.chain) as authority:
            return InternalClient(address, tls_ca=authority, tls_server_name=SERVER_NAME, **common)

    def _failure_of_tasks(self) -> BaseException | None:
        if not (self._tasks and self._tasks.done()):
            return None
        cause = None if self._tasks.cancelled() else self._tasks.exception()
        return cause or ServerError("the tasks ended before the job did")

    def _cause_of(self, error: CocoaError) -> BaseException:
        if failure := self._failure_of_tasks():
            return failure
        # A job also gives up on a worker that comes back each time, and is lost too often.
        is_loss = isinstance(error, WorkersLostError)
        if not (late := is_loss and interrupts.result(self._run(self._server.late_ranks()))):
            return error
        who = f"{name_workers(late)} of {self._workers}"
        cause = f"{who} did not start or come back in {self._worker_timeout:g} s"
        hint = f"each needs a slot at the same time, and a way to {self.ticket.address}"
        return LateTasksError(f"{cause}; {hint} (the server says: {error})")

    def _dismiss(self, ended: Future[Any], cancel: Callable[[], None]) -> None:
        """Tasks that return by themselves leave their processes fit for the next."""
        try:
            self._run(self._server.release())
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
