"""Where the server listens: gRPC, a plaintext port for health probes, and HTTP."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING

import grpc
from grpc_health.v1 import health_pb2
from grpc_health.v1.health import aio as health
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server
from grpc_reflection.v1alpha import reflection

from ps.cluster.wire.channels import bind, server_options
from ps.errors import InputError
from ps.v1.jobs_pb2_grpc import add_JobServiceServicer_to_server

from .access import Access, AccessControl
from .api.service import JobService
from .jobs.queue import JobQueue
from .settings import ServerSettings
from .workers.membership import Membership
from .workers.service import WorkerService

if TYPE_CHECKING:
    from .monitoring.web import Site

_log = logging.getLogger(__name__)
_SERVICES = ("ps.v1.JobService", "ps.v1.WorkerService")
_SHUTDOWN_SECONDS = 0.5


class Endpoints:
    def __init__(
        self, settings: ServerSettings, access: Access, queue: JobQueue, membership: Membership
    ) -> None:
        self._settings, self._access, self._queue, self._membership = (
            settings,
            access,
            queue,
            membership,
        )
        self.health = health.HealthServicer()
        self.site = self._make_site() if settings.http else None

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[str]:
        """Serve within the block. Yields gRPC's address, with the port that was chosen for 0."""
        settings = self._settings
        for service in _SERVICES:
            await self.health.set(service, health_pb2.HealthCheckResponse.SERVING)
        async with AsyncExitStack() as stack:

            async def start(server: grpc.aio.Server, at: str, is_secure: bool) -> str:
                add_HealthServicer_to_server(self.health, server)
                address = bind(server, at, self._access.grpc_credentials() if is_secure else None)
                await server.start()
                stack.push_async_callback(server.stop, _SHUTDOWN_SECONDS)
                return address

            address = await start(self._main_server(), settings.listen, is_secure=True)
            if settings.http and self.site:
                url = await stack.enter_async_context(self.site.listening(settings.http, address))
                link = url + self.site.link_path
                _log.info("the live page is at %s, and the metrics at %smetrics", link, url)
            if settings.health:
                probed = grpc.aio.server(options=server_options())
                _log.info("health is at %s", await start(probed, settings.health, is_secure=False))
            if token_file := self._access.user_token_file:
                _log.info("workers and clients need the token in %s", token_file)
            awaited = (
                "a pool of workers" if settings.pool else f"{len(self._membership.ranks)} worker(s)"
            )
            _log.info("listening on %s for %s", address, awaited)
            yield address

    def _main_server(self) -> grpc.aio.Server:
        silence, membership = self._settings.silence_timeout, self._membership
        server = grpc.aio.server(
            interceptors=[AccessControl(self._access)], options=server_options(silence)
        )
        allow_identical, lending = self._settings.allow_identical_shards, self._queue.budget.lending
        WorkerService(membership, silence, allow_identical, lending).add_to(server)
        add_JobServiceServicer_to_server(JobService(self._queue, membership), server)
        standard = ("grpc.health.v1.Health", reflection.SERVICE_NAME)
        reflection.enable_server_reflection([*_SERVICES, *standard], server)
        return server

    def _make_site(self) -> Site:
        try:
            from .monitoring.web import Site
        except ImportError as error:
            remedy = "install the `http` extra, or `pip install aiohttp prometheus-client`"
            raise InputError(f"--http: {error}; {remedy}") from None
        return Site(self._queue, self._membership, self._access)
