"""The registry of training methods.

A method is a script for the coordinator and local solvers for the nodes. Both are named here and
imported on demand, so that listing the methods loads nothing and a server loads no kernels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .losses import LOSSES
from .losses.base import Loss
from .penalties import Penalty


class Vectors(NamedTuple):
    """The most float64 vectors that a method holds at once, with its messages.

    `engine.memory` makes bytes of them, and tests/methods/test_memory.py holds each method to them.
    """

    whole: int = 9
    """On the server, of all the features."""
    used: int = 4
    """On the server, of those that some row has."""
    held: int = 4
    """On the server for each node, of its own features."""
    node: int = 10
    """On a node, of its own features."""
    alphas: int = 3
    """On a node, of its rows, as when a new start copies them."""


_PLAIN_VECTORS, _MINIBATCH_VECTORS = Vectors(), Vectors(whole=10)
DAMPED_VECTORS = Vectors(used=8, node=13)
STREAM_VECTORS = Vectors(used=14, held=5, node=13)
NEWTON_VECTORS = Vectors(whole=27, used=2, node=13)
L_BFGS_VECTORS = Vectors(whole=42, used=2)
"""Twenty of them are its last ten steps."""
_DESCENT_VECTORS = Vectors(whole=20, used=2, node=7)
_SVRG_VECTORS = Vectors(whole=21, held=6, node=15)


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
    vectors: Vectors = _PLAIN_VECTORS
    """Those of `auto` depend on its plan."""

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
        vectors=NEWTON_VECTORS,
    ),
    "fsvrg": Algorithm(
        "ps.methods.primal.federated:run_fsvrg",
        (_FEDERATED,),
        _STEP_SIZE,
        _if_ridge,
        needs_smooth_loss=True,
        vectors=_SVRG_VECTORS,
    ),
    "naive-fsvrg": Algorithm(
        "ps.methods.primal.federated:run_naive",
        (_FEDERATED,),
        _STEP_SIZE | _STEPS,
        _if_ridge,
        needs_smooth_loss=True,
        vectors=_SVRG_VECTORS,
    ),
    "dane": Algorithm(
        "ps.methods.primal.federated:run_dane",
        (_FEDERATED,),
        frozenset({"eta", "mu"}),
        _if_ridge,
        needs_smooth_loss=True,
        vectors=Vectors(whole=15, used=2, node=52),  # Each node runs L-BFGS.
    ),
    "owlqn": Algorithm(
        "ps.methods.primal.owlqn:run_owlqn",
        (_PRIMAL,),
        frozenset(),
        _if_l1_and_l2,
        needs_smooth_loss=True,
        vectors=L_BFGS_VECTORS,
    ),
    "gd": Algorithm(
        "ps.methods.primal.descent:run_gd",
        (_PRIMAL,),
        _STEP_SIZE,
        _if_l1_and_l2,
        needs_smooth_loss=True,
        vectors=_DESCENT_VECTORS,
    ),
    "minibatch-sgd": Algorithm(
        "ps.methods.minibatch:run_sgd",
        (_SGD,),
        _STEP_SIZE | _STEPS,
        _if_ridge,
        vectors=_MINIBATCH_VECTORS,
    ),
    "minibatch-sdca": Algorithm(
        "ps.methods.minibatch:run_sdca",
        (_DUAL,),
        _STEPS | {"sigma"},
        _if_strongly_convex,
        vectors=_MINIBATCH_VECTORS,
    ),
}

_SOFTMAX_NEWTON = Algorithm(
    "ps.methods.softmax.script:run_softmax",
    ("ps.methods.node.softmax.solver:SoftmaxSolver",),
    run="ps.methods.softmax.script:SoftmaxRun",
    own_orders=("StackClasses", "ChooseWeights", "SendClassHessians", "BalanceClasses"),
    # It has an old alpha, a new one, and a balanced and a corrected one.
    vectors=Vectors(whole=26, used=2, node=7, alphas=4),
)

METHOD_SETTINGS = frozenset().union(*(algorithm.settings for algorithm in ALGORITHMS.values()))


def algorithm_for(method: str, loss: str) -> Algorithm:
    """What runs a job with these settings. A name that `takes_softmax` stands for two methods."""
    return _SOFTMAX_NEWTON if LOSSES[loss].stacks_classes else ALGORITHMS[method]
