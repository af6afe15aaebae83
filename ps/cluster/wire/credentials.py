"""Reading tokens, certificates and keys. No message here repeats a secret."""

from __future__ import annotations

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from ...base.platform import secret_path
from ...base.text import decode_text
from ...errors import InputError
from ...io.storage.files import PathLike
from ...io.storage.input_file import naming_os_errors
from .certificates import certificates_in, fault_of_authorities, fault_of_chain

TOKEN_VARIABLE = "COCOA_TOKEN"
_MAX_FILE_BYTES = 2**20
_TOKEN = re.compile(r"[!-~]{1,4096}")


def _read(path: PathLike) -> str:
    with naming_os_errors(str(path)), Path(path).open("rb") as file:
        content = file.read(_MAX_FILE_BYTES + 1)
    if len(content) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is too large to be a token, a certificate or a key")
    return "".join(
        f"{line.strip()}\n" for line in decode_text(content, str(path)).splitlines() if line.strip()
    )


def checked_tokens(text: str, source: object) -> list[str]:
    """One for each line."""
    tokens = [line.strip() for line in text.splitlines() if line.strip()]
    if not tokens or not all(map(_TOKEN.fullmatch, tokens)):
        raise InputError(f"{source} must hold a token: up to 4,096 ASCII characters, with no space")
    return tokens


def read_tokens(path: PathLike) -> list[str]:
    return checked_tokens(_read(path), path)


def find_tokens(path: PathLike | None, variable: str) -> list[str]:
    """From the file if one is named, or else from the environment."""
    if path is not None:
        return read_tokens(path)
    return checked_tokens(os.environ[variable], variable) if variable in os.environ else []


def read_authority(path: PathLike) -> bytes:
    pem = _read(path)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (ssl.SSLError, TypeError, ValueError):
        raise InputError(f"{path} holds no PEM certificate") from None
    authorities = certificates_in(pem.encode())
    if fault := fault_of_authorities(authorities):
        raise InputError(f"{path}: {fault}")
    # gRPC takes the first of a name, even if it has expired and its renewal follows.
    for lapsed in (authority.pem for authority in authorities if authority.lapse()):
        pem = f"{pem.replace(lapsed, '')}{lapsed}\n"
    return pem.encode()


@dataclass(frozen=True)
class Identity:
    """A certificate chain and its private key, as PEM."""

    chain: bytes
    key: bytes = field(repr=False)

    @classmethod
    def read(cls, cert: PathLike | None, key: PathLike | None) -> Identity | None:
        if cert is None and key is None:
            return None
        if cert is None or key is None:
            raise InputError("--tls-cert and --tls-key go together")
        identity = cls(_read(cert).encode(), _read(key).encode())
        try:
            identity.server_context()  # gRPC would only say that it failed.
        except ssl.SSLError as error:
            cause = "are no PEM certificate and key"
            if "MISMATCH" in str(error):
                cause = "do not belong together"
            elif re.search("TOO_SMALL|TOO_WEAK", str(error)):
                cause = "are too weak; use SHA-2, and keys of P-256 or of RSA with 2,048 bits"
            raise InputError(f"{cert} and {key} {cause}") from None
        if fault := fault_of_chain(certificates_in(identity.chain)):
            raise InputError(f"{cert}: {fault}")
        return identity

    def server_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        # `ssl` takes nothing but paths.
        with secret_path(self.chain) as chain, secret_path(self.key) as key:
            context.load_cert_chain(chain, key, password=_refuse_password)
        return context


def _refuse_password() -> NoReturn:
    raise InputError("the --tls-key has a passphrase, which a daemon cannot ask for")


@dataclass(frozen=True)
class Credentials:
    """What a client or a worker shows to a server, and expects of it."""

    token: str | None = field(default=None, repr=False)
    tls: bool = False
    ca: bytes | None = None
    """None for gRPC's own list of public authorities."""
    identity: Identity | None = None
    server_name: str | None = None
    insecure: bool = False

    @classmethod
    def read(
        cls,
        *,
        token: str | None = None,
        token_file: PathLike | None = None,
        tls: bool = False,
        tls_ca: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        tls_server_name: str | None = None,
        insecure: bool = False,
    ) -> Credentials:
        given = token is not None and checked_tokens(token, "token")
        tokens = given or find_tokens(token_file, TOKEN_VARIABLE)
        ca, identity = read_authority(tls_ca) if tls_ca else None, Identity.read(tls_cert, tls_key)
        tls = bool(tls or ca or identity or tls_server_name)
        return cls(next(iter(tokens), None), tls, ca, identity, tls_server_name, insecure)
