"""c suits a loss with a kink at any C. A c that runs away needs 300 to 1,000 of these rounds."""

import pytest
from support.wide import word_rows

import ps


@pytest.mark.parametrize(
    ("flags", "most_rounds"),
    [
        ({"C": 100}, 90),
        ({"C": 1000, "intercept": True}, 170),
        ({"C": 1000, "intercept": True, "mode": "async"}, 300),
    ],
)
def test_hinge_needs_few_rounds_at_a_large_c(flags, most_rounds, without_newton):
    result = ps.train(ps.Dataset(*word_rows()), nodes=4, threads=1, max_rounds=most_rounds, **flags)
    assert result.converged
