"""The squared loss, solved on Gram matrices.

For this loss Newton's quadratic model is exact, and its Hessian is the same for every penalty and
every target. So many targets, or the hundreds of fits of a cross-validation, need few passes over
the rows, or none.
"""

from __future__ import annotations

from collections.abc import Container
from functools import cached_property

import numpy as np

from .. import tuning
from ..base.arrays import Array, Floats
from ..methods.newton.hessians import DenseHessian
from ..methods.newton.quadratic_model import OrthantModel, ProximalModel, model_for
from ..objective.penalties import Penalty
from ..objective.problem import relative_gap
from ..objective.regulariser import Regulariser
from .moments import Centred

_MAX_STEPS = 20
# Up to this width a step takes every feature. Beyond it, at least so many may enter.
_FEW = 32
# This share of its diagonal keeps the Gram matrix of collinear columns invertible.
_DAMPING = 1e-12


class LeastSquares:
    """Minimises C/2 sum_i s_i (y_i - x_i.w)^2 + g(w) for each target, from where it last ended."""

    def __init__(self, rows: Centred, penalty: Penalty, proves_on_rows: bool) -> None:
        """A Gram matrix rounds more than the rows do, so a final model is proved on those."""
        self._rows, self._penalty, width = rows, penalty, rows.X.shape[1]
        self._regulariser = Regulariser(penalty, width)
        self._gram = rows.gram() if width <= tuning.MAX_DENSE_HESSIAN_WIDTH else None
        self._proves_on_rows, self._solves = proves_on_rows, 0
        self._pulls, self._squares = rows.pull(rows.y).T, rows.weights @ rows.y**2
        self._models: dict[int, OrthantModel | ProximalModel] = {}
        """By the number of weights, since the penalty treats them all alike."""
        self.coef = np.zeros((rows.y.shape[1], width))
        self._sums = self._pulls.copy(), self._squares.copy()
        """X'Sr and r'Sr of each target's residuals r."""

    @property
    def intercept(self) -> Floats:
        return np.asarray(self._rows.y_mean - self.coef @ self._rows.x_mean)

    def solve(self, costs: Floats, tol: float, without: Container[int]) -> tuple[Array, Floats]:
        """Each target's steps and relative duality gap, which is above `tol` if it gave up.

        It also leaves out a target whose C is infinite, for with no penalty there is no dual point.
        """
        steps, gaps = np.zeros(len(costs), np.intp), np.full(len(costs), np.inf)
        going = np.array([k for k, C in enumerate(costs) if np.inf > C and k not in without], int)
        while len(going) and steps.max() < _MAX_STEPS:
            if self._penalty.is_ridge and self._gram is not None and not steps.any():
                self._solve_ridge(self._gram, going, costs[going])
            else:
                going = going[[self._step(k, costs[k]) for k in going.tolist()]]
            self._sum_residuals(going)
            steps[going] += 1
            gaps[going] = [self._gap(k, costs[k]) for k in going.tolist()]
            going = going[gaps[going] > tol]
        return steps, gaps

    def _solve_ridge(self, gram: Floats, targets: Array, costs: Floats) -> None:
        """With one factorisation for all targets. A second C gets one that serves every C."""
        self._solves += len(set(costs.tolist()))
        if self._solves == 1:
            hessian = _damped(costs[0] * gram, 1.0)
            self.coef[targets] = hessian.solve_all(costs[0] * self._pulls[targets])
            return
        values, axes = self._spectrum
        along = self._pulls[targets] @ axes / np.add.outer(1 / costs, values.clip(min=0))
        self.coef[targets] = along @ axes.T

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        assert self._gram is not None
        return np.linalg.eigh(self._gram)

    def _step(self, target: int, C: float) -> bool:
        """False if the model has too many weights for that."""
        w, v, mu = self.coef[target], C * self._sums[0][target], self._penalty.strong_convexity
        if len(free := self._working_set(w, v)) > tuning.MAX_DENSE_HESSIAN_WIDTH:
            return False
        if (model := self._models.get(size := len(free))) is None:
            model = self._models[size] = model_for(Regulariser(self._penalty, size), size)
        w[free] = model.minimise(_damped(C * self._gram_of(free), mu), w[free], (mu * w - v)[free])
        return True

    def _working_set(self, w: Floats, v: Floats) -> Array:
        """The weights that are not 0, and those that are pulled hardest away from it."""
        if len(w) <= _FEW or not self._penalty.dead_zone:
            return np.arange(len(w))
        urges = np.where(w == 0, np.abs(self._penalty.prox(v, 1.0)), np.inf)
        wanted, used = np.flatnonzero(urges), int(np.count_nonzero(w))
        return np.sort(wanted[np.argsort(-urges[wanted])[: used + max(used, _FEW)]])

    def _gram_of(self, free: Array) -> Floats:
        if self._gram is None:
            return self._rows.of_columns(free).gram()
        return self._gram if len(free) == len(self._gram) else self._gram[free][:, free]

    def _sum_residuals(self, targets: Array) -> None:
        rows, coef, (pulls, squares) = self._rows, self.coef[targets], self._sums
        if self._gram is None or self._proves_on_rows:
            residuals = rows.y[:, targets] - rows.times(coef.T)
            pulls[targets], squares[targets] = rows.pull(residuals).T, rows.weights @ residuals**2
            return
        first = self._pulls[targets]
        pulls[targets] = pull = first - coef @ self._gram
        squares[targets] = (self._squares[targets] - ((first + pull) * coef).sum(1)).clip(min=0)

    def _gap(self, target: int, C: float) -> float:
        """As a certificate has it, for the alphas that are the residuals."""
        w, v = self.coef[target], C * self._sums[0][target]
        losses = float(C * self._sums[1][target]) / 2
        excess, conjugate = self._regulariser.within_limit(v)
        # The losses' conjugates add up to C (r'Sr/2 - r'Sy), and y = r + Xw.
        dual = (2 * losses + float(w @ v)) / excess - losses / excess**2 - conjugate
        return relative_gap(losses + self._penalty.value(w), dual)


def _damped(matrix: Floats, mu: float) -> DenseHessian:
    diagonal = matrix.diagonal()
    matrix.flat[:: len(matrix) + 1] += mu + np.where(diagonal > 0, _DAMPING * diagonal, not mu)
    return DenseHessian(matrix)
