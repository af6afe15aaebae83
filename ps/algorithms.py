"""The registry of training methods.

A method is a script for the coordinator and a local solver for the nodes. Both are named here
and imported on demand, so that listing the methods loads nothing and a server loads no kernels.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Algorithm:
    script: str
    """A function from a `Run` to a `Script`, as "module:name"."""
    solver: str
    """A `Solver` class, constructed from a `Shard`."""


_DUAL = "ps.solvers.dual:DualSolver"

ALGORITHMS = {
    "auto": Algorithm("ps.methods.auto:run_auto", _DUAL),
    "cocoa+": Algorithm("ps.methods.cocoa:run_adding", _DUAL),
    "cocoa": Algorithm("ps.methods.cocoa:run_averaging", _DUAL),
}
