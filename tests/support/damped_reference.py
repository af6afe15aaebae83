"""The damped rule in plain NumPy, sharing no code with the package.

The scaling is g(w) + C sum_i s_i loss, with v = C sum_i s_i alpha_i x_i. An intercept is the last
column of X.
"""

import numpy as np
import scipy.sparse as sp

from support import reference

STEPS = {
    "hinge": lambda a, z, q, y: y * min(max(y * a + (1 - y * z) / q, 0), 1),
    "squared": lambda a, z, q, y: a + (y - z - a) / (1 + q),
}


class DampedRule:
    def __init__(self, X, y, parts, loss="hinge", C=1.0, rho=0.0, intercept=False, weights=None):
        self.X, self.y, self.loss = sp.csr_array(X), y, loss
        self.costs = C * (np.ones(len(y)) if weights is None else weights)
        self.holders = np.maximum(sum(abs(self.X[rows]).sum(axis=0) > 0 for rows in parts), 1)
        self.H = self.costs @ self.X**2 * (self.holders - 1) / self.holders
        is_penalised = np.arange(X.shape[1]) < X.shape[1] - intercept
        self.l1, self.l2 = rho * is_penalised, (1 - rho) * is_penalised
        self.alpha, self.v, self.z = np.zeros(len(y)), np.zeros(X.shape[1]), np.zeros(X.shape[1])

    def round(self, orders, c):
        """Each node sweeps its rows in the given order."""
        t = np.sqrt(1 + c * self.H)
        dv = sum(self.sweep(rows, self.z, self.holders / t) for rows in orders)
        self.v = self.v + dv
        self.z = self.prox(t * self.z + dv + self.v, t)

    def prox(self, pull, t):
        return np.sign(pull) * np.maximum(abs(pull) - self.l1, 0) / (self.l2 + t)

    def sweep(self, rows, z, sigma):
        """SDCA on the CoCoA+ subproblem around z. Returns delta-v."""
        X, dv = self.X, np.zeros(len(z))
        for i in rows:
            entries = slice(X.indptr[i], X.indptr[i + 1])
            j, x = X.indices[entries], X.data[entries]
            q = max(self.costs[i] * (sigma[j] * x) @ x, 1e-100)
            new = STEPS[self.loss](self.alpha[i], x @ (z[j] + sigma[j] * dv[j]), q, self.y[i])
            dv[j] += self.costs[i] * (new - self.alpha[i]) * x
            self.alpha[i] = new
        return dv

    def solve(self, parts, seed=0, tol=1e-4):
        """With the hinge loss and L2, tuning c and shrinking. Returns the rounds and the passes."""
        random, c, rounds, steps = np.random.default_rng(seed), 1.0, 0, 0
        is_live, margins = np.ones(len(self.y), bool), np.zeros(len(self.y))
        while True:
            self.round([random.permutation(rows[is_live[rows]]) for rows in parts], c)
            rounds, steps, before = rounds + 1, steps + is_live.sum(), margins
            margins = self.X @ self.z
            losses = self.costs @ reference.LOSSES["hinge"](margins, self.y)
            rows_part = losses + self.costs @ (self.alpha * (margins - self.y))
            coupling = (self.z - self.v) @ (self.z - self.v) / 2
            if rows_part + coupling <= tol * (losses + self.z @ self.z / 2):
                return rounds, steps / len(self.y)
            c *= np.clip((0.3 * rows_part / coupling) ** 0.25, 0.6, 1.6)
            leeway = 3 * np.sqrt(np.mean((margins - before)[is_live] ** 2))
            slack, share = 1 - self.y * margins, self.y * self.alpha
            is_live = ~(((share == 0) & (slack < -leeway)) | ((share == 1) & (slack > leeway)))


def rounded(numbers):
    """To three significant bits, with halves away from 0."""
    mantissa, exponent = np.frexp(numbers)
    return np.sign(numbers) * np.ldexp(np.floor(8 * abs(mantissa) + 0.5) / 8, exponent)


def least_code(numbers):
    """The smallest size that a code for one of these can have."""
    return 1.25 * 2.0 ** (np.frexp(abs(numbers).max(initial=0))[1] - 31)


def filtered(vector, weights, share):
    """What is sent. Sizes fall in four buckets for each power of 2, and the lowest stay whole."""
    mantissa, exponent = np.frexp(abs(vector) * weights)
    middles = np.ldexp((np.floor(8 * mantissa) + 0.5) / 8, exponent) * (vector != 0)
    is_sent = abs(rounded(vector)) >= least_code(vector)
    buckets, counts = np.unique(middles, return_counts=True)
    stay = buckets[np.cumsum(counts * buckets**2) <= share * (middles**2).sum()]
    return rounded(vector) * (is_sent & ~np.isin(middles, stay))


class FilteredRule(DampedRule):
    """Each node has a remainder, and the server one vector of what it has told them all."""

    def __init__(self, X, y, parts, share, relaxation, cosine, **problem):
        super().__init__(X, y, parts, **problem)
        self.share, self.relaxation, self.cosine = share, relaxation, cosine
        C, self.has_intercept = problem["C"], problem.get("intercept", False)
        squares = np.array([self.costs[rows] / C @ self.X[rows] ** 2 for rows in parts])
        self.H = C * rounded(squares).sum(axis=0) * (self.holders - 1) / self.holders
        self.holds, self.travels = squares > 0, self.holders > 1
        self.remainders, self.told = np.zeros(squares.shape), np.zeros(len(self.z))
        self.rhos, self.move = [1.0], np.zeros(self.travels.sum())

    def set_damping(self, c):
        self.sigma = rounded(self.holders / np.sqrt(1 + c * self.H))

    def tell(self):
        sigma, news = self.sigma[self.travels], (self.z - self.told)[self.travels]
        self.told[self.travels] += filtered(news, np.sqrt(least_code(sigma) / sigma), self.share)

    @property
    def copy(self):
        """The model as the nodes have it."""
        return np.where(self.travels, self.told, self.z)

    def round(self, orders):
        sigma, travels, dv = self.sigma, self.travels, np.zeros(len(self.z))
        self.squared_moves = np.zeros(len(self.z))
        for node, rows in orders.items():
            earlier = self.remainders[node]
            change = earlier + self.sweep(rows, self.copy + sigma * earlier, sigma)
            self.squared_moves += sigma * change**2
            weights = np.sqrt(sigma / sigma[self.holds[node]].max())
            sent = np.where(travels, filtered(change * travels, weights, self.share), change)
            self.remainders[node], dv = change - sent, dv + sent
        t, rho, before = self.holders / sigma, np.where(travels, self.rhos[-1], 1), self.z
        self.v = self.v + dv
        self.z = self.prox(t / rho**2 * self.z + (2 / rho - 1) * dv + self.v, t / rho**2)
        earlier, self.move = self.move, ((self.z - before) * np.sqrt(t))[travels]
        lengths = np.linalg.norm(self.move) * np.linalg.norm(earlier)
        self.rhos.append(self.relaxation if self.move @ earlier > self.cosine * lengths else 1.0)

    def certify(self):
        """A smooth loss with an intercept keeps v. With an L1 term the nodes are told z itself."""
        if self.loss == "hinge" or not self.has_intercept:
            self.v, self.remainders[:] = self.X.T @ (self.costs * self.alpha), 0
        if self.l1.any():
            self.told = self.z.copy()
        else:
            self.tell()


class DampedRuleWithoutRounds(DampedRule):
    """The server keeps each node's latest own model, and z follows their mean."""

    def __init__(self, X, y, parts, c, **problem):
        super().__init__(X, y, parts, **problem)
        self.t = np.sqrt(1 + c * self.H)
        self.holds = np.array([abs(self.X[rows]).sum(axis=0) > 0 for rows in parts])
        self.sent, self.models = np.zeros(self.holds.shape), np.zeros(self.holds.shape)

    def send(self, node):
        self.sent[node] = self.z

    def push(self, node, order):
        """The node has swept these rows, around the z that it was last sent."""
        sigma, own = self.holders / self.t, self.holds[node]
        dv = self.sweep(order, self.sent[node], sigma)
        self.models[node], self.v = own * (self.sent[node] + sigma * dv), self.v + dv
        pull = self.t * self.models.sum(axis=0) / self.holders
        self.z = np.where(own, self.prox(pull + self.v, self.t), self.z)


class CocoaPlus:
    """Under L2 on a dense X, with sigma'_j the number of nodes that hold feature j."""

    def __init__(self, X, y, parts, loss, C):
        self.X, self.y, self.step, self.C = X, y, STEPS[loss], C
        self.sigma = sum(X[rows].any(axis=0) for rows in parts)
        self.alpha = np.zeros(len(y))

    @property
    def z(self):
        return self.C * self.X.T @ self.alpha

    def round(self, orders):
        w = self.z
        for rows in orders:
            u = w.copy()
            for i in rows:
                x, old = self.X[i], self.alpha[i]
                q = max(self.C * self.sigma @ x**2, 1e-100)
                self.alpha[i] = self.step(old, x @ u, q, self.y[i])
                u += self.C * (self.alpha[i] - old) * self.sigma * x
