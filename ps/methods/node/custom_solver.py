"""What a user's own local solver for CoCoA+ is given, and how it is loaded."""

from __future__ import annotations

import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.arrays import Floats, dot
from ...errors import InputError
from ...objective.losses import Loss

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, kw_only=True)
class LocalProblem:
    """A node's CoCoA+ subproblem: choose `a` to lower, with d = X.T @ (a - alpha),

        sum_i loss*(-a_i) + w.d + (curvature/2) |d|^2

    where loss* is the conjugate of the loss at label y_i. The arrays are read-only.
    """

    X: csr_array[np.float64]
    """The node's rows, on only the features that they touch."""
    y: Floats
    """-1 or +1 for a classifier."""
    alpha: Floats
    """The present point, which is feasible."""
    w: Floats
    curvature: float
    """sigma' C / (1 - rho)."""
    loss: str
    _loss: Loss

    def objective(self, a: Floats) -> float:
        """The value above; infinite if `a` is infeasible."""
        from ..kernels.sums import sum_conjugates

        change = np.asarray(self.X.T @ (a - self.alpha))
        conjugates = sum_conjugates(self._loss, np.array(a, np.float64), self.y.copy(), np.empty(0))
        value = conjugates + dot(self.w, change) + self.curvature / 2 * dot(change, change)
        return value if np.isfinite(conjugates) else np.inf


LocalSolver = Callable[[LocalProblem], Any]


def load_local_solver(name: str) -> LocalSolver:
    """From "package.module:function" or "path/to/file.py:function"."""
    place, _, function = name.rpartition(":")
    try:
        found = _run_file(place)[function] if place.endswith(".py") else resolve_name(name)
    except (AttributeError, ImportError, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"cannot load the local solver {name}: {error!r}") from None
    if not callable(found):
        raise InputError(
            f"the local solver {name} is not a function; use MODULE:NAME or FILE.py:NAME"
        )
    solver: LocalSolver = found
    return solver


def _run_file(path: str) -> dict[str, Any]:
    sys.path.append(str(Path(path).resolve().parent))  # It may import its neighbours.
    return runpy.run_path(path)
