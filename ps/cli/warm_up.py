"""Compiling the kernels ahead of time, by training on tiny problems of each kind."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Vector
from ..base.threads import ThreadTeam
from ..data.record import DataRecord
from ..data.rows.loops import MIN_UNCACHED_WIDTH
from ..engine.host import Host
from ..io.dataset import data_record, read_data
from ..io.split.parts import split_files
from ..io.storage.finding import find_files
from ..methods.kernels.projection import project
from ..methods.kernels.sdca import extend_move, shuffle_runs
from ..methods.messages import (
    ChooseWeights,
    Linearize,
    MultiplyHessian,
    SendClassHessians,
    SendHessian,
    StackClasses,
)
from ..methods.node.reduced_rows import reduce_rows
from ..methods.node.shard import NodeContext
from ..objective.config import JobConfig
from ..objective.losses import LOSSES, make_loss
from ..objective.problem import Problem
from ..training import train

# Up to 65,536 columns have 16-bit numbers, and more have 32; either may belong to a node.
_WIDTHS = (8, 70_000)
_WIDE = 2 * MIN_UNCACHED_WIDTH


def compile_kernels(losses: Sequence[str]) -> None:
    """For `auto`, at the default precision."""
    nothing = np.empty(0)  # Only large or slow jobs come to these.
    shuffle_runs(np.empty(0, np.uint32), 1, nothing)
    for moved in (np.empty(0, np.bool_), None):
        extend_move(nothing, nothing, 0.0, moved)
    for labels in dict.fromkeys(LOSSES[loss].labels.examples for loss in losses):
        some = [loss for loss in losses if LOSSES[loss].labels.examples == labels]
        _train_each(some, *labels)
        _train_on_patches(some[0], *labels)


def _train_each(losses: Sequence[str], low: float, high: float) -> None:
    """With those two labels."""
    stacking = [loss for loss in losses if LOSSES[loss].stacks_classes]
    with tempfile.TemporaryDirectory() as folder:
        if find_spec("pyarrow"):
            (table := Path(folder, "table")).write_text('y,a,b\n1,"p",q\n')
            read_data(table, hash="a", tokens="b")
            table.write_text("y,a\n" + "1,p\n" * 5000)
            for bits in 20, 31:  # Many rows find their buckets in two ways.
                read_data(table, hash="a", hash_bits=bits)
        for width in _WIDTHS:
            (text := Path(folder, "rows")).write_text(_rows(width, low, high))
            (shard,) = split_files(
                find_files(text), 1, Path(folder), by_features=False, binary=True
            )
            (tall := Path(folder, "tall")).write_text(f"{high} 1:0.1\n{low} 2:0.1\n" * (width // 2))
            for source in (text, shard, tall):
                data = data_record(read_data(source))
                for loss in losses:
                    for settings in _variants(loss):
                        train(data, loss=loss, C=1e-3, max_rounds=2, **settings).model.predict(data)
                nothing = np.empty(0)
                project(data.rows.read_only(), nothing, np.empty(0, np.intp), nothing, nothing)
                _compile_working_set(data)
                for loss in stacking:
                    _compile_stacked_products(data, loss)
                for loss in [loss for loss in losses if loss not in stacking][:1]:
                    by_features = data.only_features(0, 1)
                    for nodes in (1, 2):
                        train(by_features, loss=loss, C=1e-3, max_rounds=2, nodes=nodes)


def _train_on_patches(loss: str, low: float, high: float) -> None:
    """Nodes that each have a part of many features use the filter's and the layout's loops."""
    columns = [np.flatnonzero(np.arange(_WIDE) % 8 >> node & 1) for node in range(3)]
    lines = [" ".join(f"{column + 1}:0.1" for column in own) for own in columns]
    with tempfile.TemporaryDirectory() as folder:
        (text := Path(folder, "rows")).write_text(
            "".join(f"{high} {x}\n{low} {x}\n" for x in lines)
        )
        data = read_data(text)
    for mode in ("sync", "async"):
        train(data, loss=loss, max_rounds=2, nodes=3, partition="contiguous", mode=mode)


def _rows(width: int, low: float, high: float) -> str:
    """Every node of two meets every column."""
    entries = " ".join(f"{index}:0.1" for index in range(1, width + 1))
    return f"{high} {entries}\n{low} {entries}\n{high} {entries}\n{low} 1:0.1\n"


def _variants(loss: str) -> Iterator[dict[str, Any]]:
    yield {"threads": 2, "thread_mode": "replica"}
    yield {"nodes": 2, "intercept": True}
    yield {"nodes": 2, "mode": "async"}
    yield {"nodes": 2, "l1_ratio": 1.0}
    yield {"l1_ratio": 1.0}
    if not (make_loss(loss).has_kink or LOSSES[loss].stacks_classes):
        yield {"algorithm": "owlqn"}


def _compile_working_set(data: DataRecord) -> None:
    """A tiny job would keep all its features. With every one of them, and with a few."""
    rows = data.rows.read_only()
    is_used = rows.column_counts(data.n_features) > 0
    for is_kept in (is_used, np.arange(data.n_features) == 0):
        reduce_rows(rows, is_kept, False, ThreadTeam(1))


def _compile_stacked_products(data: DataRecord, loss: str) -> None:
    """A tiny job would never come to them. With the Hessian of all weights, and of a few."""
    problem = Problem(JobConfig(loss, intercept=True), data.summary())
    node = Host(NodeContext(problem, ThreadTeam(1)), data, range(1)).nodes[0]
    first = Vector(np.ones(1), np.zeros(1, np.uint16))
    for order in (
        StackClasses(),
        Linearize(first, 0.0, False),
        SendHessian(only_diagonal=True),
        MultiplyHessian(first),
        ChooseWeights(np.zeros(1, np.uint16)),
        SendClassHessians(),
        MultiplyHessian(first),
    ):
        node.handle(order)
