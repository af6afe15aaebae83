"""An ended job's model, as the file that `cocoa pull` would save."""

from __future__ import annotations

import asyncio
import re
import tempfile
from contextlib import suppress
from typing import IO

from aiohttp import web

from ps.errors import CocoaError
from ps.model import model_record
from ps.model.archive import pack_archive

from ..jobs.job import ServerJob
from ..jobs.queue import JobQueue

_AT_ONCE, _PIECE_BYTES, _STALL_SECONDS, _MAX_NAME = 2, 2**18, 30.0, 60


def file_name(job: ServerJob) -> str:
    """Nothing of the job's name gets through that could mean something to a header or a shell."""
    name = "-".join(re.findall(r"[A-Za-z0-9_]+", job.record.name))[:_MAX_NAME].rstrip("-")
    return f"{name or 'job'}-{job.id}.model"


class Downloads:
    """Each goes through a temporary file, so that a slow reader keeps no model in memory."""

    def __init__(self, queue: JobQueue) -> None:
        self._queue, self._places = queue, asyncio.Semaphore(_AT_ONCE)
        self._writing = asyncio.Lock()

    async def send(self, request: web.Request, job: ServerJob) -> web.StreamResponse:
        """One that is sent to its end fetches the job's result."""
        if not (job.has_ended and job.state.result):
            raise web.HTTPNotFound(text=f"job {job.id} has not ended with a model")
        async with self._places:
            try:
                async with self._writing:
                    file = await self._written(job)
            except (CocoaError, OSError) as error:
                raise web.HTTPServiceUnavailable(text=f"cannot send the model: {error}") from None
            disposition = {"Content-Disposition": f'attachment; filename="{file_name(job)}"'}
            response = web.StreamResponse(headers=disposition)
            response.content_type, response.content_length = "application/octet-stream", file.tell()
            response.force_close()  # So that the reader notices if it is cut short.
            with file, suppress(ConnectionError, TimeoutError):
                await response.prepare(request)
                file.seek(0)
                while piece := await asyncio.to_thread(file.read, _PIECE_BYTES):
                    await asyncio.wait_for(response.write(piece), _STALL_SECONDS)
                self._queue.note_fetched(job)
        return response

    async def _written(self, job: ServerJob) -> IO[bytes]:
        # Beside the checkpoints, since a container's temporary folder may count as memory.
        file = tempfile.TemporaryFile(dir=self._queue.store.folder)  # noqa: SIM115
        try:
            async with self._queue.using_result(job) as result:
                assert result is not None
                await asyncio.to_thread(pack_archive, *model_record(result.model).describe(), file)
        except BaseException:
            file.close()
            raise
        return file
