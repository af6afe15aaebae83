"""What --http serves: the metrics, and a live page. Both need the right to read."""

from __future__ import annotations

import base64
import hashlib
import json
import logging
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client.exposition import choose_encoder

from ps.base.sizes import size_text
from ps.cli import descriptions
from ps.cluster.wire.channels import is_loopback, parse_address
from ps.cluster.wire.views import plain_status
from ps.errors import ServerError

from ..access import Access, Right, bearer_token
from ..api.descriptions import describe_cluster
from ..jobs.queue import JobQueue
from ..refusal import Code, RefusalError
from ..workers.membership import Membership
from .metrics import Metrics

_MAX_POINTS, _SHOWN_ENDED_JOBS, _SHOWN_WAITING_JOBS = 400, 30, 20


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A caller that speaks no HTTP, such as a gRPC client, must not fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


class Site:
    def __init__(self, queue: JobQueue, membership: Membership, access: Access) -> None:
        self._queue, self._membership, self._access = queue, membership, access
        self.metrics = Metrics(queue, membership)
        self._page, self._headers = _assemble_page()
        # The link is logged, so it holds a key to this site alone, and not the token. The key is
        # in the path because a browser would send a cookie to every port of the host.
        self._key = secrets.token_hex(16) if access.user_token_file else ""
        self.link_path = self._key and f"{self._key}/"

    @asynccontextmanager
    async def listening(self, address: str) -> AsyncIterator[str]:
        """Serve within the block. Yields the page's URL."""
        (host, port), tls = parse_address(address), self._access.ssl_context()
        self._is_open_on_loopback = is_loopback(host) and not (self._access.tokens or tls)
        app = web.Application(middlewares=[self._guard])
        for folder in ("/", "/{key:[0-9a-f]{32}}/"):
            app.router.add_get(folder, self._show_page)
            app.router.add_get(f"{folder}status.json", self._show_status)
            app.router.add_get(f"{folder}metrics", self._show_metrics)
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        await (runner := web.AppRunner(app, access_log=None, shutdown_timeout=0.5)).setup()
        try:
            try:
                await web.TCPSite(runner, host.strip("[]"), port, ssl_context=tls).start()
            except OSError as error:
                raise ServerError(f"cannot listen on {address}: {error.strerror}") from None
            yield f"http{'s' if tls else ''}://{host}:{runner.addresses[0][1]}/"
        finally:
            await runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Any web page could otherwise read this one, through a name that it points at loopback.
        host = re.sub(r":[0-9]+$", "", request.host)
        if self._is_open_on_loopback and not is_loopback(host):
            raise web.HTTPForbidden(text="without a token, this page answers only as localhost")
        key = request.match_info.get("key", "")
        try:
            if not (key and secrets.compare_digest(key, self._key)):
                self._access.check(_token_in(request.headers.get("Authorization", "")), Right.READ)
        except RefusalError as refusal:
            if refusal.code == Code.PERMISSION_DENIED:
                raise web.HTTPForbidden(text=str(refusal)) from None
            ask = {"WWW-Authenticate": 'Basic realm="cocoa-ps: the password is a token"'}
            raise web.HTTPUnauthorized(text=str(refusal), headers=ask) from None
        response = await handler(request)
        response.headers.update(self._headers)
        return response

    async def _show_page(self, _: web.Request) -> web.Response:
        return web.Response(text=self._page, content_type="text/html")

    async def _show_metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(
            body=encode(self.metrics.registry), headers={"Content-Type": content_type}
        )

    async def _show_status(self, request: web.Request) -> web.Response:
        """The status, with the curve of the job that was asked for, or else of the latest."""
        jobs = self._queue.jobs
        ended, waiting = (
            [job for job in jobs if job.has_ended],
            [j for j in jobs if not j.has_ended],
        )
        chosen = {*ended[-_SHOWN_ENDED_JOBS:], *waiting[:_SHOWN_WAITING_JOBS]}
        shown = [job for job in jobs if job in chosen]
        status = _with_words(plain_status(describe_cluster(shown, self._membership)))
        status |= {"hidden_jobs": len(jobs) - len(shown), "plotted": None, "curve": []}
        wanted = [job for job in shown if job.id == request.query.get("job")]
        if job := next((job for job in [*wanted, *reversed(shown)] if job.history), None):
            points = [*job.history[:: 1 + len(job.history) // _MAX_POINTS], job.progress()]
            curve = [[point.seconds, point.relative_gap] for point in points if point]
            status |= {"plotted": job.id, "curve": curve}
        # A browser refuses the whole of a document that holds a NaN.
        return web.json_response(json.loads(json.dumps(status), parse_constant=lambda _: None))


def _with_words(status: dict[str, Any]) -> dict[str, Any]:
    """Adds what `cocoa status` would say, and takes out the parts, which may be thousands."""
    held = descriptions.count_parts(status)
    for worker in status["workers"]:
        budget = size_text(worker["memory_budget"])
        worker["words"] = {"parts": f"{held[worker['rank']]:,}", "budget": budget}
    for job in status["jobs"]:
        job["words"] = {
            "loss": job["config"]["loss"] if descriptions.trains(job) else "",
            "state": descriptions.describe_state(job),
            "work": descriptions.describe_work(job),
            "notes": descriptions.describe_notes(job),
            "parts": descriptions.describe_parts(job.pop("parts")),
        }
    return status | {"presence": descriptions.describe_presence(status)}


def _token_in(authorization: str) -> str | None:
    """A browser cannot be given a bearer token, but it asks its user for a password."""
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() != "basic":
        return bearer_token(authorization)
    try:
        return base64.b64decode(encoded).decode().partition(":")[2]
    except ValueError:
        return None


def _assemble_page() -> tuple[str, dict[str, str]]:
    """One document with its style and script inside, and headers that allow it nothing else."""
    folder = files(__package__) / "page"
    page, policy = (folder / "index.html").read_text("utf-8"), ["default-src 'none'"]
    for tag, name in (("style", "page.css"), ("script", "page.js")):
        content = (folder / name).read_text("utf-8")
        page = page.replace(f"<{tag}></{tag}>", f"<{tag}>{content}</{tag}>")
        digest = base64.b64encode(hashlib.sha256(content.encode()).digest()).decode()
        policy.append(f"{tag}-src 'sha256-{digest}'")
    policy += ["connect-src 'self'", "img-src data:", "frame-ancestors 'none'"]
    headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
    return page, headers | {"Content-Security-Policy": "; ".join(policy)}
