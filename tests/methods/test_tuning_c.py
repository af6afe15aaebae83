"""c suits a loss with a kink at any C. A c that runs away needs 300 to 1,000 of these rounds."""

import pytest
from support.network import Network
from support.wide import word_rows

import ps
from ps.methods.damped.tuner import Squares, Tuner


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


@pytest.mark.parametrize("of_nodes", [1e308, -1.0, 0.0])
def test_absurd_moves_leave_the_common_features_damping_alone(of_nodes):
    tuner = Tuner(Network(*word_rows(20), 2).coordinator.run, is_compact=True)
    tuner.balance_common(Squares(of_nodes, 1e-17), Squares(of_nodes, 1e-18))
    tuner.change()
    assert tuner.boost == 1
