"""The objective with a prior, in plain NumPy and SciPy, and the days of a table to try it on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, xlogy

from . import reference

_LOSSES = reference.LOSSES | {
    "poisson": lambda z, y: np.exp(z) - y * z + xlogy(y, y) - y,
    "huber": lambda z, y: np.where(abs(z - y) < 0.1, (z - y) ** 2 / 2, 0.1 * abs(z - y) - 0.005),
}


def row_losses(loss, Z, y, classes):
    """Z has a column for each of the model's scores."""
    if classes is None:
        return _LOSSES[loss](Z[:, 0], y)
    is_own = y[:, None] == classes
    if loss == "softmax":
        return logsumexp(Z, axis=1) - Z[is_own]
    return _LOSSES[loss](Z, np.where(is_own, 1, -1)[:, -Z.shape[1] :]).sum(axis=1)


def derivatives(model, Z, y, step):
    """The first and the second in each score, by differences."""
    moves = step * np.eye(Z.shape[1])
    up, down = (
        np.column_stack(
            [row_losses(model.loss, Z + sign * move, y, model.classes) for move in moves]
        )
        for sign in (1, -1)
    )
    level = row_losses(model.loss, Z, y, model.classes)[:, None]
    return (up - down) / (2 * step), (up + down - 2 * level) / step**2


def curvature_sums(model, X, y, weights=1.0):
    Z = X @ np.atleast_2d(model.coef).T + model.intercept
    return ((weights * derivatives(model, Z, y, 1e-4)[1].T) @ X**2).reshape(model.coef.shape)


@dataclass
class Update:
    """`coef` and `precision` are the prior's on the columns of X, with 0 for new features."""

    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray
    precision: np.ndarray
    C: float = 1.0
    forget: float = 0.0
    l1_ratio: float = 0.0
    positive: bool = False
    held: np.ndarray | None = None
    """The intercepts, if they are not fitted."""

    def check(self, result):
        """Its certificate, its weights and its precisions."""
        model, n = result.model, len(self.y)
        plain, kept = (
            (1 - self.l1_ratio) / self.C,
            (1 - self.forget) * np.atleast_2d(self.precision),
        )
        l2 = np.where(np.atleast_2d(self.precision) > 0, kept + self.forget * plain, plain)
        centre = self.coef * kept / np.where(l2 > 0, l2, 1)
        l1 = self.l1_ratio / self.C * (self.X.any(axis=0) | (centre == 0))

        def objective(x):
            up, down = x[: 2 * l2.size].reshape(2, *l2.shape)
            Z = self.X @ (W := up - down).T + x[2 * l2.size :]
            slopes = derivatives(model, Z, self.y, 1e-6)[0]
            pull = slopes.T @ self.X + l2 * (W - centre)
            penalty = l2 * (W - centre) ** 2 / 2 + l1 * (up + down)
            value = row_losses(model.loss, Z, self.y, model.classes).sum() + penalty.sum()
            return value / n, np.r_[(l1 + pull).ravel(), (l1 - pull).ravel(), slopes.sum(0)] / n

        bounds = [(0, None)] * l2.size + [(0, 0 if self.positive else None)] * l2.size
        held = [None] * len(l2) if self.held is None else np.broadcast_to(self.held, len(l2))
        best = minimize(
            objective,
            np.zeros(2 * l2.size + len(l2)),
            jac=True,
            bounds=bounds + [(b, b) for b in held],
            options={"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000, "maxcor": 30},
        )
        w = model.coef.ravel()
        own = objective(np.r_[np.maximum(w, 0), np.maximum(-w, 0), model.intercept])[0]
        assert result.converged
        assert result.primal == pytest.approx(own, rel=1e-10)
        assert result.dual <= best.fun * (1 + 1e-10)
        assert result.primal == pytest.approx(best.fun, rel=1e-7)
        up, down = best.x[: 2 * l2.size].reshape(2, -1)
        np.testing.assert_allclose(w, up - down, atol=2e-3)
        expected = l2.reshape(model.coef.shape) + curvature_sums(model, self.X, self.y)
        np.testing.assert_allclose(model.precision, expected, rtol=1e-4, atol=1e-4)


def day(seed, cities="abcd", rows=200, size=1.0):
    random = np.random.default_rng(seed)
    u, v = random.normal(size=(2, rows)).round(3)
    city = random.choice(list(cities), rows)
    scores = u - v + np.isin(city, ["a", "e"]) + random.logistic(size=rows)
    table = {"id": [f"r{i}" for i in range(rows)], "u": size * u, "v": v + 40, "city": city}
    return pd.DataFrame(table | {"clicked": np.where(scores > 0, "yes", "no")})


DAY_FLAGS = {"label": "clicked", "drop": "id", "one_hot": "city", "loss": "logistic"}


def update_of(prior, model, rows, **settings):
    """For a table of `day`, on the features of `model`."""
    names = list(model.feature_names)
    X = pd.get_dummies(rows, columns=["city"], prefix_sep="=").reindex(columns=names, fill_value=0)
    X = X.to_numpy(float) / (1 if model.scale is None else model.scale)
    coef, precision = (
        pd.Series(own, prior.feature_names).reindex(names, fill_value=0.0).to_numpy()
        for own in (prior.coef, prior.precision)
    )
    return Update(X, rows["clicked"].to_numpy(), coef, precision, **settings)
