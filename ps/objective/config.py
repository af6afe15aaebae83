"""A job's settings. The flags, the Python keywords and the wire fields all come from here."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ..base.limits import MAX_NODES, MAX_THREADS
from ..data.summary import DataSummary
from ..errors import InputError
from .algorithms import ALGORITHMS, METHOD_SETTINGS
from .class_weights import canonical_weights
from .losses import LOSSES, Loss, make_loss
from .penalties import DEFAULT_PENALTY, PENALTIES, Penalty
from .penalties.elastic_net import ElasticNetWithFactors
from .penalty_factors import canonical_factors, placed_factors

_MAX_COUNT = 2**53
_OBJECTIVE_SETTINGS = (
    *("loss", "C", "lambda_", "l1_ratio", "intercept", "epsilon"),
    *("class_weight", "scale", "normalize", "penalty", "quantile", "positive", "penalty_factor"),
)
KEPT_SETTINGS = (
    *("C", "l1_ratio", "intercept", "epsilon"),
    *("class_weight", "positive", "penalty_factor"),
)
"""A model with precisions keeps these, as the defaults of a job that has it as its prior."""


@dataclass(frozen=True)
class Rule:
    """What a setting means, and the values that it may take."""

    help: str
    kind: type = str
    choices: Collection[str] = ()
    low: float = 0
    high: float = math.inf
    excludes_low: bool = False
    parse: Callable[[Any], str | None] | None = None
    """For text that is no choice."""

    def check(self, flag: str, value: Any) -> Any:
        """Returns the value as a plain `kind`."""
        if self.parse is not None:
            return self.parse(value)
        if self.kind is str:
            if not isinstance(value, str) or value not in self.choices:
                raise InputError(f"{flag} must be one of {', '.join(self.choices)}, not {value!r}")
            return value
        if self.kind is bool:
            if value not in (True, False):
                raise InputError(f"{flag} must be True or False, not {value!r}")
            return bool(value)
        number = numbers.Integral if self.kind is int else numbers.Real
        if not isinstance(value, number) or isinstance(value, bool):
            wanted = "a whole number" if self.kind is int else "a number"
            raise InputError(f"{flag} must be {wanted}, not {value!r}")
        plain = self.kind(value)
        if self.kind is float and not math.isfinite(plain):
            raise InputError(f"{flag} must be finite, not {plain}")
        if plain < self.low or (self.excludes_low and plain == self.low):
            bound = "above" if self.excludes_low else "at least"
            raise InputError(f"{flag} must be {bound} {self.low}, not {plain}")
        if plain > self.high:
            raise InputError(f"{flag} must be at most {self.high:,}, not {plain}")
        return plain


def _choice(default: str, choices: Collection[str], help: str) -> Any:
    return field(default=default, metadata={"rule": Rule(help, str, choices)})


def _positive(help: str, default: float | None = None, high: float = math.inf) -> Any:
    rule = Rule(help, float, high=high, excludes_low=True)
    return field(default=default, metadata={"rule": rule})


def _non_negative(help: str, default: float | None = None, high: float = math.inf) -> Any:
    return field(default=default, metadata={"rule": Rule(help, float, high=high)})


def _switch(help: str) -> Any:
    return field(default=False, metadata={"rule": Rule(help, bool)})


def _count(help: str, default: int | None = None, low: int = 1, high: int = _MAX_COUNT) -> Any:
    return field(default=default, metadata={"rule": Rule(help, int, low=low, high=high)})


@dataclass(frozen=True)
class JobConfig:
    """Valid once constructed. None leaves the choice to the method."""

    loss: str = _choice("hinge", LOSSES, "The loss.")
    C: float | None = _positive("Sets lambda = 1/(C n), for n rows.  [default: 1]")
    lambda_: float | None = _non_negative("The penalty's strength, in place of -C. 0 means none.")
    l1_ratio: float = _non_negative("Share of the penalty that is L1.", default=0.0, high=1)
    intercept: bool | None = field(
        default=None,
        metadata={"rule": Rule("Fit an unpenalised intercept.  [default: for tables]", bool)},
    )
    epsilon: float | None = _non_negative(
        "Width of the insensitive and Huber losses.  [default: 0.1]"
    )
    class_weight: str | None = field(
        default=None,
        metadata={"rule": Rule("balanced, or LABEL=WEIGHT,...", parse=canonical_weights)},
    )
    scale: bool = _switch("Divide each feature by its largest size.")
    normalize: bool = _switch("Give each row unit length, after any --scale.")
    algorithm: str = _choice("auto", ALGORITHMS, "The method. A paper's name adds nothing to it.")
    gamma: float | None = _positive("Share of each update that is applied.", high=1)
    sigma: float | None = _positive("sigma' of the local subproblems; gamma K is safe.")
    local_steps: int | None = _count("Steps per node and round (H).")
    step_size: float | None = _positive("For gradient methods.  [default: found as they run]")
    eta: float | None = _positive("DANE's weight of the global gradient.  [default: 1]")
    mu: float | None = _non_negative("DANE's proximal weight.  [default: 0]")
    mode: str = _choice("sync", ("sync", "async"), "Whether nodes wait for each other.")
    staleness: int | None = _count("Async: pushes a node may lead the slowest by.", low=0)
    threads: int | None = _count("Threads per process.  [default: all CPUs]", high=MAX_THREADS)
    thread_mode: str = _choice(
        "auto", ("auto", "lock", "atomic", "wild", "replica"), "How threads share the vector."
    )
    nodes: int | None = _count("Logical nodes (K).  [default: one per process]", high=MAX_NODES)
    partition: str = _choice(
        "random", ("random", "contiguous", "qid"), "How a process divides rows among its nodes."
    )
    tol: float = _non_negative("Stop at this relative duality gap.", default=1e-4)
    max_rounds: int = _count("Stop short after this many rounds.", default=100_000)
    max_seconds: float | None = _positive("Stop short after the round that passes this time.")
    check_every: int | None = _count("Rounds between certificates.  [default: as needed]")
    seed: int = _count("Seeds the partition and the order of rows.", default=0, low=0)
    warm_start: bool = _switch("Start where the server's previous job ended.")
    penalty: str = _choice(DEFAULT_PENALTY, PENALTIES, "The penalty's form.")
    quantile: float | None = field(
        default=None,
        metadata={"rule": Rule("For --loss quantile.  [default: 0.5]", float, low=-math.inf)},
    )
    positive: bool = _switch("Allow no negative weights.")
    penalty_factor: str | None = field(
        default=None,
        metadata={
            "rule": Rule(
                "FEATURE=F,...: its penalty times F, or none at 0.", parse=canonical_factors
            )
        },
    )
    forget: float | None = _non_negative(
        "Share of the --prior's evidence to discard.  [default: 0]", high=1
    )
    skip_precision: bool = _switch("Spare the pass that lets the model be a --prior.")
    is_loss_guessed: bool = field(default=False, compare=False, repr=False)
    """No setting: nobody named the loss, so the labels must plainly be classes."""
    is_lean: bool = field(default=False, compare=False, repr=False)
    """No setting: the server is short of memory, so the job does without what only saves time."""

    def __post_init__(self) -> None:
        for name, rule in RULES.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, rule.check(flag_of(name), value))
        if self.C is not None and self.lambda_ is not None:
            raise InputError("give -C or --lambda, not both: -C c means lambda = 1/(c n)")
        self._check_loss_parameter()
        if self.has_prior:
            self._check_for_prior()
        if self.penalty != DEFAULT_PENALTY and self.penalty_flags:
            raise InputError(f"--penalty {self.penalty} takes no {self.penalty_flags[0]}")
        if self.penalty != DEFAULT_PENALTY and self.loss_function.stacks_classes:
            raise InputError(f"--loss {self.loss} takes no --penalty {self.penalty}")
        if self.class_weight is not None and not self.loss_function.classifies:
            raise InputError(f"--class-weight is for classifiers, not --loss {self.loss}")
        if self.l1_ratio and not hasattr(self.make_penalty(), "l1_ratio"):
            raise InputError(f"--penalty {self.penalty} takes no --l1-ratio")
        if self.staleness is not None and self.mode != "async":
            raise InputError("--staleness needs --mode async")
        if cause := self._conflict_with(self.method):
            able = [name for name in ALGORITHMS if not self._conflict_with(name)]
            without_flags = "use --algorithm auto, without the flags of other methods"
            remedy = f"use --algorithm {' or '.join(able)}" if able else without_flags
            raise InputError(f"{self.method} cannot run with {cause}; {remedy}")

    @property
    def method(self) -> str:
        """The algorithm, except that auto gives way to the one whose parameters are set."""
        is_tuned = self.gamma is not None or self.sigma is not None
        return "cocoa+" if self.algorithm == "auto" and is_tuned else self.algorithm

    @property
    def has_prior(self) -> bool:
        """Whoever gives a prior also sets `forget`, which is all that a worker learns of it."""
        return self.forget is not None

    def as_keywords(self) -> dict[str, Any]:
        """As they were given."""
        return {name: getattr(self, name) for name in RULES} | (
            {"loss": None} if self.is_loss_guessed else {}
        )

    def objective_flags(self) -> dict[str, Any]:
        """The settings that decide which model is optimal, by flag."""
        flags = {flag_of(name): getattr(self, name) for name in _OBJECTIVE_SETTINGS}
        return flags | {"-C": (self.C or 1.0) if self.lambda_ is None else None}

    @property
    def loss_parameter(self) -> float | None:
        """As it was given."""
        setting = LOSSES[self.loss].setting
        return getattr(self, setting) if setting else None

    @property
    def loss_function(self) -> Loss:
        return make_loss(self.loss, self.loss_parameter)

    def _check_loss_parameter(self) -> None:
        own = LOSSES[self.loss].setting
        for setting in (kind.setting for kind in LOSSES.values()):
            if setting and setting != own and getattr(self, setting) is not None:
                losses = " or ".join(name for name in LOSSES if LOSSES[name].setting == setting)
                raise InputError(f"{flag_of(setting)} is for --loss {losses}, not {self.loss}")
        if fault := self.loss_function.fault():
            raise InputError(fault)

    def _check_for_prior(self) -> None:
        if self.loss_function.has_kink:
            raise InputError(f"--prior needs a smooth loss, not --loss {self.loss}")
        if self.lambda_ == 0:
            raise InputError("--prior is a penalty, so it cannot go with --lambda 0")
        if self.warm_start:
            raise InputError("--prior starts from its own weights; drop --from or --warm-start")

    @property
    def penalty_flags(self) -> list[str]:
        """The flags that were given, of those that change the default penalty."""
        flags = {
            "--prior": self.has_prior,
            "--lambda 0": self.lambda_ == 0,
            "--positive": self.positive,
            "--penalty-factor": self.penalty_factor is not None,
        }
        return [flag for flag, is_given in flags.items() if is_given]

    def make_penalty(self, data: DataSummary | None = None) -> Penalty:
        """Without `data` its factors are on the wrong features, so only its properties hold."""
        if self.penalty_flags:
            own = placed_factors(self.penalty_factor, data) if self.penalty_factor else ()
            if self.lambda_ == 0:
                return ElasticNetWithFactors(0.0, self.positive, 0.0)
            return ElasticNetWithFactors(self.l1_ratio, self.positive, 1.0, *own)
        kind = PENALTIES[self.penalty]
        return kind(**{f.name: getattr(self, f.name) for f in fields(kind) if f.name in RULES})

    def _conflict_with(self, name: str) -> str | None:
        algorithm = ALGORITHMS[name]
        if self.loss_function.stacks_classes and not algorithm.takes_softmax:
            return f"--loss {self.loss}, which has a score for each class"
        if self.has_prior and name != "auto":
            return "--prior"
        if fault := algorithm.fault_of(self.loss_function):
            return f"--loss {self.loss}, which {fault}"
        if not algorithm.takes_penalty(self.make_penalty()):
            flags = [f"--penalty {self.penalty}"] * (self.penalty != DEFAULT_PENALTY)
            flags += self.penalty_flags
            return " ".join(flags + [f"--l1-ratio {self.l1_ratio:g}"] * bool(self.l1_ratio))
        for setting in fields(self):
            value = getattr(self, setting.name)
            if setting.name in METHOD_SETTINGS - algorithm.settings and value != setting.default:
                return f"{flag_of(setting.name)} {value}"
        return None

    @classmethod
    def from_keywords(cls, settings: Mapping[str, Any]) -> JobConfig:
        """None means the default. `lambda`, a Python keyword, is accepted beside `lambda_`."""
        given = {("lambda_" if name == "lambda" else name): v for name, v in settings.items()}
        for name in given.keys() - RULES.keys():
            similar = difflib.get_close_matches(name, RULES, n=1)
            hint = f"did you mean {similar[0]!r}?" if similar else f"use {', '.join(RULES)}"
            raise InputError(f"there is no setting {name!r}; {hint}")
        given = {name: value for name, value in given.items() if value is not None}
        return cls(**given, is_loss_guessed="loss" not in given)


RULES: dict[str, Rule] = {
    setting.name: setting.metadata["rule"] for setting in fields(JobConfig) if setting.metadata
}


def flag_of(name: str) -> str:
    return "-C" if name == "C" else "--" + name.rstrip("_").replace("_", "-")
