"""How much of a sweep each node of an asynchronous job pushes at a time."""

import numpy as np
import pytest

from ps.base.arrays import Vector
from ps.methods.dual.pacing import PushSizer
from ps.methods.messages import Description, Push

ROWS = 100_000


def sizes_after(seconds, rows=ROWS):
    """Of each node's next push, once each has taken that long over a sweep."""
    sizer = PushSizer([Description(rows, 90 * rows, np.arange(5)) for _ in seconds])
    for _ in range(2):
        for node, spent in enumerate(seconds):
            sizer.note(node, Push(Vector(np.zeros(5)), 0.0, 0.0, rows, rows), spent)
    return [sizer.steps_for(node) for node in range(len(seconds))]


def test_a_slow_node_computes_for_as_long_as_a_typical_one():
    assert sizes_after([1.0, 1.0, 1.5, 4.0]) == [None, None, None, ROWS // 4]


def test_no_push_is_too_small_to_pay_for_its_exchange():
    assert sizes_after([1.0, 1.0, 1000.0]) == [None, None, 3000]
    assert sizes_after([1.0, 1.0, 1000.0], rows=4000) == [None, None, None]


@pytest.mark.parametrize("seconds", [0.0, 5e-324])
def test_a_node_that_reports_no_time_takes_whole_sweeps(seconds):
    assert sizes_after([1.0, 1.0, seconds]) == [None, None, None]
