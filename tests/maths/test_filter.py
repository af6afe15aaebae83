"""The filter alone, against the protocol's own words for codes and marks."""

import numpy as np
import pytest
from support.damped_reference import filtered, rounded

from ps.base.codes import as_codes, from_codes, plain
from ps.base.threads import ThreadTeam
from ps.methods.kernels.filtering import add_vector_by_ranges, as_vector, take_codes, weights_for

ALONE = ThreadTeam(1)
LENGTHS = [0, 1, 4, 5, 63, 64, 65, 128, 1023, 1024, 1025, 70_001]


def entries(length, spread=2.0):
    """Of widely different sizes, with some zeros, and their weights."""
    random = np.random.default_rng(length)
    values = random.normal(size=length) * random.lognormal(0, spread, length)
    return values * (random.random(length) < 0.9), weights_for(random.lognormal(0, 2, length))


def decoded(vector, length):
    """As orders.proto says."""
    codes, places = vector.values.astype(int), vector.indices
    if places.dtype == np.uint8:
        assert len(places) % 8 == 0
        bits = np.arange(8 * len(places))
        places = bits[places[bits // 8] >> bits % 8 & 1 == 1]
    sign, exponent, mantissa = codes >> 7, codes >> 2 & 31, codes & 3
    numbers = (-1.0) ** sign * (1 + mantissa / 4) * 2.0 ** (exponent - 31) * (codes & 127 > 0)
    (whole := np.zeros(length))[places] = vector.scale * numbers
    return whole


@pytest.mark.parametrize("share", [0.001, 0.1, 0.99])
@pytest.mark.parametrize("length", LENGTHS)
def test_what_is_sent_and_the_remainder_are_exactly_the_input(length, share):
    values, weights = entries(length)
    vector = as_vector(*take_codes(remainder := values.copy(), weights, share, ALONE))
    sent = decoded(vector, length)
    assert np.array_equal(sent + remainder, values)
    assert np.array_equal(sent, filtered(values, weights, share))
    assert np.array_equal(plain(vector).dense(length), sent)


@pytest.mark.parametrize("length", LENGTHS)
def test_the_receiver_adds_what_the_sender_notes_as_told(length):
    (z, weights), random = entries(length), np.random.default_rng(0)
    told, own = random.normal(size=length), np.flatnonzero(random.random(length) < 0.7)
    copy = told[own]
    codes, scale = take_codes(kept := z.copy(), weights, 0.1, ALONE, told)
    add_vector_by_ranges(copy, as_vector(codes, scale, own.astype(np.uint32)), None, 1.0, ALONE)
    assert np.array_equal(copy, told[own])
    assert np.array_equal(kept, z)
    assert codes.any() == (length > 0)


@pytest.mark.parametrize("spread", [0.0, 1.0, 3.0])
@pytest.mark.parametrize("share", [0.01, 0.1, 0.25])
def test_what_is_left_out_holds_at_most_about_the_share(share, spread):
    values, weights = entries(20_000, spread)
    codes, _ = take_codes(remainder := values.copy(), weights, share, ALONE)
    squares, is_sent = (weights * values) ** 2, codes != 0
    # The histogram knows each size to within an eighth.
    assert squares[~is_sent].sum() <= (9 / 8 / 0.9) ** 2 * share * squares.sum()
    assert squares[~is_sent].max() <= squares[is_sent].min()
    assert is_sent.mean() < 0.7
    assert (abs(remainder[is_sent]) <= abs(values[is_sent]) / 8).all()


@pytest.mark.parametrize("factor", [2.0**-800, 2.0**800])
def test_the_codes_do_not_depend_on_the_unit(factor):
    values, weights = entries(1000)
    codes, scale = take_codes(factor * values, weights, 0.1, ALONE)
    expected, unit = take_codes(values, weights, 0.1, ALONE)
    assert (codes.tolist(), scale) == (expected.tolist(), factor * unit)


@pytest.mark.parametrize("is_news", [False, True])
@pytest.mark.parametrize("largest", [1e-300, 1e300, np.nan, -np.nan, np.inf, -np.inf])
def test_what_codes_cannot_hold_is_left_as_it_is(monkeypatch, largest, is_news):
    monkeypatch.setattr("ps.methods.kernels.filtering.MIN_ENTRIES_PER_THREAD", 10)
    values, told = np.linspace(0, 1e-301, 100), np.zeros(100)
    values[70] = largest
    task = np.ones(100, np.float32), 0.1, ThreadTeam(2), told if is_news else None
    _, scale = take_codes(kept := values.copy(), *task)
    assert scale == 0
    np.testing.assert_array_equal(kept, values)
    assert not told.any()


def test_zeros_take_no_bytes():
    vector = as_vector(*take_codes(zeros := np.zeros(500), np.ones(500, np.float32), 0.1, ALONE))
    assert (len(vector.values), len(vector.indices), zeros.any()) == (0, 0, False)


def test_sizes_are_rounded_to_three_bits():
    sizes = abs(entries(1000)[0])
    codes, scale = as_codes(sizes)
    assert codes.dtype == np.uint8
    assert np.array_equal(from_codes(codes, scale), rounded(sizes))


@pytest.mark.parametrize("sizes", [[1e-300, 0], [1e300, 1], [np.nan, 1], [np.inf, 1], [1, 1e-12]])
def test_sizes_that_codes_cannot_span_stay_plain(sizes):
    found, scale = as_codes(np.array(sizes))
    assert scale == 0
    np.testing.assert_array_equal(found, sizes)


@pytest.mark.parametrize("is_subset", [False, True])
@pytest.mark.parametrize("threads", [2, 3, 7])
def test_no_result_depends_on_the_threads(monkeypatch, threads, is_subset):
    monkeypatch.setattr("ps.methods.kernels.filtering.MIN_ENTRIES_PER_THREAD", 64)
    (values, weights), team = entries(5003, spread=0.5), ThreadTeam(threads)
    vector = as_vector(*take_codes(remainder := values.copy(), weights, 0.1, team))
    sent = filtered(values, weights, 0.1)
    assert vector.indices.dtype == np.uint8
    assert np.array_equal(remainder, values - sent)

    total, expected = np.ones((2, 2 * len(values)))
    positions = np.arange(len(values), dtype=np.uint32) * (2 if is_subset else 1)
    add_vector_by_ranges(total, vector, positions if is_subset else None, 0.5, team)
    expected[positions] += 0.5 * sent
    assert np.array_equal(total, expected)
