"""From a file, ours or LIBLINEAR's, to a model whose every part has been checked."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Mapping
from dataclasses import MISSING
from pathlib import Path
from types import NoneType
from typing import IO, Any

import numpy as np

from ..base.arrays import Array
from ..base.text import stored_text
from ..data.labels import label_text, typed_labels
from ..data.schema import Schema
from ..errors import InputError, NewerFormatError
from ..io.storage.files import ARCHIVE_DAMAGE, PathLike
from ..io.storage.input_file import naming_os_errors
from ..io.storage.urls import downloaded
from ..objective.config import KEPT_SETTINGS, JobConfig
from ..objective.losses import LOSSES, make_loss
from .archive import is_model_archive, read_archive
from .liblinear import is_liblinear_model, read_liblinear_model
from .record import ModelRecord

_HEAD_BYTES = 256

# A field's kinds. [kind] is a list of that kind, and `_Absent` lets the field be left out.
_Absent = type(MISSING)
_NUMBER = int | float
_HEADER_KINDS = {
    "loss": (str,),
    "index_base": (int, NoneType),
    "intercept": (_NUMBER, [_NUMBER]),
    "classes": ([str | _NUMBER], NoneType),
    "label_type": (str,),
    "has_scale": (bool,),
    "has_buckets": (bool,),
    "normalize": (bool,),
    "table": (dict, NoneType),
    "tie_order": ([int],),
    "loss_parameter": (_NUMBER, NoneType, _Absent),
    "settings": (dict, _Absent),
}


def is_model_file(path: str) -> bool:
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return is_liblinear_model(head) or is_model_archive(head)


def read_model(path: PathLike) -> ModelRecord:
    with (
        downloaded([os.fspath(path)]) as (local,),
        naming_os_errors(local),
        Path(local).open("rb") as file,
    ):
        seekable = file if file.seekable() else io.BytesIO(file.read())
        is_text = is_liblinear_model(head := seekable.read(_HEAD_BYTES))
        seekable.seek(0)
        if not is_text and not head.startswith(b"PK"):
            kinds = "is not a cocoa-ps model, nor LIBLINEAR's"
            raise InputError(f"{local} {kinds}; in a command, MODEL comes before DATA")
        return (read_liblinear_model if is_text else _read_our_model)(seekable, local)


def _read_our_model(file: IO[bytes], path: str) -> ModelRecord:
    try:
        return checked_model(*read_archive(file, path))
    except NewerFormatError:
        raise
    except ARCHIVE_DAMAGE as error:
        raise InputError(f"{path} is not a cocoa-ps model, or is damaged: {error}") from None


def checked_model(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> ModelRecord:
    """From flat arrays. Any flaw raises `ValueError`."""
    _check_kinds(header, _HEADER_KINDS)
    loss, base, table = header["loss"], header["index_base"], header["table"]
    if loss not in LOSSES or base not in (0, 1, None):
        raise ValueError("its loss or index base is unknown")
    classes = (
        _checked_classes(header["classes"] or [], header["label_type"])
        if make_loss(loss).classifies
        else None
    )
    is_stacked = LOSSES[loss].stacks_classes
    shape = (len(classes),) if classes is not None and (len(classes) > 2 or is_stacked) else ()
    coef, scale = arrays["coef"], arrays.get("scale")
    coef = coef.reshape(*shape, len(coef) // math.prod(shape))
    intercept = np.array(header["intercept"], np.float64)
    if intercept.shape != shape or not (np.isfinite(intercept).all() and np.isfinite(coef).all()):
        raise ValueError("its coefficients are not all finite numbers")
    if scale is not None and (len(scale) != coef.shape[-1] or not (scale > 1e-300).all()):
        raise ValueError("its scale is not a positive number for each feature")
    if header["has_buckets"] != ("buckets" in arrays) or (header["has_buckets"] and not table):
        raise ValueError("its buckets do not go with its header")
    schema = None if table is None else Schema.from_plain(table, arrays.get("buckets"))
    if schema is not None and schema.width != coef.shape[-1]:
        raise ValueError("its table does not name each feature")
    if schema is not None and not schema.is_sorted():
        raise ValueError("its table's indicators are not sorted")
    if schema is not None and schema.offset and classes is not None:
        raise ValueError("a classifier cannot have an offset column")
    tie_order = tuple(map(int, header["tie_order"]))
    if tie_order and sorted(tie_order) != list(range(0 if classes is None else len(classes))):
        raise ValueError("its order for ties does not list each class")
    if (parameter := header.get("loss_parameter")) is not None:
        own = make_loss(loss, parameter)
        if not (own.setting and own.measure and math.isfinite(parameter)) or own.fault():
            raise ValueError("its loss cannot have that parameter")
    precision = arrays["precision"].reshape(coef.shape) if "settings" in header else None
    if precision is not None and not ((precision >= 0) & np.isfinite(precision)).all():
        raise ValueError("its precisions are not all finite numbers of 0 or more")
    return ModelRecord(
        coef=coef,
        intercept=intercept if shape else float(intercept),
        classes=classes,
        loss=loss,
        index_base=None if base is None else int(base),
        scale=scale,
        normalize=header["normalize"],
        table=schema,
        tie_order=tie_order,
        loss_parameter=None if parameter is None else float(parameter),
        precision=precision,
        settings=_checked_settings(header.get("settings", {}), loss),
    )


def _checked_settings(stored: Mapping[str, Any], loss: str) -> dict[str, Any]:
    """Any that a later release keeps are left out."""
    known = {name: stored[name] for name in KEPT_SETTINGS if stored.get(name) is not None}
    config = JobConfig(loss, **known) if known else None
    return {name: getattr(config, name) for name in known}


def _check_kinds(stored: Mapping[str, Any], kinds: Mapping[str, tuple[Any, ...]]) -> None:
    def is_of(value: Any, kind: Any) -> bool:
        if isinstance(kind, list):
            return isinstance(value, list | tuple) and all(isinstance(v, kind[0]) for v in value)
        return isinstance(value, kind)

    for name, allowed in kinds.items():
        if not any(is_of(stored.get(name, MISSING), kind) for kind in allowed):
            raise ValueError(f"its field {name!r} is missing, or of the wrong kind")


def _checked_classes(listed: Any, label_type: str) -> Array:
    if label_type:
        listed = list(map(label_text, listed))
    is_text = all(isinstance(label, str) for label in listed)
    classes = np.array(
        list(map(stored_text, listed)) if is_text else listed,
        str if is_text else np.float64,
    )
    if len(np.unique(classes)) < max(len(classes), 2):
        raise ValueError("it does not list two or more distinct classes")
    return typed_labels(listed, label_type) if label_type else classes
