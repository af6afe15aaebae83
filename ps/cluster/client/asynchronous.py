"""The client for asyncio.

It runs the blocking client's calls on threads of its own. gRPC's asyncio objects belong to one
loop, and log errors if a process has several; this works in any loop, a notebook's too.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from functools import partial
from typing import Any, Self, TypeVar

from ...base.arrays import Array
from ...base.limits import MAX_QUEUED_JOBS
from ...errors import ServerError
from ...io.storage.files import PathLike
from ...model import Model
from ...result import Progress, Result, Snapshot
from .blocking import Client, Job
from .submitting import Paths

Answer = TypeVar("Answer")


class AsyncClient:
    """`Client`, with the same keywords, whose calls are awaited. Use it in `async with`."""

    def __init__(self, address: str, **options: Any) -> None:
        self._client = Client(address, **options)
        # A watcher holds a thread, and must not hold up the call that would cancel its job.
        self._threads = ThreadPoolExecutor(2 * MAX_QUEUED_JOBS, thread_name_prefix="cocoa-client")

    async def submit(self, data: Paths = None, **settings: Any) -> AsyncJob:
        return await self._queue(self._client.submit, data, **settings)

    async def cross_validate(self, data: Paths = None, **settings: Any) -> AsyncJob:
        return await self._queue(self._client.cross_validate, data, **settings)

    async def evaluate(self, model: Model, data: Paths = None, **flags: Any) -> AsyncJob:
        return await self._queue(self._client.evaluate, model, data, **flags)

    async def predict(self, model: Model, data: Paths, output: PathLike, **flags: Any) -> AsyncJob:
        return await self._queue(self._client.predict, model, data, output, **flags)

    async def job(self, job_id: str | None = None) -> AsyncJob:
        return AsyncJob(self, await self._run(self._client.job, job_id))

    async def jobs(self) -> list[AsyncJob]:
        return [AsyncJob(self, job) for job in await self._run(self._client.jobs)]

    async def status(self) -> dict[str, Any]:
        return await self._run(self._client.status)

    async def retire(self, rank: int, *, undo: bool = False) -> None:
        await self._run(partial(self._client.retire, rank, undo=undo))

    async def close(self) -> None:
        await asyncio.to_thread(self._client.close)
        self._threads.shutdown(wait=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _queue(self, call: Callable[..., Job], /, *arguments: Any, **more: Any) -> AsyncJob:
        return AsyncJob(self, await self._run(partial(call, *arguments, **more)))

    async def _run(self, call: Callable[..., Answer], *arguments: Any) -> Answer:
        try:
            running = self._threads.submit(call, *arguments)
        except RuntimeError:
            raise ServerError("the client is closed") from None
        return await asyncio.wrap_future(running)


class AsyncJob:
    """`Job`, whose calls are awaited. Cancelling a task stops its wait, and not the job."""

    def __init__(self, client: AsyncClient, job: Job) -> None:
        self.id, self._job, self._run = job.id, job, client._run  # noqa: SLF001

    async def watch(self, timeout: float | None = None) -> AsyncGenerator[Progress, None]:
        watch = self._job._watch(timeout)  # noqa: SLF001
        news = iter(watch)
        try:
            while (progress := await self._run(lambda: next(news, None))) is not None:
                yield progress
        finally:
            watch.stop()

    async def result(self, timeout: float | None = None) -> Result:
        await self._until_ended(timeout)
        return await self._run(self._job._fetch_result)  # noqa: SLF001

    async def wait(self, timeout: float | None = None) -> dict[str, Any]:
        await self._until_ended(timeout)
        return await self._run(self._job.wait)

    async def status(self) -> dict[str, Any]:
        return await self._run(self._job.status)

    async def model(self) -> Model:
        return await self._run(self._job.model)

    async def snapshot(self) -> Snapshot:
        return await self._run(self._job.snapshot)

    async def predict(self, X: Any) -> Array:
        return await self._run(self._job.predict, X)

    async def cancel(self) -> None:
        await self._run(self._job.cancel)

    async def _until_ended(self, timeout: float | None) -> None:
        async with aclosing(self.watch(timeout)) as news:
            async for _ in news:
                pass
