"""The exact areas under the ROC and precision-recall curves, of more rows than fit in memory."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterator
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ..base.arrays import Array, Floats
from .sketches import Areas, SketchedCurve, graded_size, precisions, sketch_of, sketch_size

_MAX_HELD_BYTES = 32 << 20
_RUNGS_AT_ONCE = 2**16


class _Batch(NamedTuple):
    scores: Floats
    """A column for each curve."""
    truth: Array
    """The column for which each row is positive, or -1."""
    weights: Floats
    """Empty for ones."""


class Curves:
    """One for each column of scores. Rows wait in a temporary file once there are many.

    Only a row's score for its own class is ever sorted in memory: 16 bytes, or 24 if weighted.
    """

    def __init__(self, columns: int) -> None:
        self._positives = np.zeros(columns, np.int64)
        self._is_weighted = False
        self._held: list[_Batch] = []
        self._held_bytes = 0
        self._spilled: list[tuple[int, int]] = []
        """Where each batch's scores start in the file, column by column, and its rows."""
        self._file: IO[bytes] | None = None

    def add(self, scores: Floats, truth: Array, weights: Floats) -> None:
        if self._held_bytes > _MAX_HELD_BYTES:
            self._spill()
        self._held.append(batch := _Batch(scores, truth, weights))
        self._held_bytes += sum(array.nbytes for array in batch)
        self._positives += np.bincount(truth[truth >= 0], minlength=len(self._positives))
        self._is_weighted |= len(weights) > 0

    def areas(self) -> list[Areas]:
        """A column that lacks positive or negative rows is left out.

        The AUC is the chance that a positive row outscores a negative one, with a tie as a half.
        """
        ladders = self._ladders()
        wins, pairs = np.zeros((2, len(ladders)))
        # The weight of the negative rows that reach exactly so many of a ladder's scores.
        reached = [np.zeros(len(ladder) + 1) for ladder in ladders]
        for scores, truth, weights in self._batches():
            for column, ladder in enumerate(ladders):
                if not len(ladder):
                    continue
                negatives = np.flatnonzero(truth != column)
                # Searches in order stay in the cache.
                negatives = negatives[scores[negatives, column].argsort()]
                under, up_to = (
                    _count_below(ladder, scores[negatives, column], ties) for ties in (False, True)
                )
                total = _weight_of_first(ladder, np.array(len(ladder)))
                below = (_weight_of_first(ladder, under) + _weight_of_first(ladder, up_to)) / 2
                own = weights[negatives] if len(weights) else np.ones(len(negatives))
                wins[column] += (own * (total - below)).sum()
                pairs[column] += (own * total).sum()
                np.add.at(reached[column], up_to, own)
        return [
            Areas(float(won / of), _average_precision(ladder, wrong))
            for won, of, ladder, wrong in zip(wins, pairs, ladders, reached, strict=True)
            if of
        ]

    def sketches(self) -> list[SketchedCurve]:
        """One column of the scores is in memory at a time."""
        if not (labels := [(truth, weights) for _, truth, weights in self._batches()]):
            return []
        truth, weights = np.concatenate([own for own, _ in labels]), np.empty(0)
        if self._is_weighted:
            weights = np.concatenate([w if len(w) else np.ones(len(own)) for own, w in labels])
        del labels
        curves, count = [], len(self._positives)
        for column in range(count):
            scores = np.concatenate(list(self._column(column)))
            positives, negatives = (
                partial(sketch_of, scores[rows], weights[rows] if len(weights) else weights)
                for rows in (truth == column, truth != column)
            )
            size, graded = sketch_size(count), negatives(graded_size(count), is_graded=True)
            curves.append(SketchedCurve(positives(size), negatives(size), graded))
        return curves

    def _column(self, column: int) -> Iterator[Floats]:
        for start, rows in self._spilled:
            assert self._file is not None
            self._file.seek(start + 8 * rows * column)
            yield np.frombuffer(self._file.read(8 * rows))
        yield from (batch.scores[:, column] for batch in self._held)

    def _ladders(self) -> list[Array]:
        """Each column's positive scores, ascending, with any running weight as the imaginary part.

        Complex numbers sort by their real parts, which sorts the pairs in place.
        """
        kind = np.complex128 if self._is_weighted else np.float64
        ladders: list[Array] = [np.empty(count, kind) for count in self._positives]
        filled = [0] * len(ladders)
        for scores, truth, weights in self._batches():
            for column, ladder in enumerate(ladders):
                rows = np.flatnonzero(truth == column)
                part = ladder[filled[column] : filled[column] + len(rows)]
                part[:] = scores[rows, column]
                if self._is_weighted:
                    part.imag[:] = weights[rows] if len(weights) else 1.0
                filled[column] += len(rows)
        for ladder in ladders:
            ladder.sort()
            if self._is_weighted:
                np.cumsum(ladder.imag, out=ladder.imag)
        return ladders

    def _spill(self) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(0, 2)
        for scores, truth, weights in self._held:
            np.save(self._file, np.asfortranarray(scores, np.float64))
            self._spilled.append((self._file.tell() - 8 * scores.size, len(scores)))
            np.save(self._file, truth)
            np.save(self._file, weights)
        self._held, self._held_bytes = [], 0

    def _batches(self) -> Iterator[_Batch]:
        if self._file is not None:
            self._file.seek(0)
            for _ in self._spilled:
                yield _Batch(*(np.load(self._file) for _ in _Batch._fields))
        yield from self._held


def _count_below(ladder: Array, scores: Floats, with_ties: bool) -> Array:
    if not np.iscomplexobj(ladder):
        return ladder.searchsorted(scores, "right" if with_ties else "left")
    keys = scores.astype(np.complex128)
    keys.imag[:] = np.inf if with_ties else -np.inf
    return ladder.searchsorted(keys)


def _weight_of_first(ladder: Array, counts: Array) -> Floats:
    if not np.iscomplexobj(ladder):
        return counts.astype(np.float64)
    return np.where(counts > 0, ladder.imag[counts - 1], 0.0)


def _average_precision(ladder: Array, reached: Floats) -> float:
    """The mean, over the positive rows, of the precision at each one's score. Uses `reached` up."""
    np.cumsum(reached[::-1], out=reached[::-1])
    total, area = _weight_of_first(ladder, np.array(len(ladder))), 0.0
    for start in range(0, len(ladder), _RUNGS_AT_ONCE):
        ends = np.arange(start, min(start + _RUNGS_AT_ONCE, len(ladder)) + 1)
        lower = _count_below(ladder, ladder.real[ends[:-1]], with_ties=False)
        found = precisions(total - _weight_of_first(ladder, lower), reached[ends[1:]])
        area += float((np.diff(_weight_of_first(ladder, ends)) * found).sum())
    return area / float(total)
