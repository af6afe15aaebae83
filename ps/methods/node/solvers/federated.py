"""A node of Federated SVRG or DANE: it moves its own copy of w, given the full gradient."""

from __future__ import annotations

import numpy as np

from ....base.arrays import Floats, Vector, dot
from ...kernels.svrg import InnerLoop, take_steps
from ...messages import Dane, Message, Svrg, Values
from ..shard import Shard
from .primal import PrimalSolver

_MAX_DANE_ITERATIONS = 500


class FederatedSolver:
    def __init__(self, shard: Shard) -> None:
        self._shard, self._primal = shard, PrimalSolver(shard)
        self._lambdas = shard.problem.lambda_ * (shard.features < shard.problem.regulariser.size)

    def handle(self, order: Message) -> Message | None:
        if not isinstance(order, Svrg | Dane):
            return self._primal.handle(order)
        if not self._shard.n_features:
            return Values(Vector(np.empty(0)))
        return Values(Vector(self._svrg(order) if isinstance(order, Svrg) else self._dane(order)))

    def _svrg(self, order: Svrg) -> Floats:
        shard, primal, scale = self._shard, self._primal, order.step_size * order.feature_scale
        if order.samples:
            rows = shard.random.integers(shard.n_samples, size=order.samples)
        else:
            rows = shard.random.permutation(shard.n_samples)
        loop = InnerLoop(
            labels=shard.labels,
            weights=shard.weights,
            scores=primal.scores,
            alpha=primal.alpha,
            scale=scale,
            decay=scale * self._lambdas,
            drift=order.step_size * order.gradient,
            change=np.zeros(shard.n_features),
            updated_at=np.zeros(shard.n_features, np.int64),
        )
        take_steps(shard.loss, shard.rows, loop, rows)
        return loop.change

    def _dane(self, order: Dane) -> Floats:
        """Equation 10 of Konecny et al., written in the change d = w_k - w."""
        from scipy.optimize import minimize

        shard, primal, loss = self._shard, self._primal, self._primal.loss
        stiffness, start = self._lambdas + order.mu, loss.true_sum(primal.scores)

        def objective(change: Floats) -> tuple[float, Floats]:
            moved = shard.scores(change)
            scores = primal.scores + moved
            excess = loss.true_sum(scores) - start + dot(loss.weighted(primal.alpha), moved)
            excess /= shard.n_samples
            slopes = loss.weighted(primal.alpha - loss.alphas(scores)) / shard.n_samples
            value = excess + dot(order.gradient + stiffness / 2 * change, change)
            gradient = shard.rows.weighted_sum(slopes, shard.n_features, shard.team)
            return value, gradient + order.gradient + stiffness * change

        accuracy = 1e-6 * float(np.abs(order.gradient).max())
        found = minimize(
            objective,
            np.zeros(shard.n_features),
            jac=True,
            method="L-BFGS-B",
            options={"gtol": accuracy, "ftol": 0.0, "maxiter": _MAX_DANE_ITERATIONS},
        )
        return found.x
