"""The mathematics again, in plain NumPy and SciPy, sharing no code with the package."""

import numpy as np
from scipy.optimize import minimize

EPSILON = 0.1

LOSSES = {
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
    "squared-hinge": lambda z, y: np.maximum(0, 1 - y * z) ** 2,
    "smooth-hinge": lambda z, y: np.where(
        y * z <= 0, 0.5 - y * z, np.maximum(0, 1 - y * z) ** 2 / 2
    ),
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "absolute": lambda z, y: np.abs(z - y),
    "epsilon-insensitive": lambda z, y: np.maximum(0, np.abs(z - y) - EPSILON),
    "squared-epsilon-insensitive": lambda z, y: np.maximum(0, np.abs(z - y) - EPSILON) ** 2,
}
CLASSIFIERS = ["hinge", "squared-hinge", "smooth-hinge", "logistic"]


def _x_log_x(p):
    return p * np.log(np.maximum(p, 1e-300))


# loss*(-a), inside the bounds of `alpha_bounds`.
CONJUGATES = {
    "hinge": lambda a, y: -a * y,
    "squared-hinge": lambda a, y: -a * y + a**2 / 4,
    "smooth-hinge": lambda a, y: -a * y + a**2 / 2,
    "logistic": lambda a, y: _x_log_x(a * y) + _x_log_x(1 - a * y),
    "squared": lambda a, y: -a * y + a**2 / 2,
    "absolute": lambda a, y: -a * y,
    "epsilon-insensitive": lambda a, y: -a * y + EPSILON * np.abs(a),
    "squared-epsilon-insensitive": lambda a, y: -a * y + EPSILON * np.abs(a) + a**2 / 4,
}


def alpha_bounds(loss, y):
    most = np.inf if loss.startswith("squared") else 1.0
    if loss in CLASSIFIERS:
        return np.where(y > 0, 0.0, -most), np.where(y > 0, most, 0.0)
    return np.full(np.shape(y), -most), np.full(np.shape(y), most)


def primal(loss, X, y, lam, w):
    return LOSSES[loss](X @ w, y).mean() + lam / 2 * w @ w


def dual(loss, X, y, lam, alpha):
    low, high = alpha_bounds(loss, y)
    assert ((low <= alpha) & (alpha <= high)).all(), "alpha is infeasible"
    w = X.T @ alpha / (lam * len(y))
    return -CONJUGATES[loss](alpha, y).mean() - lam / 2 * w @ w


def optimum(loss, X, y, lam):
    """To about 1e-9, by SLSQP on the primal with one slack for each row."""
    n, d = X.shape
    if loss in ("logistic", "smooth-hinge") or loss.startswith("squared"):
        found = minimize(
            lambda w: primal(loss, X, y, lam, w),
            np.zeros(d),
            method="BFGS",
            jac="3-point",
            tol=1e-9,
        )
        return found.fun
    if loss == "hinge":
        slopes, offsets = [y[:, None] * X], [-np.ones(n)]
    else:
        margin = EPSILON if loss == "epsilon-insensitive" else 0
        slopes, offsets = [X, -X], [margin - y, margin + y]
    A, b = np.vstack([np.hstack([slope, np.eye(n)]) for slope in slopes]), np.concatenate(offsets)
    found = minimize(
        lambda x: lam / 2 * x[:d] @ x[:d] + x[d:].mean(),
        np.r_[np.zeros(d), 1 + np.abs(y)],
        jac=lambda x: np.r_[lam * x[:d], np.full(n, 1 / n)],
        constraints={"type": "ineq", "fun": lambda x: A @ x + b, "jac": lambda x: A},
        bounds=[(None, None)] * d + [(0, None)] * n,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    return primal(loss, X, y, lam, found.x[:d])


def make_rows(n, d, loss="hinge", seed=0, density=0.4):
    """Noisy linear data, with six decimals, which float32 cannot hold exactly."""
    random = np.random.default_rng(seed)
    X = (random.normal(size=(n, d)) * (random.random((n, d)) < density) / np.sqrt(d)).round(6)
    scores = X @ random.normal(size=d) + 0.3 * random.normal(size=n)
    y = np.where(scores > 0, 1.0, -1.0) if loss in CLASSIFIERS else scores.round(6)
    if loss in CLASSIFIERS:
        y[:2] = 1, -1
    return X, y


def libsvm_text(X, y, base=1):
    return "".join(
        " ".join([f"{label:.10g}", *(f"{j + base}:{row[j]:.10g}" for j in np.flatnonzero(row))])
        + "\n"
        for row, label in zip(X, y, strict=True)
    )


def write_libsvm(path, X, y, base=1):
    path.write_text(libsvm_text(X, y, base))
    return path
