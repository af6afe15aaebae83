"""What the steps of a run cost over all nodes, in the time that a sweep spends on one non-zero.

The figures are rough, but they depend on the data alone, so synchronous runs stay reproducible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ... import tuning
from ...objective.losses.base import Loss
from ..messages import Description

# For the bounds on the length of a round, which were set by this count of its work.
_NONZEROS_PER_STEP = 10


class NodeShape(NamedTuple):
    """The size of a node's data, which is all that choices of method and round length go by."""

    rows: int
    nonzeros: int
    features: int
    """Those that its rows touch."""

    @classmethod
    def of(cls, shard: Description) -> NodeShape:
        return cls(shard.n_samples, shard.n_nonzeros, len(shard.features))

    def steps_costing(self, nonzeros: float) -> int:
        """That go over this many non-zeros, if each step counts as a few more."""
        return math.ceil(nonzeros / (_NONZEROS_PER_STEP + self.nonzeros / max(self.rows, 1)))


@dataclass(frozen=True)
class Costs:
    one_pass: float
    exchange: float
    dense_system: float
    """Building a whole Hessian, sending it, and solving with it."""

    @classmethod
    def of(cls, shape: Sequence[NodeShape], width: int) -> Costs:
        per_feature = tuning.EXCHANGE_COST_PER_FEATURE
        hessians = sum(
            min(
                tuning.OUTER_PRODUCT_COST * node.nonzeros**2 / max(node.rows, 1),
                tuning.blas_cost(node.features) * node.rows,
            )
            + per_feature * node.features**2
            for node in shape
        )
        return cls(
            one_pass=sum(node.nonzeros + tuning.ROW_COST * node.rows for node in shape),
            exchange=sum(tuning.EXCHANGE_COST + per_feature * node.features for node in shape),
            dense_system=tuning.FACTORISATION_COST * width**3 + hessians,
        )

    @property
    def system_by_products(self) -> float:
        """Solving by conjugate gradients instead."""
        return tuning.CG_STEPS_PER_SYSTEM * (self.one_pass + self.exchange)

    @property
    def hessian_passes(self) -> float:
        """A dense system's cost, in passes with their exchanges."""
        return self.dense_system / (self.one_pass + self.exchange)

    def of_work(self, rounds: float, passes: float) -> float:
        return rounds * self.exchange + passes * self.one_pass

    def of_newton(self, is_dense: bool, loss: Loss) -> float:
        """A whole run."""
        system = self.dense_system if is_dense else self.system_by_products
        steps = tuning.NEWTON_STEPS_IF_KINKED if loss.has_kink else tuning.NEWTON_STEPS_IF_SMOOTH
        if is_dense and loss.is_quadratic:
            return system + self.of_work(rounds=4, passes=2)
        systems = tuning.HESSIANS_IF_SMOOTH if is_dense and not loss.has_kink else steps
        return systems * system + steps * self.of_work(rounds=2, passes=1)
