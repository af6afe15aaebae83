"""Where a sweep keeps a feature's numbers makes no difference to its steps."""

import numpy as np
import pytest
from support.network import Network
from support.wide import wide_rows

pytestmark = pytest.mark.usefixtures("without_newton")


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("nodes", "flags"),
    [(1, {}), (3, {}), (3, {"l1_ratio": 0.5}), (3, {"threads": 2, "thread_mode": "replica"})],
    ids=str,
)
def test_a_layout_gives_the_same_alphas(monkeypatch, nodes, flags, intercept):
    """Several nodes have a sigma' for each feature, which one thread keeps beside u."""

    def finished():
        job = {"loss": "logistic", "intercept": intercept, "tol": 0, "max_rounds": 6}
        job["skip_precision"] = True  # That pass would end the sweeps' state.
        (network := Network(*wide_rows(), nodes, **job, **flags)).run()
        return network

    without = finished()
    monkeypatch.setattr("ps.methods.node.solvers.sdca.MIN_UNCACHED_WIDTH", 1)
    monkeypatch.setattr("ps.methods.node.solvers.sdca.has_common_first", lambda _: False)
    laid_out = finished()
    assert without.alpha.all()
    # Merging replicas sums over the features, in their new order.
    rounding = 1e-12 if "threads" in flags else 0
    np.testing.assert_allclose(laid_out.alpha, without.alpha, rtol=rounding)
    for ours, theirs in zip(laid_out.solvers, without.solvers, strict=True):
        assert theirs._sdca._layout is None
        assert (np.diff(ours._sdca._layout.places.astype(int)) < 0).any()
        assert ours._sdca.gap_estimate == pytest.approx(theirs._sdca.gap_estimate, rel=1e-9)
