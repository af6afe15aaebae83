"""A certificate under the damped rule, in as few exchanges and bytes as the problem allows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ...base.arrays import Array, Floats, Vector
from ..core.bounds import ask_shares, balancing_order_for, dual_bound
from ..core.nodes import Question, Script
from ..dual.by_rows import record_on_rows
from ..messages import Evaluate, Resync, SendWeights, Values
from .exchanged_features import ExchangedFeatures


class Certified(NamedTuple):
    gap: float
    """P - D."""
    v: Floats | None
    """On the exchanged features, if it was rebuilt from alpha."""


def certify_start(exchanged: ExchangedFeatures, w: Array) -> Script[Certified]:
    """Of the whole model `w`, before any feature is withheld."""
    whole, losses = exchanged.whole, list[float]()
    evaluate = _evaluation(whole.copies.news_for_all(w), losses)
    shares, v = yield from ask_shares(whole, lambda _: Resync(0.0), evaluate)
    gap = yield from record_on_rows(
        whole, w, sum(losses), (yield from dual_bound(whole, shares, v, w))
    )
    exchanged.withhold(w)
    return Certified(gap, exchanged.of(v))


def certify(
    exchanged: ExchangedFeatures, resyncs: list[Resync], news: list[Vector], z: Array
) -> Script[Certified]:
    """Of the model that has `z`, to which `news` brings the nodes, and their own weights.

    An intercept needs the v of a balanced alpha. With `without_v`, that is the only one to be sent.
    """
    whole, problem = exchanged.whole, exchanged.whole.run.problem
    losses, own_weights = list[float](), list[Values]()
    questions, scaling = [_evaluation(news, losses)], None
    if exchanged.positions is not None and not problem.penalty.is_ridge:
        questions += [Question(lambda _: SendWeights(), lambda _, it: own_weights.append(it))]

    def model(v: Floats) -> Floats:
        """In place."""
        if not problem.penalty.is_ridge:
            v[:] = 0.0
        for part in own_weights:
            v[part.vector.positions] = part.vector.values
        return exchanged.joined(z, v)

    if resyncs[0].without_v:
        shares = yield from whole.run.nodes.ask_all(resyncs.__getitem__)
        scaling = balancing = balancing_order_for(shares)
        shares, v = yield from ask_shares(whole, lambda _: balancing, *questions)
    else:
        shares, v = yield from ask_shares(whole, resyncs.__getitem__, *questions)
    rebuilt = None if scaling else exchanged.of(v)
    # Only a correction reads w, and without one v can make room for it.
    w = model(v.copy()) if len(whole.pinned) else v
    dual = yield from dual_bound(whole, shares, v, w, scaling)
    if w is v:
        w = model(v.copy() if rebuilt is v else v)
    w.flags.writeable = False
    return Certified((yield from record_on_rows(whole, w, sum(losses), dual)), rebuilt)


def _evaluation(news: list[Vector], losses: list[float]) -> Question:
    return Question(lambda node: Evaluate(news[node]), lambda _, it: losses.append(it.loss_sum))


class Review:
    """Each node scores all its rows before a sweep, and says what they add to P.

    That does a certificate's chores, to wake skipped rows and to learn P, and sends no vector.
    """

    def __init__(self, nodes: Iterable[int] = ()) -> None:
        self._unasked = set(nodes)
        self._objectives: dict[int, float | None] = dict.fromkeys(sorted(self._unasked))

    def asks(self, node: int) -> bool:
        """True for the node's first order."""
        is_first = node in self._unasked
        self._unasked.discard(node)
        return is_first

    def total_with(self, node: int, objective: float) -> float | None:
        """Of the nodes' objectives, if this was the last. A push without one has 0."""
        if not (objective and node in self._objectives):
            return None
        self._objectives[node] = objective
        known = [part for part in self._objectives.values() if part is not None]
        return sum(known) if len(known) == len(self._objectives) else None
