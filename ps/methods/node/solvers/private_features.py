"""The features that a node keeps to itself between certificates, under the damped rule.

Where it pays, sweeps run on a presolved copy of the rows (see `engine.presolve`). Certificates
always use the rows themselves.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from ....base.arrays import Array, Floats, Vector, weighted
from ....base.codes import listed
from ...kernels.filtering import add_vector
from ...messages import Withhold
from ..reduced_rows import is_repeated, may_gain, reduce_rows
from ..shard import Shard

_MAX_KEPT_SHARE = 0.75


class PrivateFeatures:
    _v: Floats
    reported: Floats
    """The v of the node's last `Contribution`."""

    def __init__(self, shard: Shard, order: Withhold) -> None:
        self._whole = self.shard = shard
        """What the sweeps run on."""
        self._travelling, self._own = listed(order.exchanged), listed(order.own).astype(np.intp)
        """Among the node's features."""
        self.exchanged, self._columns = self._travelling, self._own
        """The same ones among the columns of `shard`, and after them the folded ones."""
        self._folded: Array = np.empty(0, np.intp)
        self._norms: Floats = np.empty(0)
        is_few = len(self.exchanged) <= _MAX_KEPT_SHARE * shard.n_features
        if is_few and may_gain(shard.matrix.stored, shard.n_features):
            self._presolve()
        self.penalty = shard.problem.penalty.part(shard.features[self._own])
        self._w, self._pending = np.zeros(self.shard.n_features), np.zeros(len(self._columns))
        self.resync(shard.share_of_v(shard.alpha))
        if shard.w.any():
            self._w[self.exchanged] = shard.w[self._travelling]
        if shard.problem.penalty.strong_convexity:  # Alpha is newer than the last certificate.
            self._w[self._columns] = self.penalty.conjugate_gradient(self._v)
        else:
            self._w[self._columns] = shard.w[self._own]

    def _presolve(self) -> None:
        shard, folds = self._whole, self._whole.problem.penalty.is_ridge
        own = self._own
        if folds:
            own = own[is_repeated(shard.rows, shard.n_features, shard.team)[own]]
        is_kept = np.zeros(shard.n_features, np.bool_)
        is_kept[own] = is_kept[self.exchanged] = True
        if (kept := len(own) + len(self.exchanged)) > _MAX_KEPT_SHARE * shard.n_features:
            return
        if (reduced := reduce_rows(shard.rows, is_kept, folds, shard.team)) is None:
            return
        self.shard = copy(shard)
        self.shard.features = np.arange(reduced.width)
        self.shard.set_rows(reduced.rows)
        places = np.cumsum(is_kept) - 1
        self._own, self.exchanged = own, places[self.exchanged].astype(np.uint32)
        self._columns = np.concatenate([places[own], np.arange(kept, reduced.width)])
        self._folded, self._norms = reduced.folded, reduced.norms[reduced.folded]

    def widen(self, feature_sigma: Array) -> Floats:
        """For all columns. One that has no weight does not count."""
        sigma = np.zeros(self.shard.n_features)
        sigma[self._columns] = 1.0
        sigma[self.exchanged] = feature_sigma if len(feature_sigma) else 1.0
        return sigma

    def receive(self, news: Vector) -> Floats:
        """The model on all columns."""
        if news.scale:
            add_vector(self._w, news, self.exchanged)
        else:
            self._w[self.exchanged[news.positions]] = news.values
        return self._w

    def withhold(self, delta_v: Floats) -> None:
        """Take out the part that stays, which is then pending."""
        self._pending = delta_v[self._columns]
        delta_v[self._columns] = 0.0

    def accept(self, share: float) -> None:
        """The coordinator's step, which under pure L2 leaves w = v."""
        change = share * self._pending
        self._v += change
        if self.penalty.is_ridge:
            self._w[self._columns] = self._v
            return
        pull = self._w[self._columns] + change + self._v
        self._w[self._columns] = self.penalty.prox(pull, 1.0)

    def resync(self, v: Floats) -> None:
        """From the node's share of v, as just recomputed from its alpha."""
        shard = self._whole
        folded = shard.cost * weighted(shard.alpha, shard.weights)[self._folded] * self._norms
        self._v, self.reported = np.concatenate([v[self._own], folded]), v

    def whole_model(self) -> Floats:
        """For all the node's features, as the coordinator will put it together."""
        if self.penalty.is_ridge:
            w = self.reported.copy()
        else:
            (w := np.zeros(self._whole.n_features))[self._own] = self._w[self._columns]
        w[self._travelling] = self._w[self.exchanged]
        return w

    def own_penalty(self) -> float:
        return self.penalty.value(self._w[self._columns])

    def weights(self) -> Vector:
        w = self._w[self._columns[: len(self._own)]]
        used = np.flatnonzero(w)
        return Vector(w[used], self._whole.features[self._own[used]].astype(np.uint32))
