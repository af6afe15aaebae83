"""What --http serves: the metrics, a live page, and models. All need the right to read."""

from __future__ import annotations

import base64
import json
import logging
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client.exposition import choose_encoder

from ps.cluster.wire.channels import is_loopback, parse_address
from ps.errors import CocoaError, InputError, ServerError

from ..access import Access, Right, bearer_token
from ..jobs.job import ServerJob
from ..jobs.queue import JobQueue
from ..refusal import Code, RefusalError
from ..workers.membership import Membership
from .document import Document
from .download import Downloads
from .first_steps import FirstSteps, is_wildcard
from .metrics import Metrics
from .views import View, curve_view, status_view

_WITH_A_TOKEN = (
    "To log in, reload the page, and give any user name, with a token as the password. It must be "
    "one from the server's --read-token-file, --submit-token-file or --token-file."
)
_WITH_THE_LINK = (
    'To log in, open the link after "the live page is at" in the server\'s log, which is new at '
    "each start. Or reload the page, and give any user name, with the token of the user who "
    "started the server as the password. The log names its file."
)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A caller that speaks no HTTP, such as a gRPC client, must not fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


class Site:
    def __init__(self, queue: JobQueue, membership: Membership, access: Access) -> None:
        self._queue, self._membership, self._access = queue, membership, access
        self.metrics = Metrics(queue, membership)
        self._document, self._downloads = Document(), Downloads(queue)
        # The link is logged, so it holds a key to this site alone, and not the token. The key is
        # in the path because a browser would send a cookie to every port of the host.
        self._key = secrets.token_hex(16) if access.user_token_file else ""
        self.link_path = self._key and f"{self._key}/"

    @asynccontextmanager
    async def listening(self, address: str, grpc_address: str) -> AsyncIterator[str]:
        """Serve within the block. Yields the page's URL."""
        (host, port), tls = parse_address(address), self._access.ssl_context()
        self._is_open_on_loopback = is_loopback(host) and not (self._access.tokens or tls)
        self._first_steps = FirstSteps(self._queue, self._membership, self._access, grpc_address)
        app = web.Application(middlewares=[self._guard])
        app.on_response_prepare.append(self._add_headers)
        for folder in ("/", "/{key:[0-9a-f]{32}}/"):
            app.router.add_get(folder, self._show_page)
            app.router.add_get(f"{folder}status.json", self._show_status)
            app.router.add_get(f"{folder}curve.json", self._show_curve)
            app.router.add_get(f"{folder}model", self._send_model, allow_head=False)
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

    async def _add_headers(self, _: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._document.headers)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Any web page could otherwise read this one, through a name that it points at loopback.
        if self._is_open_on_loopback and not is_loopback(_host_of(request)):
            raise web.HTTPForbidden(text="without a token, this page answers only as localhost")
        key = request.match_info.get("key", "")
        if not (key and secrets.compare_digest(key, self._key)):
            token = _token_in(request.headers.get("Authorization", ""))
            try:
                self._access.check(token, Right.READ)
            except RefusalError as refusal:
                return self._refused(request, refusal, token)
        return await handler(request)

    def _refused(
        self, request: web.Request, refusal: RefusalError, token: str | None
    ) -> web.Response:
        has_key, is_weak = "key" in request.match_info, refusal.code == Code.PERMISSION_DENIED
        cause = "This link is out of date." if has_key else "This page needs a login."
        if token:
            cause = "That token lacks the right to read." if is_weak else "That token is not valid."
        advice = f"{cause} {_WITH_THE_LINK if self._key else _WITH_A_TOKEN}"
        # After 403 a browser would keep the wrong password, and never ask for another.
        is_bearer = bearer_token(request.headers.get("Authorization", "")) is not None
        response = web.Response(status=403 if is_weak and is_bearer else 401, text=advice)
        if "text/html" in request.headers.get("Accept", ""):
            response.text, response.content_type = self._document.login(advice), "text/html"
        # An open page whose login has lapsed says so, and must not ask again each second.
        has_lapsed = request.path.endswith(".json") and (token or has_key)
        if response.status == 401 and not has_lapsed:
            response.headers["WWW-Authenticate"] = 'Basic realm="cocoa-ps: the password is a token"'
        return response

    async def _show_page(self, _: web.Request) -> web.Response:
        return web.Response(text=self._document.page, content_type="text/html")

    async def _show_metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(
            body=encode(self.metrics.registry), headers={"Content-Type": content_type}
        )

    async def _show_status(self, request: web.Request) -> web.Response:
        status = status_view(self._queue, self._membership, request.query.get("job", ""))
        return _as_json(status | {"start": self._first_steps.view(_reached_as(request))})

    async def _show_curve(self, request: web.Request) -> web.Response:
        if (job := self._job_in(request)).has_ended:
            with suppress(CocoaError):  # It then has no curve.
                await self._queue.result_of(job)
        return _as_json(curve_view(job))

    async def _send_model(self, request: web.Request) -> web.StreamResponse:
        return await self._downloads.send(request, self._job_in(request))

    def _job_in(self, request: web.Request) -> ServerJob:
        if not (job_id := request.query.get("job")) or not (job := self._queue.find(job_id)):
            raise web.HTTPNotFound(text="the server remembers no such job")
        return job


def _as_json(view: View) -> web.Response:
    """A browser refuses the whole of a document that holds a NaN."""
    return web.json_response(json.loads(json.dumps(view), parse_constant=lambda _: None))


def _host_of(request: web.Request) -> str:
    return re.sub(r":[0-9]+$", "", request.host)


def _reached_as(request: web.Request) -> str:
    """The host in the reader's URL if that can name a machine, or else this end's address."""
    with suppress(InputError):
        if not is_wildcard(host := parse_address(f"{_host_of(request)}:0")[0]):
            return host
    own: str = request.get_extra_info("sockname", ["127.0.0.1"])[0]
    return f"[{own}]" if ":" in own else own


def _token_in(authorization: str) -> str | None:
    """A browser cannot be given a bearer token, but it asks its user for a password."""
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() != "basic":
        return bearer_token(authorization)
    try:
        return base64.b64decode(encoded).decode().partition(":")[2]
    except ValueError:
        return None
