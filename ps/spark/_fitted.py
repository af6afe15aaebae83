"""What a fit leaves, in MLlib's shapes, and its place in a saved model."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .. import migrations
from ..base.arrays import Floats
from ..base.limits import MAX_VALUE
from ..errors import InputError
from ..model import Model, ModelRecord
from ..objective.losses import SOFTMAX

_PIECE_BYTES = 2**22


@dataclass(frozen=True)
class Certificate:
    """The defaults are those of a model that is exact without training."""

    converged: bool = True
    relative_gap: float = 0.0
    objective: float = 0.0


@dataclass(frozen=True, eq=False)
class Fitted:
    loss: str
    coef: Floats
    """On the user's features: a row for each class under softmax, and otherwise one row."""
    intercepts: Floats
    """Infinite for a class that is certain, or that never occurred."""
    certificate: Certificate = Certificate()
    objectives: tuple[float, ...] = ()
    """At each certificate. These and the rounds are not saved."""
    rounds: int = 0

    @property
    def class_count(self) -> int:
        return len(self.coef) if self.loss == SOFTMAX else 2

    def as_model(self) -> Model:
        coef, intercepts = self.coef.copy(), self.intercepts.clip(-MAX_VALUE, MAX_VALUE)
        record = ModelRecord(
            coef=coef if self.loss == SOFTMAX else coef[0],
            intercept=intercepts if self.loss == SOFTMAX else float(intercepts[0]),
            classes=None if self.loss == "squared" else np.arange(float(self.class_count)),
            loss=self.loss,
            index_base=None,
        )
        return Model(record)

    def save(self, session: Any, path: str) -> dict[str, Any]:
        """Through Spark, which knows the file system. Returns what `load` needs beside it."""
        content = np.column_stack([self.coef, self.intercepts]).astype("<f8").tobytes()
        starts = range(0, len(content), _PIECE_BYTES)
        pieces = [(start, content[start : start + _PIECE_BYTES]) for start in starts]
        session.createDataFrame(pieces, "start long, content binary").coalesce(1).write.parquet(
            path
        )
        version = migrations.VERSIONS["Spark model"]
        header = {"version": version, "loss": self.loss, "shape": self.coef.shape}
        return header | {"certificate": asdict(self.certificate)}

    @classmethod
    def load(cls, session: Any, path: str, header: dict[str, Any]) -> Fitted:
        migrations.check_version("Spark model", header["version"], path)
        pieces = sorted(session.read.parquet(path).collect(), key=lambda piece: piece.start)
        content, (rows, width) = b"".join(piece.content for piece in pieces), header["shape"]
        if len(content) != 8 * rows * (width + 1):
            raise InputError(f"{path} is damaged: it does not hold {rows} x {width:,} weights")
        weights = np.frombuffer(content, "<f8").reshape(rows, width + 1)
        return cls(
            header["loss"], weights[:, :-1], weights[:, -1], Certificate(**header["certificate"])
        )
