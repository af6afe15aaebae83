"""Who may call what: TLS, client certificates, and tokens with rights."""

from __future__ import annotations

import hashlib
import hmac
import ssl
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from ps.cluster.embedding.conferring import CONFER
from ps.cluster.wire.channels import is_loopback, parse_address
from ps.cluster.wire.credentials import TOKEN_VARIABLE, Identity, find_tokens, read_authority
from ps.cluster.wire.user_token import user_token
from ps.errors import InputError

from .refusal import Code, Context, RefusalError


class Right(Flag):
    WORK = auto()
    SUBMIT = auto()
    READ = auto()


_ALL = Right.WORK | Right.SUBMIT | Right.READ
_HEALTH = "/grpc.health.v1.Health/"
# A method that is not listed needs every right.
_NEEDED = {
    "/ps.v1.WorkerService/Join": Right.WORK,
    CONFER: Right.WORK,
    **{
        f"/ps.v1.JobService/{name}": Right.SUBMIT
        for name in ("SubmitJob", "SubmitWithPrior", "SubmitScoring", "CancelJob", "RetireRank")
    },
    **{
        f"/ps.v1.JobService/{name}": Right.READ
        for name in ("GetJob", "ListJobs", "WatchJob", "PullModel", "Predict", "GetStatus")
    },
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": Right.READ,
    # Not served, but tools try it first, and must hear UNIMPLEMENTED to fall back.
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo": Right.READ,
}


def _digest(token: str) -> bytes:
    """Digests have one length, so that comparing them does not give away a token's."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


class TokenSource(NamedTuple):
    """Where the server found tokens with these rights: in the file, or else in the variable."""

    file: str | None
    variable: str
    rights: Right


@dataclass(frozen=True)
class Access:
    identity: Identity | None = None
    client_ca: bytes | None = None
    tokens: tuple[tuple[bytes, Right], ...] = field(default=(), repr=False)
    insecure: bool = False
    user_token_file: Path | None = None
    """Set if the only token is the user's own."""
    token_sources: tuple[TokenSource, ...] = ()
    cert_file: Path | None = None

    @classmethod
    def read(
        cls,
        *,
        tls_cert: str | None,
        tls_key: str | None,
        tls_client_ca: str | None,
        token_file: str | None,
        worker_token_file: str | None,
        submit_token_file: str | None,
        read_token_file: str | None,
        insecure: bool,
    ) -> Access:
        identity = Identity.read(tls_cert, tls_key)
        if tls_client_ca and identity is None:
            raise InputError("--tls-client-ca needs --tls-cert and --tls-key")
        sources = (
            TokenSource(token_file, TOKEN_VARIABLE, _ALL),
            TokenSource(worker_token_file, "COCOA_WORKER_TOKEN", Right.WORK),
            TokenSource(submit_token_file, "COCOA_SUBMIT_TOKEN", Right.SUBMIT | Right.READ),
            TokenSource(read_token_file, "COCOA_READ_TOKEN", Right.READ),
        )
        found = {source: find_tokens(source.file, source.variable) for source in sources}
        tokens = tuple((_digest(token), s.rights) for s in sources for token in found[s])
        with_all = {digest for digest, rights in tokens if rights == _ALL}
        if any(digest in with_all for digest, rights in tokens if rights != _ALL):
            rule = f"on a server, --token-file and {TOKEN_VARIABLE} grant every right"
            raise InputError(f"{rule}, but the same token is also given fewer")
        return cls(
            identity,
            read_authority(tls_client_ca) if tls_client_ca else None,
            tokens,
            insecure,
            token_sources=tuple(source for source in sources if found[source]),
            cert_file=Path(tls_cert).absolute() if tls_cert else None,
        )

    @classmethod
    def of_one_fit(cls, identity: Identity | None, token: str, worker_token: str) -> Access:
        return cls(identity, tokens=((_digest(token), _ALL), (_digest(worker_token), Right.WORK)))

    def guarding(self, addresses: Iterable[str]) -> Access:
        """The access for a server that listens there. Loopback is open to the machine's users."""
        for address in addresses:
            self._check_exposure(address)
        if self.tokens or self.client_ca or self.insecure:
            return self
        own = user_token()
        return replace(self, tokens=((_digest(own.text), _ALL),), user_token_file=own.path)

    def _check_exposure(self, address: str) -> None:
        if self.insecure or is_loopback(parse_address(address)[0]):
            return
        lacking = [] if self.identity else ["encryption (--tls-cert and --tls-key)"]
        if not (self.tokens or self.client_ca):
            lacking.append("authentication (a token, or --tls-client-ca)")
        if lacking:
            needs = " and ".join(lacking)
            raise InputError(f"listening on {address} needs {needs}, or else --insecure")

    def grpc_credentials(self) -> grpc.ServerCredentials | None:
        if self.identity is None:
            return None
        pair = (self.identity.key, self.identity.chain)
        return grpc.ssl_server_credentials([pair], self.client_ca, self.client_ca is not None)

    def ssl_context(self) -> ssl.SSLContext | None:
        context = self.identity.server_context() if self.identity else None
        if context is not None and self.client_ca is not None:
            context.load_verify_locations(cadata=self.client_ca.decode())
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def check(self, token: str | None, needed: Right) -> None:
        """Raises `RefusalError`. Without tokens, whoever can connect has every right."""
        if not self.tokens:
            return
        shown, granted = _digest(token or ""), Right(0)
        for digest, rights in self.tokens:  # No early exit: the time must not tell which matched.
            granted |= rights if hmac.compare_digest(shown, digest) else Right(0)
        if not granted:
            cause = "the token is not valid" if token else "the server wants a token"
            if self.user_token_file:
                cause = "the server wants the token of the user who started it, from the file"
                cause += " that its log names"
            raise RefusalError(Code.UNAUTHENTICATED, f"{cause}; give --token-file or COCOA_TOKEN")
        if needed not in granted:
            wanted = " and ".join(str(right.name).lower() for right in needed & ~granted)
            raise RefusalError(Code.PERMISSION_DENIED, f"the token lacks the right to {wanted}")


def bearer_token(authorization: str) -> str | None:
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


class AccessControl(grpc.aio.ServerInterceptor):
    """Checks each call once, before any of its messages is read."""

    def __init__(self, access: Access) -> None:
        self._access = access

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        method, metadata = handler_call_details.method, handler_call_details.invocation_metadata
        try:
            if not method.startswith(_HEALTH):
                token = bearer_token(dict(metadata or ()).get("authorization", ""))
                self._access.check(token, _NEEDED.get(method, _ALL))
        except RefusalError as refusal:
            return _refusing_handler(refusal)
        return await continuation(handler_call_details)


def _refusing_handler(refusal: RefusalError) -> Any:
    async def refuse(_: object, context: Context) -> None:
        await context.abort(refusal.code, str(refusal))

    return grpc.stream_stream_rpc_method_handler(refuse)
