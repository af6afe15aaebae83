"""What a worker can do, and whether that is enough for a job."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

from ...data.schema import CELL_VERSION
from ...methods.messages import Correct, CountErrors, Focus, Message, Order, SolveAlone
from ...objective.algorithms import algorithm_for
from ...objective.config import RULES, JobConfig, flag_of
from ...objective.problem import Problem

# The coordinator carries these out through its orders, or a worker may ignore them and still reach
# the optimum. Any other setting, and so any new one, needs the worker's word that it honours it.
_NEED_NO_CAPABILITY = frozenset(
    {"gamma", "sigma", "local_steps", "step_size", "eta", "mu", "mode", "staleness"}
    | {"tol", "max_rounds", "max_seconds", "check_every", "threads", "seed", "warm_start"}
    | {"skip_precision"}
)
READS_CELLS = f"cells_{CELL_VERSION}"
"""Listed among the tasks. A worker without it would give some of a job's cells other values."""
COMPACT = "compact_1"
"""Listed among the orders, by a worker that knows all that the protocol calls compact."""


@dataclass(frozen=True)
class Capabilities:
    settings: Mapping[str, frozenset[str]]
    """Those that it honours, each with its values if it is a choice. Others must be at default."""
    orders: frozenset[str]
    tasks: frozenset[str] = frozenset()

    @property
    def unknown_orders(self) -> set[type[Message]]:
        return {kind for kind in Order.__subclasses__() if kind.__name__ not in self.orders}

    def lacks(self, config: JobConfig, problem: Problem | None) -> Iterator[str]:
        """In a user's words. Without the `problem`, only what the settings alone show."""
        intercept = (problem.config if problem else config).intercept or None
        values = vars(config) | {"algorithm": config.method, "intercept": intercept}
        if problem is None or (config.nodes or 0) <= problem.data.shards:
            values["nodes"] = None  # Each worker hosts one.
        for setting in (setting for setting in fields(config) if setting.name in RULES):
            name, value = setting.name, values[setting.name]
            if name in self.settings:
                is_honoured = not RULES[name].choices or value in self.settings[name]
            else:
                is_honoured = value == setting.default
            if not (is_honoured or name in _NEED_NO_CAPABILITY):
                yield flag_of(name) if value is True else f"{flag_of(name)} {value}"
        if config.lambda_ == 0 and {Correct, CountErrors} & self.unknown_orders:
            yield "--lambda 0"
        needed = algorithm_for(config.method, config.loss).own_orders
        unknown = [name for name in needed if name not in self.orders]
        if unknown and config.loss in self.settings.get("loss", ()):
            yield f"--loss {config.loss} (the order {unknown[0]})"
        if problem and problem.turns > 1 and Focus in self.unknown_orders:
            yield "more than two classes (the order Focus)"
        if problem and problem.has_working_set and SolveAlone in self.unknown_orders:
            yield "an L1 term on one node with wide data (the order SolveAlone)"


BUILT_IN = Capabilities(
    {name: frozenset(rule.choices) for name, rule in RULES.items()},
    frozenset({COMPACT, *(kind.__name__ for kind in Order.__subclasses__())}),
)
