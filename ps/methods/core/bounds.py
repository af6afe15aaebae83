"""From any alpha within the conjugates' domains to a lower bound on P.

Two things can still make it infeasible. An intercept needs sum(alpha) = 0, and a penalty may limit
v, as pure L1 does to |v|_inf <= 1. Every conjugate's domain is an interval around 0, so shrinking
alphas towards 0 repairs both, and costs less and less as the optimum nears. Features without a
penalty need more, as do very large ones, which `correction` sees to.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...base.arrays import Floats, Vector
from ..messages import BalanceClasses, Contribution, Linearization, Order, Rescale
from .correction import correct_alpha
from .feature_map import FeatureMap
from .nodes import Question, Script
from .run import Run

# 8 MB, which fill a link of 10 Gbit/s with round trips of 6 ms.
_ENTRIES_ON_THEIR_WAY = 2**20
# A node goes over about this many for its share, while the server takes in one entry.
_NONZEROS_PER_ENTRY = 2
# Of all the rows' weight.
_ROUNDING = 1e-11


def balancing_scales(positive_sum: float, negative_sum: float) -> tuple[float, float]:
    """Factors for the positive and the negative alphas that make the two cancel."""
    if positive_sum > negative_sum:
        return negative_sum / positive_sum, 1.0
    return 1.0, positive_sum / negative_sum if negative_sum else 1.0


def balancing_order_for(shares: Sequence[Contribution | Linearization]) -> Rescale:
    sums = [share.positive_sum for share in shares], [share.negative_sum for share in shares]
    return Rescale(*balancing_scales(*map(sum, sums)), with_v=True)


def class_balancing_order(run: Run, v: Floats) -> BalanceClasses:
    """For stacked classes, each of which must be expected as often as it occurs.

    Classes that are expected too often give up their surplus, in proportion in every row, and the
    rest share it by their shortfalls. That is exact, and each row's q stays a distribution.
    """
    sums, totals = _alpha_sums(run, v), run.problem.class_totals
    surplus, shortfall = np.maximum(-sums, 0.0), np.maximum(sums, 0.0)
    if not shortfall.any():  # The sums add up to 0, so what is left is rounding.
        return BalanceClasses(shortfall, shortfall)
    return BalanceClasses(surplus / (totals + surplus), shortfall / shortfall.sum())


def _are_classes_balanced(run: Run, v: Floats) -> bool:
    """It is after that order, unless a worker gave the wrong totals for its classes."""
    return bool(np.abs(_alpha_sums(run, v)).max() <= _ROUNDING * run.problem.class_totals.sum())


def _alpha_sums(run: Run, v: Floats) -> Floats:
    return v[-run.problem.stacked_classes :] / (run.problem.cost * run.constant_feature)


def ask_shares(
    features: FeatureMap, order_for: Callable[[int], Order[Contribution]], *then: Question
) -> Script[tuple[list[Contribution], Floats]]:
    """The nodes' shares and the sum of their vectors, each of which is dropped once it is added."""
    shares, v = list[Contribution](), np.zeros(features.width)

    def take(node: int, share: Contribution) -> None:
        if len(share.v.values):
            features.add_to(v, node, share.v)
        shares.append(replace(share, v=Vector(np.empty(0))))

    first = Question(order_for, take)
    yield from features.run.nodes.ask_together(first, *then, at_once=_enough_nodes(features))
    return shares, v


def _enough_nodes(features: FeatureMap) -> int:
    """To keep the server busy with their shares. More would only wait in its memory."""
    entries = max(1, *map(features.size_of, range(len(features.shards))))
    nonzeros = max(shard.n_nonzeros for shard in features.shards)
    return 1 + max(_ENTRIES_ON_THEIR_WAY, nonzeros // _NONZEROS_PER_ENTRY) // entries


def dual_bound(
    features: FeatureMap,
    shares: Sequence[Contribution | Linearization],
    v: Floats,
    w: Floats,
    balanced_by: Rescale | None = None,
) -> Script[float]:
    """D near the alpha that the nodes have just reported on, whose shares add up to `v`.

    `w` is the model that the certificate is for. `balanced_by` is the order that they answered, if
    it came from `balancing_order_for`.
    """
    dual = 0.0  # That of alpha = 0.
    if not len(features.run.problem.unpenalised):
        dual = yield from (
            _within_limit(features, shares, v, balanced_by, doubt=0.0)
            if balanced_by
            else _by_shrinking(features, shares, v)
        )
    if len(features.pinned) and (found := (yield from correct_alpha(features, w))):
        scaling = Rescale(1.0, 1.0, with_v=True, corrected=True)
        corrected, v = yield from ask_shares(features, lambda _: scaling)
        v[features.pinned], doubt = found
        dual = max(dual, (yield from _within_limit(features, corrected, v, scaling, doubt)))
    return dual


def _by_shrinking(
    features: FeatureMap, shares: Sequence[Contribution | Linearization], v: Floats
) -> Script[float]:
    scaling, problem = Rescale(1.0, 1.0, with_v=True), features.run.problem
    if problem.has_free_intercept and problem.stacked_classes > 1:
        order = class_balancing_order(features.run, v)
        shares, v = yield from ask_shares(features, lambda _: order)
        if not _are_classes_balanced(features.run, v):
            return 0.0
    elif problem.has_free_intercept and (balancing := balancing_order_for(shares)) != scaling:
        scaling = balancing
        shares, v = yield from ask_shares(features, lambda _: scaling)
    return (yield from _within_limit(features, shares, v, scaling, doubt=0.0))


def _within_limit(
    features: FeatureMap,
    shares: Sequence[Contribution | Linearization],
    v: Floats,
    scaling: Rescale,
    doubt: float,
) -> Script[float]:
    """D, once v is within the penalty's limit. `shares` and `v` are those of `scaling`."""
    problem = features.run.problem
    excess, conjugate = problem.regulariser.within_limit(v)
    if excess != 1.0:
        factors = scaling.positive / excess, scaling.negative / excess
        shrink = Rescale(*factors, with_v=False, corrected=scaling.corrected)
        shares = yield from features.run.nodes.ask_all(lambda _: shrink)
    conjugate_sum = sum(share.conjugate_sum for share in shares)
    return problem.dual(conjugate_sum, conjugate + doubt)
