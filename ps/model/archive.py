"""A model's file: a ZIP archive of a JSON header and arrays. docs/formats.md gives the layout."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from .. import migrations
from ..base.arrays import Array, array_from_npy
from ..base.limits import MAX_MODEL_WEIGHTS
from ..io.storage.files import PathLike, replace_atomically
from .spreading import spread

FORMAT, FORMAT_VERSION = "cocoa-ps model", migrations.VERSIONS["model"]
_HEADER, _ENCRYPTED = "header.json", 1
_MAX_BYTES = {_HEADER: 2**26} | dict.fromkeys(("coef", "precision"), 8 * MAX_MODEL_WEIGHTS + 2**16)
_MAX_OTHER_BYTES = 2**30
# A hashed model's arrays have other names, so that no program takes them for all 2^N features.
_IN_USE = "_in_use"
# Up to this many weights, `coef.npy` is there too. That is three classes at the default of 20 bits.
_MOST_SPREAD = 2**22


def is_model_archive(head: bytes) -> bool:
    return head.startswith(b"PK") and _HEADER.encode() in head


def write_archive(header: Mapping[str, Any], arrays: Mapping[str, Array], path: PathLike) -> None:
    with replace_atomically(path) as file:
        pack_archive(header, arrays, file)


def pack_archive(header: Mapping[str, Any], arrays: Mapping[str, Array], file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w", compresslevel=1) as archive:

        def write(name: str, array: Array, kind: str = "<f8", is_sparse: bool = False) -> None:
            archive.compression = zipfile.ZIP_DEFLATED if is_sparse else zipfile.ZIP_STORED
            # `open` and ZipInfo give a fixed date, which makes equal models equal files.
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, np.ascontiguousarray(array, kind), allow_pickle=False)

        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            # So the precisions leave the file of a sparse model about as large as without them.
            is_sparse = "precision" in arrays and 8 * int(np.count_nonzero(array)) < array.size
            write(_member(header, name), array, "<u4" if name == "buckets" else "<f8", is_sparse)
        if header.get("has_buckets"):
            coef, buckets = arrays["coef"], arrays["buckets"]
            named = coef.shape[-1] - len(buckets)
            width = named + 2 ** header["table"]["hash_bits"]
            if len(np.atleast_2d(coef)) * width <= _MOST_SPREAD:
                whole = spread(coef, np.append(np.arange(named), buckets + named), width)
                write("coef.npy", whole, is_sparse=8 * coef.size < whole.size)


def _member(header: Mapping[str, Any], name: str) -> str:
    return name + _IN_USE * bool(header.get("has_buckets") and name != "buckets") + ".npy"


def read_archive(file: IO[bytes], path: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header as today's, and the arrays, flat. Damage raises one of `ARCHIVE_DAMAGE`."""
    with zipfile.ZipFile(file) as archive:

        def read(name: str, kind: str = _HEADER) -> bytes:
            if name not in archive.namelist() or archive.getinfo(name).flag_bits & _ENCRYPTED:
                raise ValueError(f"its {name} is missing or encrypted")
            if archive.getinfo(name).file_size > _MAX_BYTES.get(kind, _MAX_OTHER_BYTES):
                raise ValueError(f"its {name} is larger than any model's")
            return archive.read(name)

        header = json.loads(read(_HEADER))
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("it has another format")
        if not isinstance(header.get("version"), int):
            raise ValueError("it has no version")
        header = migrations.model_header(header, path)
        names = ["coef", "scale"] if header.get("has_scale") else ["coef"]
        names += ["precision"] * ("settings" in header)
        arrays = {name: _read_npy(read(_member(header, name), name)) for name in names}
        if header.get("has_buckets"):
            arrays["buckets"] = _read_npy(read("buckets.npy", "buckets"), "<u4")
        return header, arrays


def _read_npy(npy: bytes, kind: str = "<f8") -> Array:
    if (array := array_from_npy(npy)).dtype != kind:
        raise ValueError(f"an array is not of {np.dtype(kind).name}")
    return array.copy().reshape(-1)
