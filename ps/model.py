"""A trained linear model, and its file."""

from __future__ import annotations

import io
import json
import lzma
import os
import tokenize
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array, Floats
from .data.summary import column_shift
from .errors import InputError
from .files import PathLike, replace_atomically
from .losses import LOSSES, make_loss
from .threads import ThreadTeam, available_cpus
from .urls import downloaded

FORMAT, FORMAT_VERSION = "cocoa-ps model", 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """Scores a row x as x.coef + intercept. Its methods are thread-safe."""

    coef: Floats
    """Shape (d,). A one-based file's feature 1 is coef[0]."""
    intercept: float
    classes: Floats | None
    """The two labels, ascending; a positive score means the second. None for regression."""
    loss: str
    index_base: int | None
    """The index that the training files gave to coef[0]; None if it was trained on arrays."""

    def decision_function(self, X: Any) -> Floats:
        """The score of each row of a `Dataset`, NumPy array or SciPy matrix.

        Sparse input may be narrower than the model. Its extra features are ignored, with a warning.
        """
        from .data.dataset import Dataset, rows_from_matrix

        if isinstance(X, Dataset):
            rows, width, base = X._rows, X.n_features, X._index_base
        else:
            (rows, width), base = rows_from_matrix(X), None
            if width != len(self.coef) and not hasattr(X, "nnz"):
                raise InputError(f"X has {width} features, but the model has {len(self.coef)}")

        start, stop = self._known_columns(base, width)
        if start > 0 or stop < width:
            _warn_of_extra_features(rows.columns, start, stop)
        w = self._coef_for(base, width)
        return rows.times(w, ThreadTeam(available_cpus())) + self.intercept

    def _known_columns(self, index_base: int | None, width: int) -> tuple[int, int]:
        shift = column_shift(index_base, self.index_base)
        return max(-shift, 0), min(len(self.coef) - shift, width)

    def _coef_for(self, index_base: int | None, width: int) -> Floats:
        """One weight for each column of data with that base and width."""
        start, stop = self._known_columns(index_base, width)
        shift, w = column_shift(index_base, self.index_base), np.zeros(width)
        w[start:stop] = self.coef[start + shift : stop + shift]
        return w

    def predict(self, X: Any) -> Floats:
        """The label of each row, as the training data spelled it, or the regression estimate."""
        return self._labels_for(self.decision_function(X))

    def _labels_for(self, scores: Floats) -> Floats:
        return scores if self.classes is None else self.classes[(scores > 0).astype(np.intp)]

    def predict_proba(self, X: Any) -> Floats:
        """Shape (rows, 2): the probability of each of `classes`. For logistic models."""
        if self.loss != "logistic":
            raise InputError(f"probabilities need a logistic model, and this one is {self.loss}")
        scores = self.decision_function(X)
        return np.exp(-np.logaddexp(0.0, np.column_stack([scores, -scores])))

    def save(self, path: PathLike) -> None:
        """Write the model to exactly `path`, replacing any file there atomically."""
        with replace_atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
            # ZipInfo's fixed date makes equal models equal files.
            archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(self._header()))
            with archive.open(zipfile.ZipInfo("coef.npy"), "w", force_zip64=True) as member:
                np.save(member, self.coef.astype("<f8", copy=False), allow_pickle=False)

    def _header(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "loss": self.loss,
            "intercept": self.intercept,
            "classes": None if self.classes is None else self.classes.tolist(),
            "index_base": self.index_base,
        }


def _warn_of_extra_features(columns: Array, start: int, stop: int) -> None:
    if count := len(np.unique(columns[(columns < start) | (columns >= stop)])):
        hint = "; the data have index 0, but the model's indices start at 1" if start else ""
        message = f"ignored {count:,} feature(s) that the model does not have{hint}"
        warnings.warn(message, stacklevel=3)


def load_model(path: PathLike) -> Model:
    """Read a file written by `Model.save`. Raises `InputError` if it is anything else."""
    with downloaded([os.fspath(path)]) as (local,):
        return _read_model(local)


def _read_model(path: str) -> Model:
    try:
        content = Path(path).read_bytes() if Path(path).is_fifo() else None
        with zipfile.ZipFile(path if content is None else io.BytesIO(content)) as archive:
            header = json.loads(archive.read("header.json"))
            if header["format"] != FORMAT:
                raise ValueError("it has another format")
            if header["version"] > FORMAT_VERSION:
                version = header["version"]
                raise InputError(f"{path} has model format {version}; upgrade cocoa-ps to read it")
            return checked_model(header, _read_npy(archive.read("coef.npy")))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is not a cocoa-ps model, or is damaged: {error}") from None


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    tokenize.TokenError,
    ArithmeticError,
    EOFError,
    KeyError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def _read_npy(npy: bytes) -> Floats:
    stream = io.BytesIO(npy)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    # The bytes that are there, not the shape that the header claims, decide what is allocated.
    coef = np.frombuffer(npy, "<f8", offset=stream.tell()).astype(np.float64)
    if dtype != "<f8" or shape != coef.shape:
        raise ValueError("its coefficients are not a vector of float64")
    return coef


def checked_model(header: dict[str, Any], coef: Floats) -> Model:
    intercept, loss = float(header["intercept"]), header["loss"]
    if not (np.isfinite(intercept) and np.isfinite(coef).all()):
        raise ValueError("its coefficients are not all finite numbers")
    if loss not in LOSSES or header["index_base"] not in (0, 1, None):
        raise ValueError("its loss or index base is unknown")
    classes = np.array(header["classes"], np.float64) if make_loss(loss).classifies else None
    if classes is not None and classes.shape != (2,):
        raise ValueError("it does not list two classes")
    return Model(
        coef=coef, intercept=intercept, classes=classes, loss=loss, index_base=header["index_base"]
    )
