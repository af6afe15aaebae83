"""The registry of training methods.

A method is a script for the coordinator and local solvers for the nodes. Both are named here and
imported on demand, so that listing the methods loads nothing and a server loads no kernels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .losses import LOSSES
from .losses.base import Loss
from .penalties import Penalty


@dataclass(frozen=True)
class Algorithm:
    script: str
    """A function from a `Run` to a `Script`, as "module:name"."""
    solvers: tuple[str, ...]
    """The `Solver` classes that carry out its orders."""
    settings: frozenset[str] = frozenset()
    """Those that it reads, of the settings that not every method has."""
    takes_penalty: Callable[[Penalty], bool] = lambda _: True
    needs_smooth_loss: bool = False
    needs_bounded_curvature: bool = False
    by_features: bool = False
    takes_softmax: bool = False
    run: str = "ps.methods.core.run:Run"
    """The class that records its run."""
    own_orders: tuple[str, ...] = ()
    """Those that a worker must list, if no other method gives them."""
    copies_of_alpha: int = 3
    """That a node may hold at once, as when a new start copies them."""

    def fault_of(self, loss: Loss) -> str | None:
        """Why it cannot take the loss."""
        if self.needs_smooth_loss and loss.has_kink:
            return "is not smooth"
        if self.needs_bounded_curvature and not loss.has_bounded_curvature:
            return "has no bound on its curvature"
        return None


def _if_ridge(penalty: Penalty) -> bool:
    return penalty.is_ridge


def _if_strongly_convex(penalty: Penalty) -> bool:
    return penalty.strong_convexity > 0


def _if_l1_and_l2(penalty: Penalty) -> bool:
    return penalty.l1_weight is not None


def _if_scalar(penalty: Penalty) -> bool:
    return penalty.as_loss() is not None


_DUAL, _PRIMAL = (
    "ps.methods.node.solvers.dual:DualSolver",
    "ps.methods.node.solvers.primal:PrimalSolver",
)
_FEDERATED, _SGD = (
    "ps.methods.node.solvers.federated:FederatedSolver",
    "ps.methods.node.solvers.sgd:SgdSolver",
)

_STEPS, _STEP_SIZE = frozenset({"local_steps"}), frozenset({"step_size"})
_COORDINATE = _STEPS | {"mode", "thread_mode"}
_COCOA = _COORDINATE | {"gamma", "sigma"}

ALGORITHMS = {
    "auto": Algorithm(
        "ps.methods.auto.script:run_auto", (_DUAL, _PRIMAL), _COORDINATE, takes_softmax=True
    ),
    "cocoa+": Algorithm("ps.methods.dual.cocoa:run_adding", (_DUAL,), _COCOA, _if_strongly_convex),
    "cocoa": Algorithm(
        "ps.methods.dual.cocoa:run_averaging", (_DUAL,), _COCOA, _if_strongly_convex
    ),
    "primal-cocoa": Algorithm(
        "ps.methods.dual.cocoa:run_adding",
        (_DUAL,),
        _COCOA,
        _if_scalar,
        needs_smooth_loss=True,
        needs_bounded_curvature=True,
        by_features=True,
    ),
    "fsvrg": Algorithm(
        "ps.methods.primal.federated:run_fsvrg",
        (_FEDERATED,),
        _STEP_SIZE,
        _if_ridge,
        needs_smooth_loss=True,
    ),
    "naive-fsvrg": Algorithm(
        "ps.methods.primal.federated:run_naive",
        (_FEDERATED,),
        _STEP_SIZE | _STEPS,
        _if_ridge,
        needs_smooth_loss=True,
    ),
    "dane": Algorithm(
        "ps.methods.primal.federated:run_dane",
        (_FEDERATED,),
        frozenset({"eta", "mu"}),
        _if_ridge,
        needs_smooth_loss=True,
    ),
    "owlqn": Algorithm(
        "ps.methods.primal.owlqn:run_owlqn",
        (_PRIMAL,),
        frozenset(),
        _if_l1_and_l2,
        needs_smooth_loss=True,
    ),
    "gd": Algorithm(
        "ps.methods.primal.descent:run_gd",
        (_PRIMAL,),
        _STEP_SIZE,
        _if_l1_and_l2,
        needs_smooth_loss=True,
    ),
    "minibatch-sgd": Algorithm(
        "ps.methods.minibatch:run_sgd", (_SGD,), _STEP_SIZE | _STEPS, _if_ridge
    ),
    "minibatch-sdca": Algorithm(
        "ps.methods.minibatch:run_sdca", (_DUAL,), _STEPS | {"sigma"}, _if_strongly_convex
    ),
}

_SOFTMAX_NEWTON = Algorithm(
    "ps.methods.softmax.script:run_softmax",
    ("ps.methods.node.softmax.solver:SoftmaxSolver",),
    run="ps.methods.softmax.script:SoftmaxRun",
    own_orders=("StackClasses", "ChooseWeights", "SendClassHessians", "BalanceClasses"),
    copies_of_alpha=4,  # An old one, a new one, and a balanced and a corrected one.
)

METHOD_SETTINGS = frozenset().union(*(algorithm.settings for algorithm in ALGORITHMS.values()))


def algorithm_for(method: str, loss: str) -> Algorithm:
    """What runs a job with these settings. A name that `takes_softmax` stands for two methods."""
    return _SOFTMAX_NEWTON if LOSSES[loss].stacks_classes else ALGORITHMS[method]
