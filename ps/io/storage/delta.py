"""The live files of a Delta table, as the deltalake library reads them from its log."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from ...data.spelling import without_zeros
from ...errors import InputError
from .trees import FILE, FOLDER, Entry, Tree
from .urls import canonical, local_path

_STORES = ("s3://", "gs://", "az://", "abfs://", "abfss://", "hdfs://")
# With these, and columns that are not mapped, a file's rows still mean what they say.
_HARMLESS = {"columnMapping", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck"}
_OUTSIDE = re.compile(r"^/|^\w+:/|(^|/)\.\.(/|$)")
_EXPORT = "export its rows to a plain folder"


def live_files(tree: Tree, table: Entry) -> Iterator[tuple[Entry, dict[str, str]]]:
    """Those of the latest version, each with its partition's cells."""
    if tree.admit and not tree.system:
        _admit_all(tree, table.child("_delta_log"))
    try:
        live = _read_log(*_address(tree, table))
    except InputError as error:
        raise InputError(f"{table.location} is a Delta table {error}") from None
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the library is no Exception.
        # Its words spell the location in ways that a pool's worker could not hide.
        cause = "" if tree.admit else ": " + " ".join(str(error).split())[:300]
        raise InputError(f"{table.location}: its Delta log cannot be read{cause}") from None
    folders = list({path.rpartition("/")[0] for path in live})
    places = [table.child(folder) if folder else table for folder in folders]
    listed = {
        f"{folder}/{entry.name}".lstrip("/"): entry
        for folder, entries in zip(folders, tree.map(tree.entries, places), strict=True)
        for entry in entries
    }
    for path, cells in live.items():
        if (file := listed.get(path)) is None or tree.kind(file) != FILE:
            raise InputError(f"{table.child(path).location} is in the Delta log, but is missing")
        yield file, cells


def _admit_all(tree: Tree, folder: Entry) -> None:
    """The library would follow any link in the log, and wait on any pipe."""
    for entry in tree.entries(folder):
        if (kind := tree.kind(entry)) == FOLDER and not Path(entry.path).is_symlink():
            _admit_all(tree, entry)
        elif kind != FILE:
            raise InputError(f"{entry.location} is not a regular file")


def _address(tree: Tree, table: Entry) -> tuple[str, dict[str, str]]:
    """The table's URL and options, with which the library reaches the place that we do."""
    is_local = not tree.system or local_path(table.location)
    place = os.path.realpath(table.path) if is_local else canonical(table.location)
    if unquote(place) != place:
        raise InputError("with a % escape in its path, which deltalake misreads; rename it")
    if is_local:
        return Path(place).as_uri(), {}
    if not place.startswith(_STORES):
        raise InputError("in a kind of store that deltalake cannot read; copy it to a disk")
    options = {}
    if place.startswith("s3://"):
        s3, endpoint = tree.system, tree.system.s3.meta.endpoint_url
        options = {
            "aws_endpoint_url": not endpoint.endswith(".amazonaws.com") and endpoint,
            "allow_http": endpoint.startswith("http://") and "true",
            "aws_skip_signature": s3.anon and "true",
            "aws_access_key_id": s3.key,
            "aws_secret_access_key": s3.secret,
            "aws_session_token": s3.token,
        }
    return quote(place, safe=":/@="), {name: value for name, value in options.items() if value}


def _read_log(url: str, options: dict[str, str]) -> dict[str, dict[str, str]]:
    """The cells of each live file, by its path below the table."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            "and needs the `delta` extra; install it, or `pip install deltalake`"
        ) from None
    table = DeltaTable(url, storage_options=options)
    metadata, features = table.metadata(), set(table.protocol().reader_features or ())
    if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
        raise InputError(f"with column mapping, which cannot be read; {_EXPORT}")
    for feature in sorted(features - _HARMLESS):
        name = "deletion vectors" if feature == "deletionVectors" else f"the feature {feature}"
        raise InputError(f"with {name}, which cannot be read; {_EXPORT}")
    added = table.get_add_actions(flatten=True)
    columns = {
        name: _as_text(added[f"partition.{name}"])
        for name in (metadata.partition_columns if added.num_rows else ())
    }
    live, base = {}, unquote(table.table_uri).rstrip("/") + "/"
    for row, spelled in enumerate(added["path"].to_pylist()):
        if _OUTSIDE.search(path := unquote(spelled).removeprefix(base)):
            raise InputError(f"whose file {Path(path).name} lies outside its folder; {_EXPORT}")
        live[path] = {name: (cells[row] or "").strip() for name, cells in columns.items()}
    return live


def _as_text(column: Any) -> list[str | None]:
    """A decimal is spelled as one that is stored in a file would be."""
    from arro3.core import DataType

    cells = column.cast(DataType.string()).to_pylist()
    is_decimal = "Decimal" in str(column.type)
    return [cell and without_zeros(cell) for cell in cells] if is_decimal else list(cells)
