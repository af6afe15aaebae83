"""Building an ONNX graph, one operator at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..base.arrays import Array
from ..errors import InputError
from ..io.storage.files import PathLike, replace_atomically

try:
    from onnx import helper, numpy_helper
except ImportError:
    _REMEDY = "install cocoa-ps with its `onnx` extra, or `pip install onnx`"
    raise InputError(f"writing an ONNX model needs the onnx package; {_REMEDY}") from None

ML, RUNTIME = "ai.onnx.ml", "com.microsoft"
# The oldest that have every operator we use, so that the runtimes in old programs load the file.
_OPSETS, _IR_VERSION = {"": 13, ML: 2, RUNTIME: 1}, 7
_OPSET_FOR_TEXT, _IR_VERSION_FOR_TEXT = 20, 9
# A protobuf ends at 2 GiB. The rest is room for the nodes.
MAX_BYTES = 2**31 - 2**27


class Graph:
    """A value is known by its name. Where one is expected, an array stands for a constant."""

    def __init__(self, input_names: Sequence[str]) -> None:
        self._taken, self._numbers, self._bytes = set(input_names), count(), 0
        self._inputs: dict[str, Any] = {}
        self._outputs: list[Any] = []
        self._constants: list[Any] = []
        self._nodes: list[Any] = []
        self._checks: list[str] = []
        self._order = list(input_names)

    def input(self, name: str, dtype: DTypeLike, width: int | None) -> str:
        """Without a width, each call chooses its own."""
        self._inputs[name] = _declared(name, dtype, [width])
        return name

    def output(self, name: str, value: str, dtype: DTypeLike, *width: int) -> None:
        name = self._unique(name)
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(_declared(name, dtype, list(width)))

    def node(self, operator: str, *operands: Any, **attributes: Any) -> str:
        return self.results(1, operator, *operands, **attributes)[0]

    def results(self, count: int, operator: str, *operands: Any, **attributes: Any) -> list[str]:
        given = [each if isinstance(each, str) else self.constant(each) for each in operands]
        names = [self._unique(f"{operator}.{next(self._numbers)}") for _ in range(count)]
        self._nodes.append(helper.make_node(operator, given, names, **attributes))
        return names

    def cast(self, value: str, dtype: DTypeLike) -> str:
        return self.node("Cast", value, to=_element_type(dtype))

    def cut(self, value: str, axis: int, start: int = 0, end: int = 2**62) -> str:
        return self.node("Slice", value, [start], [end], [axis])

    def flat(self, value: str) -> str:
        return self.node("Reshape", value, [-1])

    def row_sums(self, value: str) -> str:
        return self.node("ReduceSum", value, [1])

    def look_up(self, text: str, places: Mapping[str, int], default: int) -> str:
        self._make_room(sum(len(key.encode()) + 16 for key in places))
        keys = {"keys_strings": list(places), "values_int64s": list(places.values())}
        return self.node("LabelEncoder", text, domain=ML, default_int64=default, **keys)

    def places_in(self, listed: Array, numbers: str) -> str:
        """`len(listed)` for a number that is not there. None may be -1."""
        self._make_room(11 * len(listed))
        keys = {"keys_int64s": [*listed.tolist(), -1], "values_int64s": range(len(listed) + 1)}
        return self.node("LabelEncoder", numbers, domain=ML, default_int64=len(listed), **keys)

    def joined_columns(self, text: str) -> str:
        """Each row's strings end to end. No operator does that, so it is a loop."""
        names = [self._unique(f"loop.{next(self._numbers)}") for _ in range(7)]
        turn, goes_on, start, column, longer, still_goes_on, title = names

        def declared(dtype: DTypeLike, name: str, shape: Any = ()) -> Any:
            return helper.make_tensor_value_info(name, _element_type(dtype), shape)

        steps = [
            helper.make_node("Gather", [text, turn], [column], axis=1),
            helper.make_node("StringConcat", [start, column], [longer]),
            helper.make_node("Identity", [goes_on], [still_goes_on]),
        ]
        given = [declared(np.int64, turn), declared(bool, goes_on), declared(object, start, None)]
        made = [declared(bool, still_goes_on), declared(object, longer, None)]
        turns = self.node("Gather", self.node("Shape", text), 1)
        body = helper.make_graph(steps, title, given, made)
        return self.node("Loop", turns, True, np.array([""]), body=body)

    def refuse(self, is_bad: str, cause: str) -> None:
        """`is_bad` has a line for each row. It counts for the next value that is `checked`.

        ONNX has no assertion, but an index out of range fails, and runtimes quote the node's name.
        """
        places = self.cast(is_bad, np.int64)
        zeros = self.node("Gather", np.zeros(1), places, name=self._unique(cause))
        self._checks.append(self.row_sums(zeros))

    def checked(self, value: str) -> str:
        """A runtime would skip a check on which no output depends."""
        while self._checks:
            value = self.node("Add", value, self._checks.pop())
        return value

    def write(self, path: PathLike, metadata: dict[str, str]) -> None:
        inputs = [self._inputs[name] for name in self._order]
        graph = helper.make_graph(
            self._nodes, "linear model", inputs, self._outputs, self._constants
        )
        used = {node.domain for node in self._nodes}
        opsets = _OPSETS | ({"": _OPSET_FOR_TEXT} if RUNTIME in used else {})
        model = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid(*it) for it in opsets.items() if it[0] in used],
            ir_version=_IR_VERSION_FOR_TEXT if RUNTIME in used else _IR_VERSION,
            producer_name="cocoa-ps",
        )
        helper.set_model_props(model, metadata)
        with replace_atomically(path) as file:
            file.write(model.SerializeToString())

    def constant(self, value: Any) -> str:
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


def _declared(name: str, dtype: DTypeLike, width: Sequence[int | None]) -> Any:
    return helper.make_tensor_value_info(name, _element_type(dtype), ["rows", *width])
