"""A model as an ONNX graph, whose inputs and outputs docs/onnx.md lists.

ONNX's own LinearClassifier, Scaler and Normalizer compute in float32, which loses a feature with a
large mean, such as a timestamp. So the graph is plain arithmetic in float64.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from functools import partial, reduce
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..base.arrays import Array, Floats
from ..data.schema import Schema
from ..data.spelling import BLANK_WORDS, usual_category
from ..errors import InputError
from ..io.storage.files import PathLike, replace_atomically
from ..objective.losses import LOSSES
from .record import ModelRecord

try:
    from onnx import helper, numpy_helper
except ImportError:
    _REMEDY = "install cocoa-ps with its `onnx` extra, or `pip install onnx`"
    raise InputError(f"writing an ONNX model needs the onnx package; {_REMEDY}") from None

# The oldest that have every operator we use, so that the runtimes in old programs load the file.
_OPSET, _ML_OPSET, _IR_VERSION = 13, 2, 7
_ML = "ai.onnx.ml"
# A protobuf ends at 2 GiB. The rest is room for the nodes.
MAX_BYTES = 2**31 - 2**27
_MATRIX = "X"
_FLAT = np.array([-1])


class _Term(NamedTuple):
    """What some of the inputs add to each row's scores, and to its squared length."""

    scores: str
    squares: str | None


class OnnxExport(ModelRecord):
    """A model with the means to write its graph."""

    def write(self, path: PathLike) -> None:
        graph, metadata = Graph(self._input_names()), {"loss": self.loss}
        scores = _refusing_non_finite(graph, self._scores(graph))
        if self.classes is None:
            estimates = LOSSES[self.loss].link.apply_in_onnx(graph.node, scores)
            graph.output("estimate", graph.node("Reshape", estimates, _FLAT), np.float64)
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
        if self.table and self.table.hashed:
            columns = ", ".join(map(repr, self.table.hashed))
            cause = f"ONNX has no operator that hashes, which --hash needs for {columns}"
            raise InputError(f"{cause}; train with --one-hot instead")
        for flag in ("--tokens", "--cross", "--bins"):
            if self.table and (values := self.table.flags()[flag]):
                raise InputError(f"ONNX cannot express {flag} {','.join(values)}")
        if not self.coef.shape[-1]:
            raise InputError("an ONNX model needs an input, and this model has no features")
        if (table := self._named) is None:
            return [_MATRIX]
        names = [*table.numeric_columns(), *table.one_hot, *filter(None, [table.offset])]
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
        widths = table.numeric_columns() if table else {_MATRIX: len(factors)}
        if first := sum(widths.values()):
            yield self._of_numbers(graph, widths, weights[:first], factors[:first])
        for column in table.one_hot if table else ():
            assert table is not None
            prefix = f"{column}="
            features = {
                name.removeprefix(prefix): feature
                for feature, name in enumerate(table.indicators, first)
                if name.startswith(prefix)
            }
            own = list(features.values())
            yield self._of_category(graph, column, list(features), weights[own], factors[own])

    def _of_numbers(
        self, graph: Graph, widths: dict[str, int], weights: Floats, factors: Floats
    ) -> _Term:
        columns = [graph.input(name, np.float64, width) for name, width in widths.items()]
        X = graph.node("Concat", *columns, axis=1) if columns[1:] else columns[0]
        if self._empty_is_zero:
            X = graph.node("Where", graph.node("Equal", X, X), X, 0.0)
        squares = None
        if self.normalize:
            scaled = X if self.scale is None else graph.node("Mul", X, factors)
            squares = graph.node("ReduceSumSquare", scaled, axes=[1])
        return _Term(graph.node("MatMul", X, weights), squares)

    def _of_category(
        self, graph: Graph, column: str, values: list[str], weights: Floats, factors: Floats
    ) -> _Term:
        """It picks a row of weights, since a row of indicators could have a million entries."""
        unseen, empty = len(values), len(values) + 1
        places = {value: place for place, value in enumerate(values)}
        spellings = ((cell, v) for v in values for cell in (f"{v}.0", v.lower(), v.upper(), v[:7]))
        others = {cell: places[v] for cell, v in spellings if usual_category(cell) == v}
        places = dict.fromkeys(sorted(BLANK_WORDS), empty) | others | places
        cells = graph.node("Reshape", graph.input(column, object, 1), _FLAT)
        rows = graph.look_up(cells, places, default=unseen)

        def pick(by_value: Floats) -> str:
            others = np.array([[0.0], [0.0 if self._empty_is_zero else np.nan]])
            whole = np.vstack([by_value, others.repeat(by_value.shape[1], axis=1)])
            return graph.node("Gather", whole, rows)

        return _Term(pick(weights), pick(factors[:, None] ** 2) if self.normalize else None)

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


def _refusing_non_finite(graph: Graph, scores: str) -> str:
    """Else a NaN would get some label, where `predict` raises an error.

    ONNX has no assertion, but an index out of range fails, and runtimes quote the node's name.
    """
    is_bad = graph.node("Not", graph.node("Less", graph.node("Abs", scores), np.inf))
    cause = "an input is empty, NaN or infinite; fill it, or leave its row out"
    zeros = graph.node("Gather", np.zeros(1), graph.cast(is_bad, np.int64), name=cause)
    return graph.node("Add", scores, zeros)


class Graph:
    """A value is known by its name. Where one is expected, an array stands for a constant."""

    def __init__(self, input_names: Iterable[str]) -> None:
        self._taken, self._numbers, self._bytes = set(input_names), count(), 0
        self._inputs: list[Any] = []
        self._outputs: list[Any] = []
        self._constants: list[Any] = []
        self._nodes: list[Any] = []

    def input(self, name: str, dtype: DTypeLike, width: int) -> str:
        self._inputs.append(_declared(name, dtype, [width]))
        return name

    def output(self, name: str, value: str, dtype: DTypeLike, *width: int) -> None:
        name = self._unique(name)
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(_declared(name, dtype, list(width)))

    def node(self, operator: str, *operands: Any, **attributes: Any) -> str:
        given = [each if isinstance(each, str) else self._constant(each) for each in operands]
        result = self._unique(f"{operator}.{next(self._numbers)}")
        self._nodes.append(helper.make_node(operator, given, [result], **attributes))
        return result

    def cast(self, value: str, dtype: DTypeLike) -> str:
        return self.node("Cast", value, to=_element_type(dtype))

    def look_up(self, text: str, places: Mapping[str, int], default: int) -> str:
        self._make_room(sum(len(key.encode()) + 16 for key in places))
        keys = {"keys_strings": list(places), "values_int64s": list(places.values())}
        return self.node("LabelEncoder", text, domain=_ML, default_int64=default, **keys)

    def write(self, path: PathLike, metadata: dict[str, str]) -> None:
        graph = helper.make_graph(
            self._nodes, "linear model", self._inputs, self._outputs, self._constants
        )
        opsets = [helper.make_opsetid("", _OPSET)]
        if any(node.domain for node in self._nodes):
            opsets.append(helper.make_opsetid(_ML, _ML_OPSET))
        model = helper.make_model(
            graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="cocoa-ps"
        )
        helper.set_model_props(model, metadata)
        with replace_atomically(path) as file:
            file.write(model.SerializeToString())

    def _constant(self, value: Any) -> str:
        array, name = np.asarray(value), self._unique(f"constant.{next(self._numbers)}")
        self._make_room(array.nbytes)
        array = array.astype(object) if array.dtype.kind in "UT" else array
        self._constants.append(numpy_helper.from_array(array, name))
        return name

    def _make_room(self, size: int) -> None:
        self._bytes += size
        if self._bytes > MAX_BYTES:
            raise InputError("an ONNX file holds at most 2 GiB, and this model is larger")

    def _unique(self, name: str) -> str:
        """A table's column may have any name, and keeps it."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def _element_type(dtype: DTypeLike) -> int:
    return int(helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))


def _declared(name: str, dtype: DTypeLike, width: list[int]) -> Any:
    return helper.make_tensor_value_info(name, _element_type(dtype), ["rows", *width])
