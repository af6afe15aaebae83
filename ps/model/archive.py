"""A model's file: a ZIP archive of a JSON header and arrays. docs/formats.md gives the layout."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from .. import migrations
from ..base.arrays import Floats, array_from_npy
from ..base.limits import MAX_MODEL_WEIGHTS
from ..io.storage.files import PathLike, replace_atomically

FORMAT, FORMAT_VERSION = "cocoa-ps model", migrations.VERSIONS["model"]
_HEADER, _ENCRYPTED = "header.json", 1
_MAX_BYTES = {_HEADER: 2**26, "coef.npy": 8 * MAX_MODEL_WEIGHTS + 2**16, "scale.npy": 2**30}


def is_model_archive(head: bytes) -> bool:
    return head.startswith(b"PK") and _HEADER.encode() in head


def write_archive(header: Mapping[str, Any], arrays: Mapping[str, Floats], path: PathLike) -> None:
    with replace_atomically(path) as file:
        pack_archive(header, arrays, file)


def pack_archive(header: Mapping[str, Any], arrays: Mapping[str, Floats], file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        # ZipInfo's fixed date makes equal models equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, np.ascontiguousarray(array, "<f8"), allow_pickle=False)


def read_archive(file: IO[bytes], path: str) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The header as today's, and the arrays, flat. Damage raises one of `ARCHIVE_DAMAGE`."""
    with zipfile.ZipFile(file) as archive:

        def read(name: str) -> bytes:
            if name not in archive.namelist() or archive.getinfo(name).flag_bits & _ENCRYPTED:
                raise ValueError(f"its {name} is missing or encrypted")
            if archive.getinfo(name).file_size > _MAX_BYTES[name]:
                raise ValueError(f"its {name} is larger than any model's")
            return archive.read(name)

        header = json.loads(read(_HEADER))
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("it has another format")
        if not isinstance(header.get("version"), int):
            raise ValueError("it has no version")
        header = migrations.model_header(header, path)
        names = ["coef", "scale"] if header.get("has_scale") else ["coef"]
        return header, {name: _read_npy(read(f"{name}.npy")) for name in names}


def _read_npy(npy: bytes) -> Floats:
    if (array := array_from_npy(npy)).dtype != "<f8":
        raise ValueError("an array is not of float64")
    return array.astype(np.float64).reshape(-1)
