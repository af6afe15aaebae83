"""The features that a lone node sweeps over: those that have a weight, or may soon get one."""

from __future__ import annotations

from copy import copy

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats
from ....data.rows import DenseRows
from ..reduced_rows import reduce_rows
from ..shard import Shard

# What a sweep spends on each row and on each feature, in non-zeros.
_ROW_COST, _FEATURE_COST = 15, 30


class WorkingSet:
    """It starts with all features. The intercept is always in it."""

    def __init__(self, whole: Shard) -> None:
        self._whole = self.shard = whole
        """The rows with only those features. It is a copy, unless they are all."""
        self.places: Array = np.arange(whole.n_features)
        """Of those features, among all the node's."""
        self._counts = whole.matrix.entry_counts()

    @property
    def counts(self) -> Floats:
        """How many rows have each of its features."""
        return self._counts[self.places]

    def follow(self, w: Floats, v: Floats) -> None:
        """Choose anew if a feature outside passes the L1 term, or if that saves enough."""
        whole, pulls = self._whole, np.abs(v)
        rho, is_chosen = whole.problem.penalty.dead_zone, w != 0
        is_chosen[-1:] |= bool(whole.matrix.constant)
        # With no feature at all, dense rows would lose their shape.
        strongest = pulls[: len(v) - bool(whole.matrix.constant)].max(initial=0.0)
        new = np.flatnonzero((pulls >= min(tuning.NEAR_DEAD_ZONE * rho, strongest)) & ~is_chosen)
        # Under pure L1, some optimum has no more weights than there are rows.
        if len(new) > (most := max(whole.n_samples, int(np.count_nonzero(w)))):
            new = new[np.argpartition(pulls[new], -most)[-most:]]
        is_chosen[new] = True
        chosen = np.flatnonzero(is_chosen)
        pulls[self.places] = 0.0
        is_cheaper = self._cost(chosen) < tuning.WORTHWHILE_WORKING_SET * self._cost(self.places)
        if is_cheaper or pulls.max(initial=0.0) > rho:
            self.shard = whole  # The old copy goes before the new one comes.
            self.shard, self.places = _with_only(whole, is_chosen, chosen), chosen

    def _cost(self, places: Array) -> float:
        entries = float(self._counts[places].sum())
        return entries + _FEATURE_COST * len(places) + _ROW_COST * self._whole.n_samples


def _with_only(whole: Shard, is_chosen: Array, chosen: Array) -> Shard:
    rows, constant = whole.matrix.stored, whole.matrix.constant
    size = whole.n_features - bool(constant)
    if isinstance(rows, DenseRows):
        stored = chosen[chosen < size]
        rows = DenseRows.of(rows.values.take(stored, axis=1))._replace(shift=rows.shift[stored])
    else:
        reduced = reduce_rows(rows, is_chosen[:size], False, whole.team)
        assert reduced is not None
        rows = reduced.rows
    part = copy(whole)
    part.features = whole.features[chosen]
    part.set_rows(rows, constant)
    return part
