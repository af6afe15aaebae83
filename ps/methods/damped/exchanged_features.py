"""Which features travel in the rounds of the damped rule.

One that a single node holds stays there between certificates. So does one that is too weak ever
to pass the L1 term, as `engine.presolve` explains.
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array, Floats
from ...base.codes import marks_or_places
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..messages import SendStrengths, Withhold

_TRAVELS, _STAYS = 1, 2


class ExchangedFeatures:
    def __init__(self, whole: FeatureMap, holders: Array, roles: Array | None = None) -> None:
        """Without a role for each feature of the whole model, all of them travel."""
        self.whole, self.features = whole, whole
        """The second is for vectors of the exchanged features alone, as is all that follows."""
        self.regulariser = whole.run.problem.regulariser
        self.positions: Array | None = None
        """In the whole model, if some are withheld."""
        self._orders: list[Withhold] = []
        if roles is not None:
            self.positions = np.flatnonzero(roles == _TRAVELS).astype(np.uint32)
            self.features = whole.only(self.positions)
            self.regulariser = self.regulariser.part(self.positions)
            for own in (whole.restrict(node, roles) for node in range(len(whole.shards))):
                places = marks_or_places(own == _TRAVELS), marks_or_places(own == _STAYS)
                self._orders.append(Withhold(*places))
            whole.keep_lists(False)
        self.holders = self.of(holders)

    @classmethod
    def agree(cls, whole: FeatureMap, dominant: Array) -> Script[ExchangedFeatures]:
        """The `dominant` columns always travel, because only then can they be damped."""
        nodes, problem, holders = whole.run.nodes, whole.run.problem, whole.holders()
        if not nodes.is_compact or nodes.unknown_orders & {SendStrengths, Withhold}:
            return cls(whole, holders)
        # Under pure L1 the damping of every feature follows c, and so must have a say in it.
        matters, is_shared = holders > 0, holders > (1 if problem.penalty.has_l2_term else 0)
        if problem.has_weak_features:
            matters = (yield from whole.ask_total(lambda _: SendStrengths())) > 1
        matters[problem.data.n_features :] = is_shared[problem.data.n_features :] = True
        is_shared[dominant] = True
        travels, stays = matters & is_shared, matters & ~is_shared
        if (travels | (holders == 0)).all():
            return cls(whole, holders)
        return cls(
            whole, holders, _TRAVELS * travels.view(np.uint8) + _STAYS * stays.view(np.uint8)
        )

    def withhold(self, w: Array) -> None:
        """Tell the nodes, which all have this whole model."""
        if self._orders:
            self.whole.run.nodes.tell_all(self._orders.__getitem__)
            self.features.copies.told[:], self._orders = self.of(w), []

    def release(self) -> None:
        """Let every feature travel again, for another method."""
        if self.positions is not None:
            self.whole.keep_lists(not self.whole.run.must_stop)
            order = Withhold(np.empty(0, np.uint16), np.empty(0, np.uint16), undo=True)
            self.whole.run.nodes.tell_all(lambda _: order)

    def of(self, whole: Array) -> Array:
        return whole if self.positions is None else whole[self.positions]

    def joined(self, exchanged: Array, others: Floats) -> Floats:
        """All weights. `others` has those that do not travel, and becomes the result."""
        others[slice(None) if self.positions is None else self.positions] = exchanged
        return others
