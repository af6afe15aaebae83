"""A model as an ONNX graph, whose inputs and outputs docs/onnx.md lists.

ONNX's own LinearClassifier, Scaler and Normalizer compute in float32, which loses a feature with a
large mean, such as a timestamp. So the graph is plain arithmetic in float64.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Floats
from ..data.bins import bin_names
from ..data.schema import Schema
from ..data.spelling import blank_words, usual_category
from ..errors import InputError
from ..io.storage.files import PathLike
from ..objective.losses import LOSSES
from .onnx_columns import EMPTY_INPUT, Columns
from .onnx_graph import Graph
from .record import ModelRecord

_MATRIX = "X"


class _Term(NamedTuple):
    """What some of the inputs add to each row's scores, and to its squared length."""

    scores: str
    squares: str | None


class OnnxExport(ModelRecord):
    """A model with the means to write its graph."""

    def write(self, path: PathLike) -> None:
        graph, metadata = Graph(self._input_names()), {"loss": self.loss}
        scores = self._scores(graph)
        # Else a NaN would get some label, where `predict` raises an error.
        graph.refuse(graph.node("Not", _is_finite(graph, scores)), EMPTY_INPUT)
        scores = graph.checked(scores)
        if self.classes is None:
            estimates = LOSSES[self.loss].link.apply_in_onnx(graph.node, scores)
            graph.output("estimate", graph.flat(estimates), np.float64)
        else:
            self._classify(graph, scores, labels := _as_labels(self.classes))
            metadata["classes"] = json.dumps(labels.tolist())
        graph.write(path, metadata)

    @property
    def _named(self) -> Schema | None:
        """The table, unless it is only a matrix, whose columns have numbers and no names."""
        if (table := self.table) is None or table.step_columns or table.offset:
            return table
        is_numbered = all(name == str(at) for at, name in enumerate(table.numeric, 1))
        return table if table.has_header and not is_numbered else None

    def _input_names(self) -> list[str]:
        if not self.full_width:
            raise InputError("an ONNX model needs an input, and this model has no features")
        if (table := self._named) is None:
            return [_MATRIX]
        names = [*table.used_columns(), *filter(None, [table.offset])]
        if "" in names:
            raise InputError("an ONNX input needs a name, and one of this model's columns has none")
        return names

    def _scores(self, graph: Graph) -> str:
        """Of shape (rows, rows of `coef`)."""
        terms, add = list(self._terms(graph)), partial(graph.node, "Add")
        scores = reduce(add, (term.scores for term in terms))
        if self.normalize:
            lengths = graph.node("Sqrt", reduce(add, filter(None, (t.squares for t in terms))))
            divisors = graph.node("Where", graph.node("Greater", lengths, 0.0), lengths, 1.0)
            scores = graph.node("Div", scores, divisors)
        scores = add(scores, np.atleast_1d(self.intercept).astype(np.float64))
        if self.table and self.table.offset:
            scores = add(scores, graph.input(self.table.offset, np.float64, 1))
        return scores

    def _terms(self, graph: Graph) -> Iterator[_Term]:
        factors = np.ones(self.coef.shape[-1]) if self.scale is None else 1 / self.scale
        weights, table = np.atleast_2d(self.coef * factors).T, self._named
        if table is None:
            matrix = graph.input(_MATRIX, np.float64, len(factors))
            yield self._of_numbers(graph, [matrix], weights, factors)
            return
        columns = Columns(graph, table)
        if first := len(table.numeric):
            given = [columns.numbers(*each) for each in table.numeric_columns().items()]
            yield self._of_numbers(graph, given, weights[:first], factors[:first])
        for column in (*table.one_hot, *table.binned):
            prefix = f"{column}="
            features = {
                name.removeprefix(prefix): feature
                for feature, name in enumerate(table.indicators, first)
                if name.startswith(prefix)
            }
            if (edges := table.edges_of(column)) is None:
                own = [*features.values()]
                rows = _places(graph, columns.one_hot(column), [*features], table.na_values)
            else:
                own, rows = [features[name] for name in bin_names(edges)], columns.bins(column)
            yield self._of_category(graph, rows, weights[own], factors[own])
        if table.hash_bits:
            hashed = slice(table.named_width, None)
            numbers = table.feature_numbers()[hashed] - table.named_width
            yield self._of_buckets(
                graph, columns.buckets(), numbers, weights[hashed], factors[hashed]
            )

    def _of_numbers(
        self, graph: Graph, columns: list[str], weights: Floats, factors: Floats
    ) -> _Term:
        X = graph.node("Concat", *columns, axis=1) if columns[1:] else columns[0]
        if self._empty_is_zero:
            X = graph.node("Where", graph.node("Equal", X, X), X, 0.0)
        squares = None
        if self.normalize:
            scaled = X if self.scale is None else graph.node("Mul", X, factors)
            squares = graph.row_sums(graph.node("Mul", scaled, scaled))
        return _Term(graph.node("MatMul", X, weights), squares)

    def _of_category(self, graph: Graph, rows: str, weights: Floats, factors: Floats) -> _Term:
        """It picks a row of weights, since a row of indicators could have a million entries.

        Past the weights come a row for an unseen value, and one for an empty cell.
        """

        def pick(by_value: Floats) -> str:
            others = np.array([[0.0], [0.0 if self._empty_is_zero else np.nan]])
            whole = np.vstack([by_value, others.repeat(by_value.shape[1], axis=1)])
            return graph.node("Gather", whole, rows)

        return _Term(pick(weights), pick(factors[:, None] ** 2) if self.normalize else None)

    def _of_buckets(
        self, graph: Graph, buckets: str, numbers: Array, weights: Floats, factors: Floats
    ) -> _Term:
        """The file lists only the buckets that differ from an unseen one."""
        is_listed = weights.any(axis=1) | (self.normalize & (factors != 1))
        rows = graph.places_in(numbers[is_listed], buckets)
        picked = graph.node("Gather", np.pad(weights[is_listed], [(0, 1), (0, 0)]), rows)
        scores = graph.node("ReduceSum", picked, [1], keepdims=0)
        if not self.normalize:
            return _Term(scores, None)
        squares = graph.node("Gather", np.append(factors[is_listed] ** 2, 1.0), rows)
        # A bucket that is hit k times counts k^2, which is k for each time.
        squares = graph.node("Mul", squares, graph.cast(_repeats(graph, buckets), np.float64))
        squares = graph.node("Where", graph.node("Less", buckets, 0), 0.0, squares)
        return _Term(scores, graph.row_sums(squares))

    @property
    def _empty_is_zero(self) -> bool:
        return self.table is not None and self.table.missing == "zero"

    def _classify(self, graph: Graph, scores: str, labels: Array) -> None:
        if self.coef.ndim == 1:
            scores = graph.node("Concat", graph.node("Neg", scores), scores, axis=1)
        order = np.array(self.tie_order or range(len(labels)), np.int64)
        in_order = graph.node("Gather", scores, order, axis=1) if self.tie_order else scores
        winners = graph.node("ArgMax", in_order, axis=1, keepdims=0)
        dtype = object if labels.dtype.kind in "UT" else labels.dtype
        graph.output("label", graph.node("Gather", labels[order], winners), dtype)
        if link := LOSSES[self.loss].probabilities:
            chances = graph.node("Softmax", link.apply_in_onnx(graph.node, scores), axis=1)
            graph.output("probabilities", chances, np.float64, len(labels))


def _as_labels(classes: Array) -> Array:
    """Whole numbers become integers, which is what a program expects of a label."""
    if classes.dtype.kind != "f":
        return classes
    is_whole = not (classes % 1).any() and np.abs(classes).max() <= 2**53
    return classes.astype(np.int64 if is_whole else np.float64)


def _is_finite(graph: Graph, numbers: str) -> str:
    return graph.node("Less", graph.node("Abs", numbers), np.inf)


def _places(graph: Graph, cells: str, values: list[str], na_values: tuple[str, ...]) -> str:
    """Of each cell among the values, or past them for an unseen value and for an empty cell."""
    unseen, empty = len(values), len(values) + 1
    places = {value: place for place, value in enumerate(values)}
    spellings = ((cell, v) for v in values for cell in (f"{v}.0", v.lower(), v.upper(), v[:7]))
    others = {cell: places[v] for cell, v in spellings if usual_category(cell) == v}
    places = dict.fromkeys(sorted({"", *blank_words(na_values)}), empty) | others | places
    return graph.look_up(graph.flat(cells), places, default=unseen)


def _repeats(graph: Graph, buckets: str) -> str:
    """How often each is in its row."""
    shape = graph.node("Shape", buckets)
    rows = graph.node("Range", 0, graph.node("Gather", shape, 0), 1)
    apart = graph.node("Add", buckets, graph.node("Unsqueeze", graph.node("Mul", rows, 2**32), [1]))
    _, _, places, counts = graph.results(4, "Unique", graph.flat(apart))
    return graph.node("Reshape", graph.node("Gather", counts, places), shape, allowzero=1)
