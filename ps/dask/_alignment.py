"""Keeping each row beside its label and its weight when a shuffle lies behind them.

Dask optimizes each collection for the columns that it needs, and so may give X and y a shuffle
each. Two shuffles of one frame need not agree on the order of its rows. So collections are matched
only if the very same shuffles lie behind them all, and those then run once.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any

import dask
from dask.base import get_scheduler
from dask.core import flatten
from dask.task_spec import Task

from ..errors import InputError

# Dask names a task for the class of its expression. An array's graph keeps no other trace of it.
_SHUFFLE = re.compile("(disk|p2p|simple|task)shuffle|hashjoinp2p|broadcastjoin")


def aligned(X: Any, y: Any, weights: Any, client: Any, *, persist: bool = False) -> list[Any]:
    """Persisted together if they share a shuffle yet to run, or if asked. Otherwise as they are.

    Without a client, they are persisted in this process.
    """
    given = {"X": X, "y": y, "sample_weight": weights}
    by_row = {
        name: each
        for name, each in given.items()
        if not (each is None or isinstance(each, numbers.Real))
    }
    if len(by_row) < 2:
        return [X, y, weights]
    # A frame's graph is not yet optimized here. An array taken from a frame already is.
    graphs = {
        name: each.__dask_graph__()
        for name, each in by_row.items()
        if dask.is_dask_collection(each)
    }
    shuffles = {name: _shuffles_in(graphs.get(name, {})) for name in by_row}
    if apart := [name for name in by_row if shuffles[name] != shuffles["X"]]:
        raise InputError(
            f"X and {apart[0]} do not come from one run of a shuffle (as in set_index, sort_values "
            "or merge), so their rows may not match; persist the frame first, with "
            "`frame = frame.persist()`, and take both from that, or give ps.dask.train the whole "
            "frame with label= and any weight_column="
        )
    if shuffles["X"] or persist:
        given |= _persisted_as_one({name: given[name] for name in graphs}, graphs, client)
    return list(given.values())


def _shuffles_in(graph: Mapping[Any, Any]) -> set[str]:
    """Those that are yet to run.

    A merge with one small partition orders the rows within each of the others. It counts if those
    come from Parquet, where Dask joins more files in a partition the fewer columns are read.
    """
    names = set(_names_of_tasks(graph))
    found = set(filter(_SHUFFLE.search, names))
    if any("read_parquet" in name for name in names):
        found |= {name for name in names if name.startswith("blockwisemerge")}
    return found


def _names_of_tasks(graph: Mapping[Any, Any]) -> Iterator[str]:
    """What was persisted keeps its name, but is no longer a task."""
    for key, node in graph.items():
        if isinstance(key, tuple) and isinstance(node, Task | tuple):
            yield str(key[0])
        if isinstance(node, Task) and node.has_subgraph():  # Several, fused into one.
            yield from _names_of_tasks(node.args[0])


def _persisted_as_one(
    collections: dict[str, Any], graphs: dict[str, Mapping[Any, Any]], client: Any
) -> dict[str, Any]:
    """Dask's own `persist` would optimize them, and might part their shuffles again."""
    graph = {key: node for each in graphs.values() for key, node in each.items()}
    keys = [list(flatten(each.__dask_keys__())) for each in collections.values()]
    if client is None:
        blocks = get_scheduler(collections=list(collections.values()))(graph, keys)
    else:
        blocks = client.get(graph, keys, sync=False)
    persisted = {}
    for (name, each), own_keys, own_blocks in zip(collections.items(), keys, blocks, strict=True):
        rebuild, arguments = _as_it_ran(each).__dask_postpersist__()
        persisted[name] = rebuild(dict(zip(own_keys, own_blocks, strict=True)), *arguments)
    return persisted


def _as_it_ran(collection: Any) -> Any:
    """Asked for its divisions, a sorted frame would otherwise be optimized and find them again.

    Under Python 3.11 it does that within a lock that a scheduler in this process needs too.
    """
    kind = type(collection)
    return kind(collection.expr.lower_completely()) if hasattr(kind, "divisions") else collection
