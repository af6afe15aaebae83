"""An independent account of alpha, kept beside the real coordinator and solvers.

It holds each node's alpha as the server's accepted steps say that it should be, and checks both
ends against that: the worker's alpha, and v = A alpha computed with NumPy. Under the damped rule
the server has v on the features that travel, and each node has it on its own. With the filter,
the server's v lacks the nodes' remainders.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

from ps.methods.damped.stream import DampedStream
from ps.methods.damped.vector import DampedVector
from ps.methods.dual.shared_vector import SharedVector
from ps.methods.messages import Extrapolate, Push, Resync, Solve
from ps.methods.node.solvers.dual import DualSolver


@dataclass
class Account:
    matrix: np.ndarray
    alpha: np.ndarray
    remainder: np.ndarray | float = 0.0
    dropped: np.ndarray | float = 0.0
    """Remainders given up for a certificate that has not ended, and after a loss never will."""


class Ledger(ExitStack):
    def __init__(self, X):
        super().__init__()
        self._X, self._sent, self._books = X, {}, {}
        self._opened = set()
        self.checks = self.checks_of_own_features = self.steps_without_a_node = 0
        self.checks_with_remainders = 0
        self.acting = None
        """The attempt's run, and the rows of X, of the worker that is carrying out an order."""

    def __enter__(self):
        handle = DualSolver.handle

        def checked_handle(solver, order):
            self._note_report(solver, order, report := handle(solver, order))
            return report

        self.enter_context(patch.object(DualSolver, "handle", checked_handle))
        for kind in (SharedVector, DampedVector, DampedStream):
            self._watch_pushes(kind)
        self._watch_rebuilding(SharedVector, "resync")
        self._watch_rebuilding(DampedVector, "certify")
        return self

    def _watch_pushes(self, kind):
        apply = kind.apply

        def checked_apply(shared, node, push, step, **more):
            apply(shared, node, push, step, **more)
            self._note_step(shared, push, step)

        self.enter_context(patch.object(kind, "apply", checked_apply))

    def _watch_rebuilding(self, kind, name):
        rebuild = getattr(kind, name)

        def checked_rebuild(shared):
            if shared in self._opened:
                self._check_v(shared)
            elif all(shared.run is not it.run for it in self._opened):  # Such as the next class.
                self._books[shared.run.nodes] = {}
            returned = yield from rebuild(shared)
            self._opened.add(shared)
            for account in self._books[shared.run.nodes].values():
                account.dropped = 0.0
            self._check_v(shared)
            return returned

        self.enter_context(patch.object(kind, name, checked_rebuild))

    def _note_report(self, solver, order, report):
        if not isinstance(order, Solve | Extrapolate | Resync):
            return
        run, rows = self.acting
        books = self._books.setdefault(run.nodes, {})
        if solver not in books:
            books[solver] = Account(self._matrix(solver._shard, rows), solver.alpha.copy())
        account = books[solver]
        assert np.allclose(solver.alpha, account.alpha, 1e-9, 1e-12), "alpha left the accepted path"
        if isinstance(order, Solve) and (own := solver._own):
            v = account.matrix @ solver.alpha
            expected = v[solver._shard.features[own._own]]
            assert np.allclose(own._v, expected, 1e-6, 1e-6), "a node's own v is not A alpha"
            self.checks_of_own_features += len(expected) > 0
        if isinstance(report, Push):
            remainder = self._remainder(solver, len(account.matrix))
            self._sent[id(report)] = report, account, solver._sdca.alpha.copy(), remainder
        elif not order.without_v:
            account.dropped, account.remainder = account.dropped + account.remainder, 0.0

    @staticmethod
    def _remainder(solver, width):
        whole, features, own = np.zeros(width), solver._shard.features, solver._own
        if solver._remainder is not None and own:
            whole[features[own._travelling]] = solver._remainder[own.exchanged]
        elif solver._remainder is not None:
            whole[features] = solver._remainder
        return whole

    def _note_step(self, shared, push, step):
        assert id(push) in self._sent, "a push counted twice"
        _, account, proposed, account.remainder = self._sent.pop(id(push))
        account.alpha = account.alpha + step * (proposed - account.alpha)
        if shared.run.nodes.lost:
            self.steps_without_a_node += 1
            self._check_v(shared)

    def _matrix(self, shard, rows):
        """The node's part of A."""
        problem = shard.problem
        X = np.column_stack([self._X[rows], np.full(len(rows), problem.constant_feature)])
        if problem.by_features:
            return X[:, shard.places]
        return problem.cost * X[shard.places, : problem.width].T

    def _check_v(self, shared):
        accounts = self._books[shared.run.nodes].values()
        v = sum(it.matrix @ it.alpha - it.remainder - it.dropped for it in accounts)
        if isinstance(shared, DampedVector):
            v = shared._exchanged.of(v)
        assert np.allclose(shared.v, v, 1e-6, 1e-6), "v is not A alpha"
        self.checks += 1
        self.checks_with_remainders += any(np.any(it.remainder) for it in accounts)
