"""A worker's health port. "" serves while the process lives, and "ready" while it has joined."""

from __future__ import annotations

import logging
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1.health import HealthServicer
from grpc_health.v1.health_pb2 import HealthCheckResponse as Answer
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server

from ps.cluster.wire.channels import bind, server_options

_log = logging.getLogger(__name__)


class Health:
    def __init__(self, address: str | None) -> None:
        self._servicer = HealthServicer()
        self.set_ready(False)
        if address is not None:
            self._server = grpc.server(ThreadPoolExecutor(2), options=server_options())
            add_HealthServicer_to_server(self._servicer, self._server)
            _log.info("health is at %s", bind(self._server, address))
            self._server.start()

    def set_ready(self, is_ready: bool) -> None:
        self._servicer.set("ready", Answer.SERVING if is_ready else Answer.NOT_SERVING)
