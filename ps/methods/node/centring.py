"""A node's part in moving the origin: see `methods.core.origin`."""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, Vector
from ...data.rows import DenseRows, SparseRows
from ...objective.problem import Problem
from ..messages import Centre, Means
from .shard import FeatureShard, Shard

# Any origin poses the same problem, so a rough one will do.
_SAMPLE = 256
# Sorting the entries of very long rows would itself take much memory.
_MAX_ENTRIES_TO_TELL = 2**20
# Of the mean weight.
_LEAST_WEIGHT = 0.01
_ROUNDING = 4e-15
# Centred, rows of ones take five times the memory. That saves up to 40% of the passes, but each is
# slower, and so is the start.
_MIN_ONES_TO_LEAVE = 2**22


def sample_means(shard: Shard) -> Means:
    labels = shard.targets.labels(0) if isinstance(shard, FeatureShard) else shard.labels
    labels = _typical(labels, shard.targets.weights, shard.problem)
    positions, block = np.empty(0, np.intp), np.empty((len(labels), 0))
    is_left = _are_left(shard.matrix.stored, shard.problem.data.n_nonzeros)
    if shard.problem.has_intercept and len(labels) and (shard.problem.by_features or not is_left):
        positions, block = _full_columns(shard)
    is_real = positions < shard.problem.data.n_features
    indices, block = positions[is_real].astype(np.uint32), block[:, is_real]
    return Means(
        rows=len(labels),
        sums=Vector(len(block) * block[:1].sum(axis=0) + (block - block[:1]).sum(axis=0), indices),
        squares=Vector((block**2).sum(axis=0), indices),
        label_sum=float(labels.sum()),
        label_squares=float((labels**2).sum()),
    )


def is_centred(rows: SparseRows) -> bool:
    """If this holds for each node's rows, no feature's mean is far enough for a new origin."""
    if _are_left(rows, rows.n_entries):
        return True
    chosen = _spread(rows.n_rows)
    if (rows.offsets[chosen + 1] - rows.offsets[chosen]).sum() > _MAX_ENTRIES_TO_TELL:
        return False
    sample = rows.take(chosen)
    values, places = sample.exact_values(), np.unique(sample.columns, return_inverse=True)[1]
    means, squares = (np.bincount(places, x) / max(sample.n_rows, 1) for x in (values, values**2))
    counts = np.bincount(places)
    is_far = means**2 > tuning.FAR_FOR_SWEEPS**2 * (squares - means**2)
    return not (is_far & (2 * counts > sample.n_rows)).any()


def _are_left(rows: SparseRows | DenseRows, entries_of_job: int) -> bool:
    is_large = entries_of_job >= _MIN_ONES_TO_LEAVE
    return is_large and isinstance(rows, SparseRows) and rows.has_only_ones


def centre(shard: Shard, order: Centre) -> Vector | None:
    """Returns what it took from a node's rows, if anything, by the features of the model."""
    shift = np.zeros(shard.problem.width)
    shift[order.shift.positions] = order.shift.values
    if isinstance(shard, FeatureShard):
        shard.label_shift = order.label_shift
        _centre_columns(shard, shift[shard.positions_in_model])
        return None
    if order.label_shift:
        shard.labels = shard.labels - order.label_shift
    if is_shifted := shift.any() and shard.n_samples:
        _match_constant_columns(shard, shift)
    shard.shift_features(np.flatnonzero(shift), shift[shift != 0])
    if order.constant and shard.matrix.constant:
        shard.set_rows(shard.matrix.stored, order.constant)
    return Vector(shift[shift != 0], np.flatnonzero(shift)) if is_shifted else None


def _match_constant_columns(shard: Shard, shift: Floats) -> None:
    """Their means are rounded. What that left of them would pass for a feature in tiny units."""
    positions, block = _full_columns(shard)
    is_constant = (block == block[0]).all(axis=0)
    is_near = np.abs(shift[positions] - block[0]) <= _ROUNDING * np.abs(block[0])
    shift[positions[is_constant & is_near]] = block[0, is_constant & is_near]


def _typical(labels: Floats, weights: Floats, problem: Problem) -> Floats:
    """A sample. Labels set the floor of an exact fit, so no outlier or weightless row may count."""
    sample = labels[chosen := _spread(len(labels))]
    if len(weights):
        shares = weights[chosen] / problem.mean_weight
        if problem.loss.exposure_power:  # A row with little exposure has a huge label.
            sample = sample * shares
        elif (counts := shares >= _LEAST_WEIGHT).any():
            sample = np.resize(sample[counts], len(chosen))
        else:
            sample = np.zeros(len(chosen))
    sizes = np.sort(np.abs(sample[sample != 0]))
    limit = sizes[(len(sizes) - 1) * 3 // 4] if len(sizes) else 0.0
    return sample.clip(-limit, limit)


def _spread(count: int) -> Array:
    """Places that are far apart, and follow no period of the data."""
    if count <= _SAMPLE:
        return np.arange(count)
    return np.sort((np.arange(_SAMPLE) * 0.6180339887 % 1 * count).astype(np.intp))


def _full_columns(shard: Shard) -> tuple[Array, Floats]:
    """The positions of those that are mostly not zero, and a sample of their rows."""
    if isinstance(shard, FeatureShard):
        count = shard.problem.data.n_samples
        full = np.flatnonzero(2 * np.diff(shard.rows.offsets) > count)
        full = full[shard.positions_in_model[full].argsort()]
        block = _densely(shard.rows.take(full), shard.features, _spread(count))
        return shard.positions_in_model[full], block.T
    sample = shard.matrix.stored.take(_spread(shard.n_samples))
    if isinstance(sample, DenseRows):
        full = np.flatnonzero(2 * np.count_nonzero(sample.values, axis=0) > sample.n_rows)
        return shard.features[full], sample.values[:, full].astype(np.float64)
    used, counts = np.unique(sample.columns, return_counts=True)
    wanted = shard.features[used[2 * counts > sample.n_rows]]
    return wanted, _densely(sample, shard.features, wanted)


def _densely(rows: SparseRows, names: Array, wanted: Array) -> Floats:
    """Those columns whose `names` are among the ascending `wanted`."""
    block, of_entries = np.zeros((rows.n_rows, len(wanted))), names[rows.columns]
    kept = np.flatnonzero(np.isin(of_entries, wanted))
    places = rows.row_numbers()[kept], wanted.searchsorted(of_entries[kept])
    block[places] = rows.exact_values()[kept]
    return block


def _centre_columns(shard: FeatureShard, shift: Floats) -> None:
    if not len(shifted := np.flatnonzero(shift)):
        return
    count, team = shard.problem.data.n_samples, shard.team
    rows = shard.rows._replace(columns=shard.features.astype(np.uint32)[shard.rows.columns])
    flipped = rows.transposed(count, team).shifted(shifted, shift[shifted])
    shard.features, shard.w = np.arange(count), np.zeros(count)
    shard.set_rows(flipped.transposed(rows.n_rows, team))
