"""What a Spark application offers a fit, and the `spark.cocoa.*` settings."""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Callable
from typing import Any, cast

import pyspark
from py4j.clientserver import ClientServer

from ..base.limits import MAX_WORKERS
from ..cluster.embedding.server import EmbeddedServer, LateTasksError
from ..errors import InputError

TIMEOUT = "spark.cocoa.timeout"
_TIMEOUT_SECONDS, _CONNECT_SECONDS, _POLL_SECONDS = 120, 30, 0.1


class Cluster:
    def __init__(self, session: Any) -> None:
        self._session, self._setting, self.context = session, session.conf.get, session.sparkContext
        self.is_dynamic = self._setting("spark.dynamicAllocation.enabled", "").lower() == "true"
        self.timeout = self._whole(TIMEOUT, 1, 10**9) or _TIMEOUT_SECONDS
        self._wanted = self._whole("spark.cocoa.workers", 1, MAX_WORKERS)
        self._port = self._whole("spark.cocoa.port", 0, 65535) or 0

    def slots(self) -> int:
        """How many tasks the present executors can run at once."""
        context = self.context._jsc.sc()  # noqa: SLF001
        profile = context.resourceProfileManager().defaultResourceProfile()
        return int(context.maxNumConcurrentTasks(profile))

    def may_grow_for(self, partitions: int) -> bool:
        """An idle cluster has few executors, and adds more only for tasks that wait."""
        return self.is_dynamic and not self._wanted and self.slots() < partitions

    def workers_for(self, partitions: int) -> int:
        if self._wanted and self.is_dynamic:  # Spark will ask for the executors.
            return self._wanted
        deadline = time.monotonic() + self.timeout
        while not (slots := self.slots()) and not self.is_dynamic:
            if time.monotonic() > deadline:
                raise LateTasksError(f"no executor came in {self.timeout} s ({TIMEOUT})")
            time.sleep(_POLL_SECONDS)
        if self._wanted and self._wanted > slots:
            cause = f"spark.cocoa.workers is {self._wanted}, but only {slots} tasks can run at once"
            warnings.warn(f"{cause}; training on {slots}", stacklevel=2)
        return max(min(self._wanted or partitions, slots, MAX_WORKERS), 1)

    @property
    def takes_turns(self) -> bool:
        """Two fits cannot share a port, and as ordinary tasks each could hold half of the slots."""
        return self.is_dynamic or bool(self._port)

    def inheriting(self, work: Callable[[], None]) -> Callable[[], None]:
        """For another thread, where this one's job group, tags and scheduler pool are to hold."""
        is_pinned = isinstance(self.context._gateway, ClientServer)  # noqa: SLF001
        takes_session = is_pinned and not pyspark.__version__.startswith("3.")
        wrap = pyspark.inheritable_thread_target
        return cast(Callable[[], None], (wrap(self._session) if takes_session else wrap)(work))

    def server(self, workers: int) -> EmbeddedServer:
        host, bind = (self._setting(f"spark.cocoa.{key}", None) for key in ("host", "bindAddress"))
        if not host and re.fullmatch(r"local(\[.*\])?", self.context.master):
            host = "127.0.0.1"
        elif not host:
            host = self._setting("spark.driver.host")
            bind = bind or self._setting("spark.driver.bindAddress", None)
        return EmbeddedServer(
            workers,
            host=host,
            port=self._port,
            bind=bind,
            worker_timeout=self.timeout,
            connect_timeout=min(self.timeout, _CONNECT_SECONDS),
            remedy="set spark.cocoa.host and spark.cocoa.port to ones that executors can reach",
        )

    def _whole(self, key: str, low: int, high: int) -> int | None:
        if (text := self._setting(key, None)) is None:
            return None
        if not (re.fullmatch("[0-9]{1,10}", text) and low <= int(text) <= high):
            raise InputError(f"{key} must be a whole number from {low} to {high:,}, not {text!r}")
        return int(text)
