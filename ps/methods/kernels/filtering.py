"""The filter of the damped rule: leave out a vector's smallest entries, and round the rest.

Whoever filters keeps what the codes miss, its *remainder*, and sends that with the next vector. So
nothing is lost, and since the threshold follows the vector, it falls as the run converges.
"""

from __future__ import annotations

import math

import numpy as np

from ...base.arrays import Array, Floats, Vector
from ...base.codes import CODE_VALUES, are_marks, count_places, from_codes, scale_for, shortest
from ...base.threads import ThreadTeam
from . import exchange

MIN_ENTRIES_PER_THREAD = 250_000

# The middle of each bucket, squared. The last ones are for what is not finite.
_SQUARES = np.zeros(exchange.BUCKETS)
_MIDDLES = (np.arange(1, exchange.BUCKETS - 4, dtype=np.uint32) << 21) + 2**20
_SQUARES[1:-4] = _MIDDLES.view(np.float32).astype(np.float64) ** 2


def weights_for(costs: Floats) -> Array:
    """For a filter in which each entry's square counts by its cost."""
    weights = np.empty(len(costs), np.float32)
    np.divide(costs, costs.max(initial=0.0) or 1.0, weights)
    return np.sqrt(weights, weights)


def take_codes(
    values: Floats, weights: Array, leave_out: float, team: ThreadTeam, told: Floats | None = None
) -> tuple[Array, float]:
    """A code for each entry, and their scale. `values` becomes the remainder.

    With `told`, the vector is values - told, and it is `told` that changes. The entries that are
    left out hold up to the share `leave_out` of sum_j (weights_j entry_j)^2. If codes cannot hold
    the entries, the scale is 0 and nothing changes.
    """
    codes = np.empty(len(values), np.uint8)
    parts = [
        (values[at], None if told is None else told[at], weights[at], codes[at])
        for at in team.spans(len(values), MIN_ENTRIES_PER_THREAD)
    ]
    sizes = team.map(lambda part: exchange.largest_size(*part[:2]), parts)
    if scale := 0.0 if math.isnan(sum(sizes)) else scale_for(max(sizes)):
        counts = team.map(lambda part: exchange.count_sizes(*part[:3], 1 / scale), parts)
        below = (sum(counts[1:], counts[0]) * _SQUARES).cumsum()
        least = int(below.searchsorted(leave_out * below[-1], "right"))
        team.map(lambda part: exchange.take_codes(*part[:3], scale, least, part[3]), parts)
    return codes, scale


def decoded(codes: Array, scale: float, out: Floats | None = None) -> Floats:
    """As `from_codes`, but quicker."""
    return looked_up(scale * CODE_VALUES, codes, out)


def looked_up(table: Array, codes: Array, out: Array | None = None) -> Array:
    found = np.empty(len(codes), table.dtype) if out is None else out
    exchange.gather(table, codes, found)
    return found


def as_vector(codes: Array, scale: float, positions: Array | None = None) -> Vector:
    """Of the codes at these positions, or of all."""
    size = len(codes if positions is None else positions)
    picked, marks = np.empty(size, np.uint8), np.empty(-(-size // 64), np.uint64)
    count = exchange.pick_codes(codes, positions, picked, marks)
    return Vector(picked[:count], shortest(marks.view(np.uint8), count, size), scale)


def add_vector(total: Floats, vector: Vector, positions: Array | None, step: float = 1.0) -> None:
    """total[positions] += step times the filtered vector."""
    scale, places = step * vector.scale, vector.indices
    assert places is not None
    if are_marks(places):
        exchange.add_marked_codes(total, positions, places.view(np.uint64), vector.values, scale)
    else:
        total[places if positions is None else positions[places]] += from_codes(
            vector.values, scale
        )


def add_vector_by_ranges(
    total: Floats, vector: Vector, positions: Array | None, step: float, team: ThreadTeam
) -> None:
    """As `add_vector`, with a range of the features for each thread."""
    places = vector.indices
    if places is None or not are_marks(places) or 8 * len(places) < 2 * MIN_ENTRIES_PER_THREAD:
        add_vector(total, vector, positions, step)
        return

    def add(words: slice) -> None:
        first, codes = 64 * words.start, vector.values[count_places(places[: 8 * words.start]) :]
        part = Vector(codes, places[8 * words.start : 8 * words.stop], vector.scale)
        if positions is None:
            add_vector(total[first:], part, None, step)
        else:
            add_vector(total, part, positions[first:], step)

    team.map(add, team.spans(len(places) // 8, MIN_ENTRIES_PER_THREAD // 64))
