"""The squared loss, solved on Gram matrices.

For this loss Newton's quadratic model is exact, and its Hessian is the same for every penalty and
every target. So a short fit, many targets, or the hundreds of fits of a cross-validation need few
passes over the rows, or none.
"""

from __future__ import annotations

from collections.abc import Container
from functools import cached_property

import numpy as np

from .. import tuning
from ..base.arrays import Array, Floats
from ..methods.kernels.gram import DAMPING, descend
from ..methods.newton.hessians import DenseHessian
from ..objective.penalties import Penalty
from ..objective.problem import relative_gap
from ..objective.regulariser import Regulariser
from .moments import Centred

MAX_STEPS = 20
# On wide rows, at least so many features may enter in a step.
_FEW = 32


class LeastSquares:
    """Minimises C/2 sum_i s_i (y_i - x_i.w)^2 + g(w) for each target, from where it last ended."""

    def __init__(self, rows: Centred, penalty: Penalty, proves_on_rows: bool) -> None:
        """A Gram matrix rounds more than the rows do, so a final model is proved on those."""
        self._rows, self._penalty, width = rows, penalty, rows.X.shape[1]
        self._regulariser = Regulariser(penalty, width)
        self._gram = rows.gram() if width <= tuning.MAX_DENSE_HESSIAN_WIDTH else None
        self._proves_on_rows, self._solves = proves_on_rows, 0
        self._pulls = np.ascontiguousarray(rows.pull(rows.y).T)
        self._squares = rows.squares(rows.y)
        terms = penalty.terms(width)
        assert terms is not None
        self._terms = terms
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
        strengths: list[float] = costs.tolist()
        steps, gaps = [0] * len(costs), [np.inf] * len(costs)
        going = [k for k, C in enumerate(strengths) if np.inf > C and k not in without]
        for step in range(1, MAX_STEPS + 1):
            if not going:
                break
            if self._penalty.is_ridge and self._gram is not None and step == 1:
                self._solve_ridge(self._gram, going, costs[going])
            else:
                going = [k for k in going if self._step(k, strengths[k], tol)]
            self._sum_residuals(slice(None) if len(going) == len(costs) else going)
            for k in going:
                steps[k], gaps[k] = step, self._gap(k, strengths[k])
            going = [k for k in going if gaps[k] > tol]
        return np.array(steps), np.array(gaps)

    def _solve_ridge(self, gram: Floats, targets: list[int], costs: Floats) -> None:
        """With one factorisation for all targets. A second C gets one that serves every C."""
        self._solves += len(set(costs.tolist()))
        if self._solves == 1:
            hessian = DenseHessian(costs[0] * gram).plus(1 + DAMPING * costs[0] * gram.diagonal())
            self.coef[targets] = hessian.solve_all(costs[0] * self._pulls[targets])
            return
        values, axes = self._spectrum
        along = self._pulls[targets] @ axes / np.add.outer(1 / costs, values.clip(min=0))
        self.coef[targets] = along @ axes.T

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        assert self._gram is not None
        return np.linalg.eigh(self._gram)

    def _step(self, target: int, C: float, tol: float) -> bool:
        """False if the model has too many weights for that."""
        w, pull, (l1, l2, positive) = self.coef[target], self._sums[0][target], self._terms
        free: Array | slice = slice(None)
        if (gram := self._gram) is None:
            if len(free := self._working_set(w, C * pull)) > tuning.MAX_DENSE_HESSIAN_WIDTH:
                return False
            gram = self._rows.of_columns(free).gram()
        # Further digits cost little, and keep near scores from changing places.
        aim, own = 0.0 if self._proves_on_rows else tol / 100, w[free]
        terms = l1[free] / C, l2[free] / C, positive
        descend(gram, terms, own, pull[free].copy(), self._sums[1][target], aim)
        w[free] = own
        return True

    def _working_set(self, w: Floats, v: Floats) -> Array:
        """The weights that are not 0, and those that are pulled hardest away from it."""
        if not self._penalty.dead_zone:
            return np.arange(len(w))
        urges = np.where(w == 0, np.abs(self._penalty.prox(v, 1.0)), np.inf)
        wanted, used = np.flatnonzero(urges), int(np.count_nonzero(w))
        return np.sort(wanted[np.argsort(-urges[wanted])[: used + max(used, _FEW)]])

    def _sum_residuals(self, targets: list[int] | slice) -> None:
        rows, coef, (pulls, squares) = self._rows, self.coef[targets], self._sums
        if self._gram is None or self._proves_on_rows:
            residuals = rows.y[:, targets] - rows.times(coef.T)
            pulls[targets], squares[targets] = rows.pull(residuals).T, rows.squares(residuals)
            return
        first = self._pulls[targets]
        pulls[targets] = pull = first - coef @ self._gram
        explained = np.einsum("kj,kj->k", first + pull, coef)
        squares[targets] = np.maximum(self._squares[targets] - explained, 0.0)

    def _gap(self, target: int, C: float) -> float:
        """As a certificate has it, for the alphas that are the residuals."""
        w, v = self.coef[target], C * self._sums[0][target]
        losses = float(C * self._sums[1][target]) / 2
        excess, conjugate = self._regulariser.within_limit(v)
        # The losses' conjugates add up to C (r'Sr/2 - r'Sy), and y = r + Xw.
        dual = (2 * losses + float(w @ v)) / excess - losses / excess**2 - conjugate
        return relative_gap(losses + self._penalty.value(w), dual)
