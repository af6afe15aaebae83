"""Where a wide regression without a penalty starts, if one process holds its rows as an array.

L-BFGS crawls on strongly correlated columns. One factorisation solves the squared loss whatever
they are, and any loss of the residuals if the rows can be fitted exactly. From a warm start it is
a step, which is taken only if it lowers the loss.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Floats, weighted
from ..base.blas import blas_threads
from ..base.threads import ThreadTeam
from ..data.record import DataRecord
from ..data.rows import DenseRows, Matrix
from ..methods.kernels.sums import sum_losses
from ..methods.node.targets import Targets
from ..objective.problem import Problem

# Its copy of the rows then takes 1 GB.
_MAX_ENTRIES = 2**27


def least_squares_start(data: DataRecord, problem: Problem, team: ThreadTeam, w: Floats) -> Floats:
    """Weights in place of `w`, or `w` itself for a problem of another kind."""
    config, rows = problem.config, data.stored
    is_free = config.lambda_ == 0 and problem.has_many_unpenalised and not config.positive
    if not (is_free and problem.loss.is_of_residual) or config.scale or config.normalize:
        return w
    if not isinstance(rows, DenseRows) or rows.n_entries > _MAX_ENTRIES:
        return w
    targets = Targets(data, problem)
    matrix = Matrix(rows, len(w), problem.has_intercept * problem.constant_feature)
    y, weights = targets.labels(0), weighted(np.ones(rows.n_rows), targets.weights)

    def loss_at(point: Floats) -> float:
        return float(sum_losses(problem.loss, matrix.times(point, team), y, targets.weights))

    residuals = y - matrix.times(w, team)
    with blas_threads(team.size):
        moved: Floats = np.add(w, _fitted(rows, residuals, weights, problem))
    return w if w.any() and loss_at(w) <= loss_at(moved) else moved


def _fitted(rows: DenseRows, y: Floats, weights: Floats, problem: Problem) -> Floats:
    from scipy.linalg import lstsq

    shares = problem.has_intercept * weights / weights.sum()
    # Taking off a row first leaves exactly 0 of a constant column.
    X = np.subtract(rows.values, first := problem.has_intercept * rows.values[0], dtype=float)
    X -= (means := shares @ X)
    X *= np.sqrt(weights)[:, None]
    X /= (norms := np.where((norms := np.linalg.norm(X, axis=0)) > 0, norms, 1.0))
    target = np.sqrt(weights) * (y - shares @ y)
    w = lstsq(X, target, 1e-13, overwrite_a=True, lapack_driver="gelsy")[0] / norms
    intercept = (shares @ y - (first + means) @ w) / problem.constant_feature
    return np.append(w, [intercept] * problem.has_intercept)
