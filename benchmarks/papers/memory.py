"""Memory with 10,000 nodes over 20,000 features, as the non-zeros grow."""

import tracemalloc

import ps

from .federated_data import federated_glosses

NODES, WIDTH = 10_000, 20_000


def report_memory() -> None:
    print(f"One float64 vector of every feature on every node: {8 * NODES * WIDTH / 1e6:,.0f} MB")
    for every in (4, 2, 1):
        data = federated_glosses(NODES, every, WIDTH)
        for algorithm in ("auto", "cocoa+", "fsvrg"):
            settings = {"loss": "logistic", "algorithm": algorithm, "max_rounds": 2}
            ps.train(data, nodes=2, **settings)  # Loading the kernels allocates too.
            tracemalloc.start()
            ps.train(data, nodes=NODES, partition="qid", **settings)
            peak, nonzeros = tracemalloc.get_traced_memory()[1], data.X.nnz
            tracemalloc.stop()
            print(f"  {nonzeros:10,} non-zeros  {algorithm:8}{peak / 1e6:6.0f} MB", flush=True)
