"""The columns that a table's steps read, as an ONNX graph's inputs, and their bins and buckets."""

from __future__ import annotations

import numpy as np

from ..base.limits import MAX_VALUE
from ..data.bins import bin_names
from ..data.keys import terms_of
from ..data.schema import Schema
from ..data.spelling import blank_numbers, blank_words
from ..io.encoding.single_rows import spelling_for
from ..io.encoding.values import CATEGORY, HASHED
from . import onnx_text as text
from .onnx_graph import Graph

EMPTY_INPUT = "an input is empty, NaN or infinite; fill it, or leave its row out"


class Columns:
    def __init__(self, graph: Graph, table: Schema) -> None:
        self._graph, self._table, self._text_columns = graph, table, table.text_columns()
        self._strings = {
            name: graph.input(name, object, None if name in table.lists else 1)
            for name in table.step_columns
            if name not in table.binned
        }
        self._bins = {name: self._bin_places(name) for name in table.binned}
        # Without hashing, the file does without the operators for text, which need a new runtime.
        self._items = {name: self._items_of(name) for name in table.step_columns if table.hash_bits}

    def numbers(self, column: str, width: int = 1) -> str:
        """With NaN for any that --na-values names."""
        graph = self._graph
        numbers = graph.input(column, np.float64, width)
        for blank in blank_numbers(self._table.na_values) if column in self._text_columns else ():
            numbers = graph.node("Where", graph.node("Equal", numbers, blank), np.nan, numbers)
        return numbers

    def one_hot(self, column: str) -> str:
        return self._items.get(column) or self._strings[column]

    def bins(self, column: str) -> str:
        """Each row's place among the `bin_names`."""
        return self._graph.flat(self._bins[column])

    def buckets(self) -> str:
        """Those of each row's keys, padded with -1."""
        graph, keys = self._graph, []
        if self._strings:
            text.refuse_unless_nfc(graph, graph.node("Concat", *self._strings.values(), axis=1))
        for term in terms_of(self._table):
            first, *others = (self._items[name] for name in term.columns)
            own = text.prefixed(graph, term.prefixes[0], text.ngrams(graph, first, term.ngrams))
            for prefix, items in zip(term.prefixes[1:], others, strict=True):
                own = text.crossed(graph, own, prefix, items)
            keys.append(own)
        return text.buckets(graph, graph.node("Concat", *keys, axis=1), self._table.hash_bits)

    def _bin_places(self, column: str) -> str:
        graph, edges = self._graph, np.array(self._table.edges_of(column), np.float64)
        numbers = self.numbers(column)
        graph.refuse(graph.node("Greater", graph.node("Abs", numbers), MAX_VALUE), EMPTY_INPUT)
        passed = graph.node("GreaterOrEqual", numbers, np.append(edges, np.inf))
        places = graph.row_sums(graph.cast(passed, np.int64))
        return graph.node("Where", graph.node("Equal", numbers, numbers), places, len(edges) + 1)

    def _items_of(self, column: str) -> str:
        graph, table = self._graph, self._table
        if (edges := table.edges_of(column)) is not None:
            return graph.node("Gather", np.array(bin_names(edges)), self._bins[column])
        cells = self._strings[column]
        if column in self._text_columns:
            cells = text.emptied(graph, cells, blank_words(table.na_values))
        if column in table.tokens:
            return text.words(graph, cells)
        spell = spelling_for(table, CATEGORY if column in table.one_hot else HASHED)
        values = text.categories(graph, cells, column, spell)
        if table.missing != "zero" and column not in table.lists:
            graph.refuse(text.is_empty(graph, values), EMPTY_INPUT)
        return values
