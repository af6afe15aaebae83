"""The errors that the library raises on purpose."""

from __future__ import annotations

import re
from typing import Any

_IN_ONE_URL = r"(?:(?!://).)"
# What follows a colon is a port if it is all digits.
PASSWORD = re.compile(
    rf"(://[^/\s:@[]*(?:@[^/\s:@[]*)?:)(?!\s|[0-9]+[/\s:,?])"
    rf"(?P<password>{_IN_ONE_URL}*?(?:@[^/?\s]*)?)(?=@)"
)
# A user name may be a token: if it stands alone, or on the web, where a dummy password may follow.
# In Azure's and Oracle's URLs it is a container.
USER = re.compile(
    r"(?i)(?<!abfs)(?<!abfss)(?<!wasb)(?<!wasbs)(?<!az)(?<!oci)://(?P<user>[^/\s:?#]+):?@(?![^/\s]*@)"
    r"|(?:(?<=http)|(?<=https))://(?P<web_user>[^/\s:?#]+):[^/\s]*@"
)
# Off the web a `?` may be a pattern. The punctuation after a URL belongs to the sentence.
_QUERY = re.compile(
    rf"(https?:/[^\s?]*|://{_IN_ONE_URL}*?(?=\?[\w.-]+=))\?(?:{_IN_ONE_URL}*&[\w.-]+=)?"
    r"""\S*?(?=[:,;'")]{0,3}(?:\s|$))"""
)


def without_secrets(text: str) -> str:
    """The text with the password, any token and the query taken out of each URL in it."""
    return _QUERY.sub(r"\1", PASSWORD.sub(r"\1***", USER.sub("://***@", text)))


class CocoaError(Exception):
    """Something failed, and the message says what. The base of every error here."""

    reason = "failed"
    """A code for programs, which travels with the error. The message is for people alone."""

    def __init__(self, *args: object) -> None:
        # Any message may name a file, and so a URL.
        super().__init__(*(without_secrets(a) if isinstance(a, str) else a for a in args))


class InputError(CocoaError, ValueError):
    """A setting, a data file or a model file cannot be used."""

    reason = "bad-input"


class NewerFormatError(InputError):
    """A later release wrote the file. It is not damaged, so nothing may replace it."""


class NotFoundError(InputError):
    """The server has no such job or rank."""

    reason = "not-found"


class OtherDataError(InputError):
    """A worker brings other rows than those that its rank had when the job began."""

    reason = "other-data"


class ServerError(CocoaError):
    """The server could not be reached, refused a call, or could not run the job."""


class ServerUnavailableError(ServerError):
    """No server answered in time. The call may be worth repeating."""

    reason = "unavailable"
    cause = ""
    """What went wrong at the last try."""
    job_id: str | None = None
    """For `Client.job`, if the call leaves a job behind."""
    fate = ""
    """What becomes of that job, in words."""


class DeadlineError(ServerError, TimeoutError):
    """A job did not end in the time that its caller would wait. It runs on."""

    reason = "deadline"


class AccessError(ServerError):
    """The server wants a token, or the token lacks the right to this call."""

    reason = "access"


class LimitError(ServerError):
    """The server is at one of its limits, or its disk is full."""

    reason = "limit"


class WorkersLostError(ServerError):
    """A job has waited too long for workers, or has lost them too often."""

    reason = "worker-lost"


class CrowdedError(CocoaError):
    """Other jobs hold memory that this one needs. It waits for them, so no user meets this."""

    reason = "crowded"


class ProtocolError(CocoaError):
    """The other end sent something that the protocol does not allow."""

    reason = "protocol"


class OutOfTurnError(ProtocolError):
    """A report answers an order that was never given."""


class OversizeError(ProtocolError):
    """A message announces more bytes than its sender can need."""


# Any other kind, such as a deadline, would mislead if it came from the other end.
_TRAVELLING = (
    InputError,
    NotFoundError,
    OtherDataError,
    AccessError,
    LimitError,
    WorkersLostError,
    CrowdedError,
)


def error_for(reason: str, message: str, default: type[CocoaError] = ServerError) -> CocoaError:
    """An error that another process has sent, or that was stored. `reason` may be empty."""
    error = next((kind for kind in _TRAVELLING if kind.reason == reason), default)(message)
    error.reason = reason or error.reason
    return error


def text_to_send(error: Exception) -> str:
    """Short, and in UTF-8, which cannot hold every file's name."""
    text = str(error) if isinstance(error, CocoaError) else without_secrets(repr(error))
    return text[:1000].encode(errors="backslashreplace").decode()


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped training. `result` holds the best model so far and its true gap."""

    def __init__(self, result: Any) -> None:
        super().__init__("training was interrupted")
        self.result = result
