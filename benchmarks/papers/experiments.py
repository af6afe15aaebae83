"""One function for each claim. The names of the papers' methods add nothing to them."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import ps

from .. import corpora
from .federated_data import federated_glosses
from .panels import Panel


@cache
def corpus(name: str) -> ps.Dataset:
    return ps.Dataset(*corpora.matrix(name))


def timed(data: ps.Dataset, **settings: Any) -> ps.Result:
    """After a round that loads the kernels."""
    ps.train(data, **{**settings, "max_rounds": 1})
    return ps.train(data, **settings)


def optimum(data: ps.Dataset, **problem: Any) -> float:
    return ps.train(data, tol=1e-6, **problem).dual


def adding() -> Iterator[Panel]:
    for lambda_ in (1e-3, 1e-5):
        for nodes in (4, 16, 64):
            train = partial(ps.train, corpus("glosses"), lambda_=lambda_, nodes=nodes, tol=1e-2)
            runs = {
                name: train(algorithm=name, check_every=1, max_rounds=400)
                for name in ("cocoa+", "cocoa")
            }
            yield Panel(f"glosses, hinge, lambda {lambda_:g}, K = {nodes}", runs, 1e-2)


def sigma() -> Iterator[Panel]:
    settings = {"algorithm": "cocoa+", "lambda_": 1e-4, "nodes": 8, "local_steps": 10_000}
    for name in ("glosses", "fashion"):
        train = partial(ps.train, corpus(name), tol=1e-3, check_every=1, max_rounds=200, **settings)
        runs = {f"sigma' = {value}": train(sigma=value) for value in (1, 2, 3, 4, 5, 6, 8)}
        yield Panel(f"{name}, hinge, lambda 1e-4, K = 8", runs, 1e-3, log_x=True)


def local_steps() -> Iterator[Panel]:
    train = partial(ps.train, corpus("glosses"), lambda_=1e-4, nodes=8, tol=1e-2)
    runs = {
        f"{name}, H = {steps:,}": train(
            algorithm=name, local_steps=steps, check_every=max(1, 3000 // steps)
        )
        for steps in (100, 1000, 10_000, 100_000)
        for name in ("cocoa+", "cocoa")
    }
    for x in ("round", "epochs"):
        yield Panel("glosses, hinge, lambda 1e-4, K = 8", runs, 1e-2, x, log_x=True)


def threads() -> Iterator[Panel]:
    for name in ("glosses", "reviews", "zipf"):
        train = partial(timed, corpus(name), algorithm="cocoa+", tol=1e-3, check_every=2)
        runs = {"one thread": train(threads=1)}
        runs |= {mode: train(threads=2, thread_mode=mode) for mode in ("lock", "atomic", "wild")}
        yield Panel(f"{name}, hinge, C = 1, two threads", runs, 1e-3, "seconds")


def wild() -> Iterator[Panel]:
    data, problem = corpus("glosses"), {"loss": "logistic", "l1_ratio": 0.5, "lambda_": 1e-5}
    for name in ("cocoa+", "primal-cocoa"):
        train = partial(timed, data, algorithm=name, check_every=2, max_rounds=150, **problem)
        runs = {
            "1 worker, 2 wild threads": train(workers=1, threads=2, thread_mode="wild"),
            "2 workers, 1 thread": train(workers=2, threads=1),
        }
        title = f"{name}: glosses, elastic net, lambda 1e-5"
        yield Panel(title, runs, 1e-3, "seconds", optimum(data, **problem))


def owlqn() -> Iterator[Panel]:
    for name in ("glosses", "reviews"):
        for ratio, lambda_ in ((0.5, 1e-4), (0.5, 1e-6), (1, 1e-5)):
            problem = {"loss": "logistic", "l1_ratio": ratio, "lambda_": lambda_}
            train = partial(timed, corpus(name), nodes=4, threads=1, max_seconds=12, **problem)
            methods = ["owlqn", "primal-cocoa", "auto"] + ["cocoa+"] * (ratio < 1)
            runs = {method: train(algorithm=method, check_every=4) for method in methods}
            title = f"{name}, logistic, l1-ratio {ratio}, lambda {lambda_:g}"
            yield Panel(title, runs, 1e-3, "seconds", optimum(corpus(name), **problem))


def tuned_fsvrg(data: ps.Dataset, **settings: Any) -> tuple[float, ps.Result]:
    """The step size that ends lowest, chosen afterwards as in the paper."""
    train = partial(ps.train, data, algorithm="fsvrg", **settings)
    runs = {step: train(step_size=step) for step in (2.0**power for power in range(1, 8))}
    return min(runs.items(), key=lambda pair: pair[1].primal)


def federated() -> Iterator[Panel]:
    settings = {"loss": "logistic", "nodes": 2000, "partition": "qid", "max_rounds": 30}
    settings["check_every"] = 1
    data, reshuffled = (federated_glosses(2000, 2, 20_000, shuffled) for shuffled in (False, True))
    runs = {}
    for name, rows in (("fsvrg", data), ("fsvrg, reshuffled", reshuffled)):
        step, runs_best = tuned_fsvrg(rows, **settings)
        runs[f"{name}, h = {step:g}"] = runs_best
    runs["fsvrg, its own h"] = ps.train(data, algorithm="fsvrg", **settings)
    runs |= {name: ps.train(data, algorithm=name, **settings) for name in ("gd", "cocoa+", "auto")}
    best = optimum(data, loss="logistic")
    yield Panel("2,000 unbalanced non-IID nodes, logistic", runs, 1e-2, optimum=best)


def auto() -> Iterator[Panel]:
    train = partial(ps.train, corpus("glosses"), nodes=8, tol=1e-3)
    runs = {"auto": train(), "cocoa+": train(algorithm="cocoa+", check_every=1)}
    yield Panel("glosses, hinge, K = 8", runs, 1e-3)

    data = federated_glosses(500, 6, 8000)
    settings = {"loss": "logistic", "nodes": 500, "partition": "qid", "tol": 1e-2}
    runs = {name: ps.train(data, algorithm=name, **settings) for name in ("auto", "cocoa+")}
    yield Panel("500 non-IID nodes, logistic", runs, 1e-2)

    step, fsvrg = tuned_fsvrg(data, max_rounds=150, **settings)
    best = optimum(data, loss="logistic")
    runs = {"auto": runs["auto"], f"fsvrg, h = {step:g}": fsvrg}
    same_error = runs["auto"].primal / best - 1
    yield Panel("500 non-IID nodes, logistic", runs, same_error, optimum=best)


EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (adding, sigma, local_steps, threads, wild, owlqn, federated, auto)
}
