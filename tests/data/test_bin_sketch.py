"""The edges of bins, against NumPy's quantiles, and however the numbers are divided."""

from functools import reduce

import numpy as np
import pytest

from ps.cluster.wire.bins import sketches_from_proto, sketches_to_proto
from ps.data.bin_sketch import BinSketch
from ps.errors import ServerError

N = 40_000
SPREAD = {
    "normal": lambda r: r.normal(size=N),
    "negative": lambda r: -r.exponential(size=N),
    "every size": lambda r: np.exp(8 * r.normal(size=N)),
    "outliers": lambda r: np.append(r.random(N), [-3e38, 3e38, 5e-324]),
    "times": lambda r: 1.7e9 + r.integers(86_400, size=N),
}
CROWDED = {
    "a city": lambda r: np.append(r.normal(40.75, 0.001, N), r.normal(0, 50, N // 8)),
    "two scales": lambda r: np.append(1.7e9 + 1000 * r.random(N // 2), r.normal(size=N // 2)),
}


def edges_of(numbers, count=16):
    return BinSketch.of(np.array(numbers, float), count).edges()


@pytest.mark.parametrize("count", [2, 16, 100])
@pytest.mark.parametrize("kind", [*SPREAD, *CROWDED])
def test_each_edge_is_near_its_quantile(kind, count):
    x = (SPREAD | CROWDED)[kind](np.random.default_rng(0))
    shares, room = np.arange(1, count) / count, (0.05 if kind in SPREAD else 0.3) / count
    edges = edges_of(x, count)
    assert len(edges) == count - 1
    assert (np.quantile(x, shares - room) <= edges).all()
    assert (edges <= np.quantile(x, shares + room)).all()


@pytest.mark.parametrize("kind", [*SPREAD, *CROWDED])
def test_neither_order_nor_division_matters(kind):
    random = np.random.default_rng(1)
    x = (SPREAD | CROWDED)[kind](random)
    whole = BinSketch.of(x, 16)
    for rows in np.sort(x), random.permutation(x):
        parts = np.split(rows, [0, *np.sort(random.integers(len(x), size=6))])
        sketches = [BinSketch.of(parts[at], 16) for at in random.permutation(len(parts))]
        joined = reduce(BinSketch.joined, sketches)
        assert sketches_to_proto({"x": joined}) == sketches_to_proto({"x": whole})
    assert whole.joined(whole).joined(whole).edges() == whole.edges()


@pytest.mark.parametrize(
    ("numbers", "count", "edges"),
    [
        ([], 16, ()),
        ([np.nan, np.nan], 16, ()),
        ([7] * 5, 16, ()),
        ([-0.0, 0.0], 16, ()),
        ([1] * 1000 + [2, 3], 3, (2, 3)),
        (range(24), 4, (6, 12, 18)),
        ([-5, 3, 0.1 + 0.2, 0.3], 16, (0, 0.1 + 0.2, 3)),
        ([1.234, 5.678], 2, (5,)),
        ([0.6, 0.7, 0.8], 3, (0.69, 0.8)),  # As a float32, 0.7 is less than itself.
    ],
)
def test_few_values_get_exact_and_round_edges(numbers, count, edges):
    assert edges_of(list(numbers), count) == edges


def test_a_common_value_takes_one_bin_and_the_others_share_the_rest():
    x = np.append(np.zeros(9 * N), np.random.default_rng(2).exponential(size=N))
    sizes = np.bincount(np.digitize(x, edges_of(x)))
    np.testing.assert_allclose(sizes, [9 * N] + [N / 15] * 15, rtol=0.07)


@pytest.mark.parametrize("common", [[2], [40], [41], [20, 43, 45]])
def test_it_has_that_bin_to_itself_wherever_it_lies(common):
    x = np.append(np.random.default_rng(3).integers(1, 100, N), np.repeat(common, N // 2))
    edges = edges_of(x)
    assert len(edges) == 15
    assert {*common, *np.add(common, 1)} <= set(edges)


@pytest.mark.parametrize("sign", [1, -1])
def test_common_integers_stay_apart_among_more_values_than_there_are_slots(sign):
    x = sign * np.append(np.arange(4, 8000), np.repeat([0, 1, 2, 3], N))
    edges = edges_of(x)
    assert len({*np.digitize(sign * np.arange(4), edges)}) == 4
    assert all(edge % 1 == 0 for edge in edges)


@pytest.mark.parametrize(
    "damage",
    [
        lambda sketch: setattr(sketch, "count", 10**6),
        lambda sketch: setattr(sketch, "shift", 64),
        lambda sketch: setattr(sketch, "shift", 1),
        lambda sketch: sketch.slots.reverse(),
        lambda sketch: sketch.slot_rows.pop(),
        lambda sketch: sketch.slot_rows.__setitem__(0, 0),
        lambda sketch: sketch.slot_rows.__setitem__(0, 2**62),
        lambda sketch: sketch.sample.__setitem__(0, 5),
        lambda sketch: (sketch.slots.append(2**64 - 1), sketch.slot_rows.append(1)),
        lambda sketch: (
            sketch.slots.extend(range(sketch.slots[-1] + 1, sketch.slots[-1] + 5000)),
            sketch.slot_rows.extend([1] * 4999),
        ),
    ],
)
def test_a_server_refuses_a_sketch_that_no_column_has(damage):
    sent = sketches_to_proto({"x": BinSketch.of(np.arange(3.0), 4)})
    assert sketches_from_proto(sent)["x"].edges() == (1, 2)
    damage(sent.columns["x"])
    with pytest.raises(ServerError, match="impossible sketch of the column 'x'"):
        sketches_from_proto(sent)
