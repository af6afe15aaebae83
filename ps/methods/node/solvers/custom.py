"""Running a user's own local solver in place of SDCA."""

from __future__ import annotations

import traceback

import numpy as np

from ....base.arrays import Floats
from ....errors import InputError
from ..custom_solver import LocalProblem, LocalSolver
from ..shard import Shard


class CustomSolver:
    """Poses the subproblem, and checks the answer: no solver can make a certificate false."""

    def __init__(self, solve: LocalSolver, shard: Shard, sigma: float) -> None:
        if shard.problem.has_exposures:
            raise InputError("a local solver of your own cannot take the offsets of counts")
        if shard.problem.is_weighted:
            raise InputError("a local solver of your own cannot take sample or class weights")
        self._solve, self._shard, self._curvature = solve, shard, sigma * shard.cost
        self._X = shard.rows.to_scipy(shard.n_features)

    def improve(self, alpha: Floats, w: Floats) -> Floats:
        shard = self._shard
        problem = LocalProblem(
            X=self._X,
            y=_read_only(np.asarray(shard.labels, np.float64)),
            alpha=_read_only(alpha),
            w=_read_only(w),
            curvature=self._curvature,
            loss=shard.problem.config.loss,
            _loss=shard.loss,
        )
        answer = self._answer(problem)
        if answer.shape != alpha.shape:
            raise InputError(f"the local solver returned shape {answer.shape}, not {alpha.shape}")
        if not np.isfinite(problem.objective(answer)):
            raise InputError("the local solver returned alphas outside the conjugate's domain")
        return answer

    def _answer(self, problem: LocalProblem) -> Floats:
        try:
            answer = self._solve(problem)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{error!r} at {place.filename}, line {place.lineno}"
            raise InputError(f"the local solver raised {cause}") from error
        try:
            return np.array(answer, np.float64)
        except (TypeError, ValueError):
            kind = type(answer).__name__
            raise InputError(f"the local solver returned a {kind}, not numbers") from None


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
