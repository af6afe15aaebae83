"""Labels, which are numbers or names, and the classes that they make."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_CLASSES, MAX_VALUE
from ..errors import InputError
from .spelling import read_number, unit_of

# Of labels that cannot be classes, enough to show that, without disclosing a regression target.
SHOWN_LABELS = 3
_GLIMPSE = 500

Label = float | str
BOOLEANS, INTEGERS = "bool", "int"
"""The types of labels that a model gives back as such, and not as float64 or text."""
MAX_EXACT_INTEGER = 2**53
# False and true. Where files mix these spellings, the earliest stands for all.
_TRUTHS = (("false", "true"), ("no", "yes"), ("f", "t"), ("0", "1"))
_TRUTH_OF = {word: bool(truth) for pair in _TRUTHS for truth, word in enumerate(pair)}
_CODE = re.compile(r"[-+]?(?:0[0-9]+(?:\.[0-9]*)?|([0-9]{16,}))")


def label_text(label: Label) -> str:
    """A whole number has no decimal point."""
    return str(label) if isinstance(label, str | int) else repr(float(label)).removesuffix(".0")


def _meaning_of(label: Label) -> float | None:
    """As a number. A label that stands beside words keeps its spelling, such as $5 or true."""
    return read_number(label, "point") if isinstance(label, str) else float(label)


def numbers_of(names: Iterable[str]) -> list[float] | None:
    """For a regression, of labels that were kept as names. None if any is a word."""
    numbers = list(map(_meaning_of, names))
    finite = [x for x in numbers if x is not None and abs(x) <= MAX_VALUE]
    return finite if len(finite) == len(numbers) else None


def is_code(name: str) -> bool:
    """Digits that a number would not keep, as in 007 or a long id."""
    found = _CODE.fullmatch(name)
    return found is not None and (not found[1] or float(name) >= MAX_EXACT_INTEGER)


def _truth_of(label: Label) -> bool | None:
    return _TRUTH_OF.get(label_text(label).lower())


def find_labels(wanted: Iterable[Label], classes: Sequence[Label]) -> list[int]:
    """Each one's place among the classes, or -1. "2.0" finds 2, and "yes" finds True."""
    are_truths = all(_truth_of(label) is not None for label in classes)

    def meaning(label: Label) -> float | None:
        return (
            truth if are_truths and (truth := _truth_of(label)) is not None else _meaning_of(label)
        )

    spelled = {label_text(label): place for place, label in enumerate(classes)}
    meant = {meaning(label): place for place, label in reversed(list(enumerate(classes)))}

    def find(label: Label) -> int:
        if (place := spelled.get(label_text(label))) is not None:
            return place
        if (number := meaning(label)) is None or (place := meant.get(number)) is None:
            return -1
        names = [label_text(each) for each in (label, classes[place]) if type(each) is not float]
        return -1 if len(names) == 2 and any(is_code(n) or unit_of(n) for n in names) else place

    return list(map(find, wanted))


def common_names(labels: Iterable[Label]) -> dict[Label, str]:
    """The name of each one's class."""
    distinct = set(labels)
    names = sorted(label for label in distinct if isinstance(label, str))
    if len(distinct) > 1 and all(_truth_of(label) is not None for label in distinct):
        pair, model = next((p, name) for p in _TRUTHS for name in names if name.lower() in p)
        case = str.upper if model.isupper() else str.lower if model.islower() else str.title
        return {label: case(pair[bool(_truth_of(label))]) for label in distinct}
    for one, other in twins_in(names):
        cause = f"the labels {one[:80]!r} and {other[:80]!r} differ only in case, spaces or a stop"
        raise InputError(f"{cause}; spell them alike, or give them names that differ more")
    # One file may have read as the number 2.5 what another, beside words, kept as "2.50".
    plain, listed = [name for name in names if not is_code(name)], list(distinct.difference(names))
    pairs = zip(listed, find_labels(listed, plain) if plain else [-1] * len(listed), strict=True)
    found = {label: plain[at] if at >= 0 else label_text(label) for label, at in pairs}
    return found | {name: name for name in names}


def united_labels(labels: Collection[Label], has_more: bool = False) -> dict[Label, Label] | None:
    """What each becomes, where some of the batches, files or shards have names.

    If they are too many for classes, the names were no codes after all, and become numbers.
    None if one of them is then a word.
    """
    if not has_more and len(labels) <= MAX_CLASSES:
        return dict(common_names(labels).items())
    numbers = numbers_of(names := [label for label in labels if isinstance(label, str)])
    return None if numbers is None else dict(zip(names, numbers, strict=True))


def twins_in(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs that are likely to be two spellings of one thing."""
    seen: dict[str, str] = {}
    for name in names:
        plain = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (twin := seen.setdefault(plain, name)) != name:
            yield twin, name


def typed_labels(labels: Sequence[Label], label_type: str) -> Array:
    """As they were given, unless another file's labels were of another kind."""
    if label_type == BOOLEANS and None not in (truths := list(map(_truth_of, labels))):
        return np.array(truths)
    if label_type == INTEGERS:
        with suppress(OverflowError, ValueError):
            whole = [int(label_text(label)) for label in labels]
            if list(map(str, whole)) == list(map(label_text, labels)):
                return np.array(whole, np.int64 if max(whole) < 2**63 else np.uint64)
    return np.array(labels)


def type_of_labels(labels: Array) -> str:
    return {"b": BOOLEANS, "i": INTEGERS, "u": INTEGERS}.get(labels.dtype.kind, "")


class LabelCounts(NamedTuple):
    labels: tuple[float, ...]
    """Ascending."""
    weights: tuple[float, ...]
    """The total weight of each label's rows."""
    has_more: bool
    """The labels cannot be classes, so only the smallest few are listed."""


def listing(labels: Floats, weights: Floats) -> LabelCounts:
    """From distinct labels. More than two are classes only if they are whole numbers."""
    labels = labels.astype(np.float64, copy=False)
    if len(labels) > 2 and (len(labels) > MAX_CLASSES or (labels % 1).any()):
        return LabelCounts(tuple(labels[:SHOWN_LABELS].tolist()), (), True)
    return LabelCounts(tuple(labels.tolist()), tuple(weights.tolist()), False)


def count_labels(labels: Floats, weights: Floats) -> LabelCounts:
    """`weights` is empty for ones. A label whose rows all weigh nothing does not count."""
    if len(weights):
        distinct, codes = np.unique(labels, return_inverse=True)
        totals: Array = np.bincount(codes, weights, len(distinct))
        return listing(distinct[totals > 0], totals[totals > 0])
    first = labels[:_GLIMPSE]
    if (first % 1).any() and len(first := np.unique(first)) >= SHOWN_LABELS:
        # They are no classes, so there is no need to sort them all.
        smallest = np.unique(labels[labels <= first[SHOWN_LABELS - 1]])[:SHOWN_LABELS]
        return LabelCounts(tuple(smallest.tolist()), (), True)
    distinct = np.unique([labels.min(), labels.max()] if len(labels) else [])
    totals = np.array([np.count_nonzero(labels == label) for label in distinct])
    if totals.sum() < len(labels):
        distinct, totals = np.unique(labels, return_counts=True)
    return listing(distinct, totals.astype(np.float64))
