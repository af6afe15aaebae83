"""Writing to a URL: the whole file arrives, or the old one stays and the new one is kept here."""

from __future__ import annotations

import logging
import os
import re
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ...errors import CocoaError, InputError
from .urls import file_name, has_query, is_chained, is_session, is_web, opened

# In these an object appears only once it is whole.
_OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://", "az://", "abfs://", "abfss://")
_IN_MEMORY = "memory://"
_RETRY_SECONDS = (1, 3, 9)

_log = logging.getLogger(__name__)


def spare_file(target: str) -> Path:
    """A new, private and empty file in the temporary folder, which is named after the target."""
    name = re.sub(r"[^\w.-]", "_", file_name(target).rpartition("@")[2][-60:], flags=re.ASCII)
    descriptor, path = tempfile.mkstemp(f"-{name}", "cocoa-")
    os.close(descriptor)
    return Path(path)


def keep(spare: Path) -> str:
    """Says where it is: in the working folder if it can be, since TMPDIR may end with the job."""
    with suppress(OSError):
        if (kept := Path.cwd() / spare.name) != spare.resolve():
            kept.touch(0o600, exist_ok=False)
            try:
                shutil.copyfile(spare, kept)
            except OSError:
                kept.unlink()
                raise
            spare, old = kept, spare
            old.unlink()
    return f"a copy is kept as {spare}"


@contextmanager
def uploading(url: str, draft_name: str) -> Iterator[BinaryIO]:
    """Yield a local file, which goes to the URL once the block ends without an error."""
    _check_scheme(url)
    spare = spare_file(url)
    try:
        with spare.open("wb") as file:
            yield file
    except BaseException:
        spare.unlink()
        raise
    try:
        _upload_patiently(spare, url, draft_name)
    except CocoaError as error:
        raise type(error)(f"cannot write {error}; {keep(spare)}") from None
    except BaseException:
        _log.warning("warning: the upload was interrupted; %s", keep(spare))
        raise
    spare.unlink()


def check_uploadable(url: str, draft_name: str) -> None:
    """Only writing beside the target can tell."""
    _check_scheme(url)
    if url.startswith(_IN_MEMORY):
        raise InputError(f"cannot write {url}: it would be gone when this command ends")
    with opened(url) as (system, path), tempfile.NamedTemporaryFile(prefix="cocoa-") as empty:
        if is_web(url):
            return  # Its signature holds for the target alone, which a trial would overwrite.
        if "/" not in path or url.endswith("/") or (is_session(url) and system.isdir(path)):
            raise InputError(f"cannot write {url}: it names no file")
        probe = _beside(path, f"{draft_name}.probe")
        try:
            for _ in range(1 + is_session(url)):  # Not every server renames onto a file.
                _upload(system, Path(empty.name), probe, url, draft_name)
        finally:
            with suppress(Exception):  # The right to write need not include the right to delete.
                system.rm_file(probe)


def _check_scheme(url: str) -> None:
    if is_web(url) and not has_query(url):
        raise InputError(f"cannot write {url}: on the web, only a URL that is presigned for PUT")
    is_known = is_web(url) or is_session(url) or url.startswith((*_OBJECT_STORES, _IN_MEMORY))
    if not is_known or (is_chained(url) and not is_web(url)):
        cause = "a failure there could leave half a file"
        remedy = "give a path, or a URL of S3, GCS, Azure, SFTP or FTP"
        raise InputError(f"cannot write {url}: {cause}; {remedy}")


def _upload_patiently(source: Path, url: str, draft_name: str) -> None:
    for seconds in (*_RETRY_SECONDS, None):
        try:
            with opened(url) as (system, path):
                _upload(system, source, path, url, draft_name)
            return
        except CocoaError as error:
            if isinstance(error, InputError) or seconds is None:
                raise
            _log.warning("warning: %s; trying again in %g s", error, seconds)
            time.sleep(seconds)


def _upload(system: Any, source: Path, path: str, url: str, draft_name: str) -> None:
    if is_web(url):
        _put_presigned(system, source, url)
    elif is_session(url):
        _put_and_rename(
            system, source, path, _beside(path, draft_name), is_ftp=url.startswith("ftp://")
        )
    else:
        system.put_file(str(source), path)


def _put_presigned(system: Any, source: Path, url: str) -> None:
    """It takes no chunks and no type. aiohttp would follow a redirect with a GET, and succeed."""

    async def check(response: Any) -> None:
        if 300 <= response.status < 400:
            raise PermissionError(f"HTTP {response.status}, a redirect, which stores nothing")

    headers = {"Content-Length": str(source.stat().st_size)}
    if re.search(r"[?&]sv=", url):  # Azure's signature.
        headers["x-ms-blob-type"] = "BlockBlob"
    how = {"skip_auto_headers": ["Content-Type"], "allow_redirects": False}
    system.put_file(str(source), url, method="put", headers=headers, raise_for_status=check, **how)


def _put_and_rename(system: Any, source: Path, path: str, draft: str, is_ftp: bool) -> None:
    try:
        if is_ftp:  # fsspec would send each block by a STOR of its own, which not all servers join.
            system.makedirs(path.rpartition("/")[0] or "/", exist_ok=True)
            with source.open("rb") as file:
                system.ftp.storbinary(f"STOR {draft}", file)
        else:
            system.put_file(str(source), draft)
            with suppress(OSError):  # There may be no earlier file, or no modes.
                system.ftp.chmod(draft, stat.S_IMODE(system.ftp.stat(path).st_mode or 0o600))
        system.mv(draft, path)
    except Exception:
        with suppress(Exception):
            system.rm_file(draft)
        raise


def _beside(path: str, name: str) -> str:
    return f"{path.rpartition('/')[0]}/{name}"
