"""Categories, words and keys, made by ONNX's operators.

Each function takes and gives strings of shape (rows, any), in which "" is padding.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, reduce
from itertools import product

import numpy as np

from ..data import spelling
from . import onnx_characters as characters
from .onnx_graph import RUNTIME, Graph

_NOTHING = np.array("")


def emptied(graph: Graph, cells: str, blanks: Iterable[str]) -> str:
    spaces, choices = f"[{characters.spaces()}]*", "|".join(map(characters.literal, sorted(blanks)))
    return graph.node(
        "Where", _matches(graph, cells, f"{spaces}(?:{choices}){spaces}"), _NOTHING, cells
    )


def categories(graph: Graph, cells: str, column: str, spell: Callable[[str], str]) -> str:
    """As `spell` gives them. A rare spelling that no operator can mend fails the call."""
    filled = f"[^{characters.spaces()}]"
    cells = _first_match(graph, cells, f"(?s){filled}(?:.*{filled})?")

    cases = (product(*zip(word, word.upper(), strict=True)) for word in spelling.TRUTHS)
    words = ["-0.0", *sorted(spelling.BLANK_WORDS), *("".join(it) for own in cases for it in own)]
    cells = _replaced(graph, cells, {word: spell(word) for word in words if spell(word) != word})

    def mended(pattern: str, better: str) -> str:
        return graph.node("Where", _matches(graph, cells, pattern), better, cells)

    cells = mended(spelling.WHOLE_FLOAT.pattern, _first_match(graph, cells, "^-?[0-9]+"))
    if spell("2026-01") != "2026-01":
        cells = mended(spelling.MONTH.pattern, graph.node("StringConcat", cells, np.array("-01")))
    rare = [it for example, it in spelling.RARE_SPELLINGS.items() if spell(example) != example]
    cause = f"the input {column!r} has a time, a duration or an exponent; give its usual spelling"
    graph.refuse(_matches(graph, cells, "|".join(rare)), cause)
    return cells


def words(graph: Graph, cells: str) -> str:
    """Of one cell in each row.

    StringNormalizer lowers by a locale of the machine, which may be missing or know only ASCII.
    So each capital is cut out and replaced, and the pieces are joined again.
    """
    lowered = characters.lowered()
    capitals = characters.ranges(lowered)
    pieces = _tokens(graph, _with_one_more(graph, cells), f"[{capitals}]|[^{capitals}]+")
    text = graph.joined_columns(_replaced(graph, pieces, lowered))
    return graph.cut(_tokens(graph, text, f"[{characters.in_words()}]+"), 0, end=-1)


def ngrams(graph: Graph, words: str, longest: int) -> str:
    runs = [words]
    for later in range(1, longest):
        runs.append(_joined(graph, graph.cut(runs[-1], 1, end=-1), " ", graph.cut(words, 1, later)))
    return graph.node("Concat", *runs, axis=1)


def crossed(graph: Graph, first: str, between: str, second: str) -> str:
    """Each of a row's first strings with each of its second."""
    first, second = graph.node("Unsqueeze", first, [2]), graph.node("Unsqueeze", second, [1])
    return graph.node("Flatten", _joined(graph, first, between, second))


def prefixed(graph: Graph, prefix: str, text: str) -> str:
    whole = graph.node("StringConcat", np.array(prefix), text)
    return graph.node("Where", is_empty(graph, text), _NOTHING, whole)


def _joined(graph: Graph, first: str, between: str, second: str) -> str:
    """Padding, if either is."""
    concatenated = partial(graph.node, "StringConcat")
    whole = concatenated(concatenated(first, np.array(between)), second)
    is_padding = graph.node("Or", is_empty(graph, first), is_empty(graph, second))
    return graph.node("Where", is_padding, _NOTHING, whole)


def is_empty(graph: Graph, text: str) -> str:
    return graph.node("Equal", text, _NOTHING)


def buckets(graph: Graph, keys: str, bits: int) -> str:
    """-1 for padding. In 64 bits, where the least hash has an absolute value too."""
    hashes = graph.cast(graph.node("MurmurHash3", keys, domain=RUNTIME, positive=0), np.int64)
    found = graph.node("Mod", graph.node("Abs", hashes), 1 << bits)
    return graph.node("Where", is_empty(graph, keys), -1, found)


def refuse_unless_nfc(graph: Graph, text: str) -> None:
    found = (_matches(graph, text, f"(?s).*(?:{it}).*") for it in characters.not_nfc())
    is_bad = reduce(partial(graph.node, "Or"), found)
    graph.refuse(is_bad, "an input is not in Unicode's form NFC; normalize it")


def _matches(graph: Graph, text: str, pattern: str) -> str:
    return graph.node("RegexFullMatch", text, pattern=pattern)


def _replaced(graph: Graph, text: str, new: dict[str, str]) -> str:
    places = graph.look_up(text, {old: place for place, old in enumerate(new)}, default=-1)
    others = graph.node("Gather", np.array([*new.values()]), places)
    return graph.node("Where", graph.node("Less", places, 0), text, others)


def _first_match(graph: Graph, text: str, pattern: str) -> str:
    found = graph.node("Gather", _tokens(graph, _with_one_more(graph, text), pattern), 0, axis=1)
    shape = graph.node("Shape", text)
    return graph.node("Reshape", graph.cut(found, 0, end=-1), shape, allowzero=1)


def _with_one_more(graph: Graph, text: str) -> str:
    """Flat. Tokenizer then finds something, even in an empty batch, so its result has a column."""
    return graph.node("Concat", graph.flat(text), np.array(["0"]), axis=0)


def _tokens(graph: Graph, text: str, pattern: str) -> str:
    how = {"mark": 0, "mincharnum": 1, "pad_value": ""}
    return graph.node("Tokenizer", text, domain=RUNTIME, tokenexp=pattern, **how)
