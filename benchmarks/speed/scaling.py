"""How the work grows with the number of nodes. These are counts, so the nodes share a process."""

from collections.abc import Iterator
from statistics import median
from typing import Any
from unittest.mock import patch

import ps
from ps.cluster.wire.orders import order_frames, report_frames
from ps.engine.host import Host
from ps.methods.messages import Envelope

from .figures import SEEDS, Figure, Inputs

_MAX_ROUNDS = 500
# Corpus, loss, nodes, other settings, and the most rounds and passes that we accept.
_TARGETS = [
    ("glosses", "hinge", 2, {}, 45, 9),
    ("glosses", "hinge", 8, {}, 90, 15),
    ("glosses", "hinge", 64, {}, 280, 35),
    ("glosses", "hinge", 8, {"intercept": True}, 140, 20),
    ("glosses", "hinge", 8, {"partition": "contiguous"}, 200, 35),
    ("zipf", "hinge", 8, {}, 130, 15),
    ("zipf", "hinge", 64, {}, 280, 35),
    ("fashion", "hinge", 8, {}, 280, 10),
    ("reviews", "hinge", 4, {}, 60, 33),
    ("glosses", "logistic", 8, {}, 15, 15),
    ("glosses", "logistic", 64, {}, 27, 27),
    ("zipf", "logistic", 8, {}, 16, 16),
    ("zipf", "logistic", 64, {}, 22, 22),
    ("fashion", "logistic", 8, {}, 40, 40),
    ("fashion", "logistic", 64, {}, 50, 50),
]


def scaling(inputs: Inputs) -> Iterator[Figure]:
    (name,) = inputs.names("glosses")
    data = inputs.dataset(name)
    for loss in ("hinge", "logistic"):
        for algorithm in ("auto", "cocoa+"):
            for nodes in (1, 2, 8, 64):
                case = {"loss": loss, "algorithm": algorithm, "nodes": nodes}
                work = _median_work(data, **case)
                title = f"passes, {name} {loss}, {algorithm}, K = {nodes}"
                yield Figure(title, work["passes"], details=work | {"point": case | work})


def rounds(inputs: Inputs) -> Iterator[Figure]:
    for usual, loss, nodes, settings, most_rounds, most_passes in _TARGETS:
        if inputs.own_file and usual != "glosses":
            continue
        (name,) = inputs.names(usual)
        work = _median_work(inputs.dataset(name), loss=loss, nodes=nodes, **settings)
        case = " ".join([f"{name} {loss}, K = {nodes}", *settings])
        for measure, limit in (("rounds", most_rounds), ("passes", most_passes)):
            value = work[measure] if work["converged"] else float("inf")
            yield Figure(f"{measure}, {case}", value, at_most=None if inputs.own_file else limit)


def _median_work(data: ps.Dataset, **settings: Any) -> dict[str, Any]:
    runs = [_work(data, seed=seed, **settings) for seed in SEEDS]
    return {measure: median(run[measure] for run in runs) for measure in runs[0]}


def _work(data: ps.Dataset, **settings: Any) -> dict[str, Any]:
    """The bytes are those of every order and report, encoded as for a worker."""
    sizes, handle = [], Host.handle

    def weigh(host: Host, order: Envelope) -> Envelope | None:
        report = handle(host, order)
        frames = [*order_frames("", order), *(report_frames("", report) if report else ())]
        sizes.extend(frame.ByteSize() for frame in frames)
        return report

    with patch.object(Host, "handle", weigh):
        result = ps.train(data, threads=1, max_rounds=_MAX_ROUNDS, **settings)
    return {
        "rounds": result.rounds,
        "passes": result.epochs,
        "MB": sum(sizes) / 1e6,
        "gap": result.relative_gap,
        "converged": result.converged,
    }
