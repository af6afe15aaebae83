"""A worker's end of a method: its nodes, with orders in and reports out."""

from __future__ import annotations

from collections import defaultdict
from pkgutil import resolve_name

import numpy as np

from ..base.arrays import Floats, Vector
from ..data.record import DataRecord
from ..errors import ProtocolError
from ..methods.kernels.sdca import make_feasible
from ..methods.messages import (
    Centre,
    Correct,
    CountErrors,
    Describe,
    Envelope,
    Focus,
    Message,
    MultiplyHessian,
    Normalize,
    Profile,
    Ready,
    Rescale,
    Scale,
    SendCurvatures,
    SendMaxima,
    SendMeans,
    SendSquares,
    Values,
)
from ..methods.node.centring import centre, sample_means
from ..methods.node.correction import Corrector, count_errors, referred_to
from ..methods.node.curvatures import sum_curvatures
from ..methods.node.scaling import handle_scaling
from ..methods.node.shard import NodeContext, Shard, Solver, make_shards
from .alphas import count_alphas, keeps_idle_alphas


class Node:
    _corrector: Corrector | None

    def __init__(
        self, shard: Shard, alphas: dict[int, Floats], shift: Vector | None = None
    ) -> None:
        self.shard, self.shift = shard, shift
        """What centring has taken from the rows."""
        self.last_sequence = self._target = 0
        self.start_from(alphas)

    def start_from(self, alphas: dict[int, Floats]) -> None:
        """`alphas` holds where to start on each target."""
        self._idle_alphas = alphas
        self._begin()

    def handle(self, order: Message) -> Message:
        # A method that moves on to its next solver does not come back, so the old one can go.
        while self.solvers:
            if report := self.solvers[0].handle(order) or self._handle_for_any_method(order):
                return report
            del self.solvers[0]
        raise ProtocolError(f"this method's solvers cannot carry out {type(order).__name__}")

    def _handle_for_any_method(self, order: Message) -> Message | None:
        match order:
            case Describe():
                return self.shard.describe(order.compact)
            case Profile():
                return self.shard.profile(order.with_counts, order.compact)
            case SendMaxima() | Scale() | SendSquares() | Normalize():
                return handle_scaling(self.shard, order)
            case SendMeans():
                return sample_means(self.shard)
            case Centre():
                self.shift = centre(self.shard, order) or self.shift
                self._make_solvers()
                return Ready()
            case Focus():
                self._focus(order.target)
                return Ready()
            case Correct():
                kept = self._corrector
                if kept is None or not np.array_equal(kept.features, order.features):
                    kept = Corrector(self.shard, order.features)
                self._corrector = kept
                return self._corrector.correct(order)
            case Rescale(corrected=True):
                return self.shard.contribution(referred_to(self._corrector).alpha, order)
            case MultiplyHessian(corrected=True):
                product = referred_to(self._corrector).hessian_times(order.direction.values)
                return Values(Vector(product))
            case SendCurvatures():
                return sum_curvatures(self.shard, order, self.shift)
            case CountErrors():
                return count_errors(self.shard, order)
        return None

    def alphas(self) -> dict[int, Floats]:
        return self._idle_alphas | {self._target: self.shard.alpha}

    def _focus(self, target: int) -> None:
        if target == self._target or keeps_idle_alphas(self.shard.problem):
            self._idle_alphas[self._target] = self.shard.alpha
        self._target = target
        self.shard.focus(target)
        self._begin()

    def _begin(self) -> None:
        shard = self.shard
        if (alpha := self._idle_alphas.pop(self._target, None)) is not None:
            alpha = alpha.copy()
            make_feasible(shard.loss, alpha, shard.labels)
        shard.alpha = np.zeros(shard.n_samples) if alpha is None else alpha
        self._make_solvers()

    def _make_solvers(self) -> None:
        self._corrector = None
        kinds = self.shard.problem.algorithm.solvers
        self.solvers: list[Solver] = [resolve_name(kind)(self.shard) for kind in kinds]


class Host:
    def __init__(
        self,
        context: NodeContext,
        data: DataRecord,
        nodes: range,
        alphas: dict[int, Floats] | None = None,
    ) -> None:
        """`alphas` is where to start, as `gather_alphas` gave it, for any division into nodes."""
        self._size = count_alphas(context.problem, data)
        self.nodes = {
            node: Node(shard, {target: a[shard.places] for target, a in (alphas or {}).items()})
            for node, shard in zip(nodes, make_shards(context, data, nodes), strict=True)
        }

    def start_from(self, alphas: dict[int, Floats]) -> None:
        """In place of the constructor's, before any method has begun."""
        for node in self.nodes.values():
            node.start_from({target: alpha[node.shard.places] for target, alpha in alphas.items()})

    def turn_to(self, context: NodeContext, alphas: dict[int, Floats]) -> None:
        """To a new run with another C. Its nodes hold rows, and have prepared them."""
        for number, node in self.nodes.items():
            (shard := node.shard).turn_to(context)
            own = {target: alpha[shard.places] for target, alpha in alphas.items()}
            self.nodes[number] = Node(shard, own, node.shift)

    def gather_alphas(self) -> dict[int, Floats]:
        """What the coordinator has accepted so far, by target. Thread-safe."""
        first, *others = self.nodes.values()
        if not others and isinstance(first.shard.places, slice):
            return first.alphas()
        alphas: dict[int, Floats] = defaultdict(lambda: np.zeros(self._size))
        for node in self.nodes.values():
            for target, alpha in node.alphas().items():
                alphas[target][node.shard.places] = alpha
        return dict(alphas)

    def handle(self, order: Envelope) -> Envelope | None:
        """The report, or None for an order already carried out. Blocks; not thread-safe."""
        node = self.nodes[order.node]
        if order.sequence <= node.last_sequence:
            return None
        node.last_sequence = order.sequence
        with np.errstate(over="ignore", invalid="ignore"):  # The coordinator reports divergence.
            *riders, report = map(node.handle, order.messages)
        return Envelope(order.node, order.generation, order.sequence, report, riders=tuple(riders))
