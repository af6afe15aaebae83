"""Problems that are wide enough for the filter, and their optima by SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import expit

COMMON, RARE = 4300, 500


def wide_rows(n=120, classes=2):
    """Over 4,096 features are on several of 3 nodes. Five of them are large, and set the labels."""
    random = np.random.default_rng(0)
    densities = random.permutation(np.repeat([0.1, 0.01], [COMMON, RARE]))
    shape = n, COMMON + RARE
    X = random.choice([-0.06, -0.05, 0.05, 0.06], shape) * (random.random(shape) < densities)
    X[:, :5] = random.normal(0, 0.4, (n, 5)).round(6)
    scores = X[:, :5] @ random.normal(size=(5, classes)) + 0.3 * random.normal(size=(n, classes))
    X = sp.csr_array(X)
    return X, scores.argmax(axis=1) if classes > 2 else np.where(scores[:, 0] > 0.2, 1.0, -1.0)


def word_rows(n=1500, width=30_000, length=60):
    """Like short texts: a few features are common, most are rare, and the rows are separable."""
    random, shares = np.random.default_rng(0), np.arange(1, width + 1) ** -0.8
    columns = random.choice(width, n * length, p=shares / shares.sum())
    X = sp.csr_array((np.ones(n * length), (np.repeat(np.arange(n), length), columns)), (n, width))
    X.data[:] = 0.125
    scores = X @ random.normal(size=width)
    return X, np.where(scores + 0.3 * random.normal(size=n) > np.quantile(scores, 0.6), 1.0, -1.0)


def logistic_optimum(X, y, lam, rho=0, intercept=False, positive=False):
    """By L-BFGS-B over w's positive and negative parts, and b."""
    X = X[:, np.unique(X.indices)]
    (n, d), transposed = X.shape, X.T.tocsr()

    def objective(x):
        w = x[:d] - x[d:-1]
        margins = y * (X @ w + x[-1])
        slopes = -y * expit(-margins) / n
        smooth = transposed @ slopes + lam * (1 - rho) * w
        penalty = (1 - rho) / 2 * w @ w + rho * x[:-1].sum()
        gradient = np.r_[lam * rho + smooth, lam * rho - smooth, slopes.sum()]
        return np.logaddexp(0, -margins).mean() + lam * penalty, gradient

    bounds = [(0, None)] * d + [(0, 0 if positive else None)] * d
    bounds.append((None, None) if intercept else (0, 0))
    options = {"ftol": 1e-15, "gtol": 1e-11}
    start = np.zeros(2 * d + 1)
    return minimize(objective, start, jac=True, bounds=bounds, options=options).fun
