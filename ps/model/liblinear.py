"""LIBLINEAR's model files, read and written.

A header of "name value" lines ends in "w". A row for each feature follows, and one for the bias if
that is not negative. Two classes have one column, and a positive score means the first label.
"""

from __future__ import annotations

from typing import IO

import numpy as np

from ..base.arrays import Floats
from ..base.text import decode_text
from ..errors import InputError
from ..io.storage.files import PathLike, replace_atomically
from ..objective.losses.base import IDENTITY
from .record import ModelRecord

_CRAMMER_SINGER = "MCSVM_CS"
# The first for each loss is the one that is written.
_SOLVERS = {
    "logistic": ("L2R_LR", "L2R_LR_DUAL", "L1R_LR"),
    "squared-hinge": ("L2R_L2LOSS_SVC", "L2R_L2LOSS_SVC_DUAL", "L1R_L2LOSS_SVC"),
    "hinge": ("L2R_L1LOSS_SVC_DUAL", _CRAMMER_SINGER),
    "squared-epsilon-insensitive": ("L2R_L2LOSS_SVR", "L2R_L2LOSS_SVR_DUAL"),
    "epsilon-insensitive": ("L2R_L1LOSS_SVR_DUAL",),
}


def is_liblinear_model(head: bytes) -> bool:
    return b"solver_type" in head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:11]


def read_liblinear_model(file: IO[bytes], path: str) -> ModelRecord:
    lines = decode_text(file.read(), path).splitlines()
    try:
        end = [line.strip() for line in lines[:100]].index("w")
        header = {words[0]: words[1:] for words in map(str.split, lines[:end]) if words}
        return _model_of(header, np.array(" ".join(lines[end + 1 :]).split(), np.float64))
    except KeyError as error:
        raise InputError(f"{path}: this LIBLINEAR model has no {error} line") from None
    except (IndexError, ValueError) as error:
        raise InputError(f"{path}: this LIBLINEAR model cannot be used: {error}") from None


def _model_of(header: dict[str, list[str]], w: Floats) -> ModelRecord:
    solver, width = header["solver_type"][0], int(header["nr_feature"][0])
    if (loss := next((loss for loss, names in _SOLVERS.items() if solver in names), None)) is None:
        raise ValueError(f"its solver, {solver[:40]}, is no classifier or regression")
    count, bias = int(header["nr_class"][0]), float(header["bias"][0])
    labels = None if "SVR" in solver else np.array(header["label"], np.float64)
    if labels is not None and not len(np.unique(labels)) == len(labels) == count >= 2:
        raise ValueError("it does not list two or more distinct labels")
    is_multiclass = labels is not None and count > 2
    shape = width + (bias >= 0), count if is_multiclass or solver == _CRAMMER_SINGER else 1
    if width < 0 or len(w) != shape[0] * shape[1]:
        raise ValueError(f"it has {len(w):,} weights in place of {shape[0] * shape[1]:,}")
    if not (np.isfinite(w).all() and np.isfinite(bias)):
        raise ValueError("its weights are not all finite")
    w = w.reshape(shape).T
    coef, intercept = w[:, :width], bias * w[:, width:].sum(axis=1) + 0.0
    if labels is None:
        return ModelRecord(
            coef=coef[0], intercept=float(intercept[0]), classes=None, loss=loss, index_base=1
        )
    order, places = np.argsort(labels), tuple(np.argsort(np.argsort(labels)).tolist())
    sign = 1.0 if labels[0] > labels[1] else -1.0
    return ModelRecord(
        coef=coef[order] if is_multiclass else sign * coef[0],
        intercept=intercept[order] if is_multiclass else sign * float(intercept[0]),
        classes=labels[order],
        loss=loss,
        index_base=1,
        tie_order=places if is_multiclass else places[::-1],
    )


def write_liblinear_model(model: ModelRecord, path: PathLike) -> None:
    """Any --scale is folded into the weights."""
    header = {"solver_type": _solver_for(model), "nr_class": "2"}
    _check_exportable(model)
    model = model.full("LIBLINEAR")
    coef = np.atleast_2d(model.coef if model.scale is None else model.coef / model.scale)
    intercept = np.atleast_1d(model.intercept)
    w = np.column_stack([coef, intercept]) if intercept.any() else coef
    if model.classes is not None:
        order = list(model.tie_order or range(len(model.classes)))
        if len(order) == 2:
            order.reverse()  # The second label wins a tie.
            w = w if order[0] == 1 else -w
        else:
            w = w[order]
        labels = " ".join(f"{label:.0f}" for label in model.classes[order].tolist())
        header |= {"nr_class": str(len(order)), "label": labels}
    header |= {"nr_feature": str(coef.shape[1]), "bias": "1" if intercept.any() else "-1"}
    with replace_atomically(path) as file:
        file.write("".join(f"{name} {value}\n" for name, value in header.items()).encode() + b"w\n")
        np.savetxt(file, w.T, "%.17g")


def _solver_for(model: ModelRecord) -> str:
    """That of its loss, or else one that predicts in the same way."""
    if model.loss in _SOLVERS:
        return _SOLVERS[model.loss][0]
    if (loss := model.loss_function).probabilities or loss.link is not IDENTITY:
        raise InputError(f"LIBLINEAR has no model that predicts as --loss {model.loss} does")
    if loss.classifies:
        return _SOLVERS["hinge"][0]
    return _SOLVERS["epsilon-insensitive" if loss.has_kink else "squared-epsilon-insensitive"][0]


def _check_exportable(model: ModelRecord) -> None:
    if model.offset_column:
        raise InputError("LIBLINEAR has no offsets, so this --offset-column model would go wrong")
    if model.normalize:
        raise InputError(
            "LIBLINEAR cannot normalise rows, so this --normalize model would go wrong"
        )
    labels = model.classes
    if labels is not None and (
        labels.dtype.kind == "U" or (labels % 1).any() or abs(labels * 1.0).max() >= 2**31
    ):
        raise InputError("LIBLINEAR's labels are 32-bit whole numbers, and this model's are not")
    if model.index_base == 0:
        cause = "LIBLINEAR's indices start at 1, and those of this model's data at 0"
        raise InputError(f"{cause}; add 1 to each index in the data, and train again")
