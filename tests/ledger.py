"""An independent account of alpha, kept beside the real coordinator and solvers.

It holds each node's alpha as the server's accepted steps say that it should be, and checks both
ends against that: the worker's alpha, and v = A alpha computed with NumPy.
"""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np

from ps.messages import Contribution, Leap, Push, Resync, Solve
from ps.methods.shared_vector import SharedVector
from ps.solvers.dual import DualSolver


class Ledger(ExitStack):
    def __init__(self, X):
        super().__init__()
        self._X, self._sent, self._books = X, {}, {}
        self.checks = self.steps_without_a_node = 0
        self.acting = None
        """The attempt's run, and the rows of X, of the worker that is carrying out an order."""

    def __enter__(self):
        handle, apply, resync = DualSolver.handle, SharedVector.apply, SharedVector.resync

        def checked_handle(solver, order):
            self._note_report(solver, order, report := handle(solver, order))
            return report

        def checked_apply(shared, node, push, step, **more):
            apply(shared, node, push, step, **more)
            self._note_step(shared, push, step)

        def checked_resync(shared):
            if shared.run in self._books:
                self._check_v(shared)
            shares = yield from resync(shared)
            self._books[shared.run] = dict(self._sent[id(share)][1] for share in shares)
            self._check_v(shared)
            return shares

        self.enter_context(patch.object(DualSolver, "handle", checked_handle))
        self.enter_context(patch.object(SharedVector, "apply", checked_apply))
        self.enter_context(patch.object(SharedVector, "resync", checked_resync))
        return self

    def _note_report(self, solver, order, report):
        if not isinstance(order, Solve | Leap | Resync):
            return
        run, rows = self.acting
        if entry := self._books.get(run, {}).get(solver):
            assert np.allclose(solver.alpha, entry[1], 1e-9, 1e-12), "alpha left the accepted path"
        if isinstance(report, Contribution):
            entry = (self._matrix(solver._shard, rows), solver.alpha.copy())
            self._sent[id(report)] = report, (solver, entry)
        elif isinstance(report, Push):
            self._sent[id(report)] = report, (solver, solver._sdca.alpha.copy())

    def _note_step(self, shared, push, step):
        assert id(push) in self._sent, "a push counted twice"
        solver, proposed = self._sent.pop(id(push))[1]
        matrix, alpha = self._books[shared.run][solver]
        self._books[shared.run][solver] = matrix, alpha + step * (proposed - alpha)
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
        v = sum(matrix @ alpha for matrix, alpha in self._books[shared.run].values())
        assert np.allclose(shared.v, v, 1e-6, 1e-6), "v is not A alpha"
        self.checks += 1
