"""All that is known of earlier formats: each function here lifts a stored record to today's.

Readers know only today's formats, and writers write only those. To change a format, raise its
version, lift the earlier ones here, and add a file to tests/stored. Records are plain values that
nobody has checked yet. `import ps` loads this module, so it imports nothing heavy.

One thing cannot be lifted: the values that cells had for a table of `cell_version` 0.
`ps.io.encoding.released` still reads them so.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .errors import NewerFormatError

Record = dict[str, Any]

VERSIONS = {"model": 4, "shard": 3, "checkpoint": 3, "Spark model": 1, "pickle": 1}
"""Today's."""


def check_version(kind: str, version: int, source: str) -> None:
    if version > VERSIONS[kind]:
        raise NewerFormatError(f"{source} has {kind} format {version}; upgrade cocoa-ps to read it")


# Files. An earlier version lacks fields, so each function gives what their absence meant.


def model_header(header: Record, source: str) -> Record:
    check_version("model", header["version"], source)
    header = {"has_buckets": False} | header
    if header["version"] >= 4:
        return header | {"table": _with_steps(header.get("table"))}
    lacked: Record = {"classes": None, "label_type": "", "tie_order": []}
    lacked |= {"has_scale": False, "normalize": False}
    return lacked | header | {"table": _table(header.get("table"))}


def _table(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    lacked: Record = {"has_header": True, "hash_bits": 0, "cell_version": 0}
    lacked |= dict.fromkeys(("decimal", "encoding", "offset", "quote"), "")
    lacked |= dict.fromkeys(("hashed", "na_values", "units", "optional"), ())
    return _with_steps(lacked | table)


def _with_steps(table: Any) -> Any:
    """A table of today's versions may lack these too."""
    lacked = dict.fromkeys(("tokens", "crosses", "lists", "binned", "bin_counts", "bin_edges"), ())
    others = {"ngrams": 0, "group": "", "text_width": 0}
    return {**lacked, **others, **table} if isinstance(table, dict) else table


def shard_header(header: Record, version: int) -> Record:
    header = {"bucket_bytes": None} | header | {"crc32": {"buckets": 0} | header["crc32"]}
    if version >= 3:
        return header
    lacked = {"has_weights": False, "name_bytes": 0, "has_score_offsets": False}
    checksums = {"weights": 0, "names": 0, "score_offsets": 0} | header["crc32"]
    return lacked | header | {"crc32": checksums}


def shard_names(names: Record, version: int) -> Record:
    lift = _with_steps if version >= 3 else _table
    return {"label_type": ""} | names | {"table": lift(names["table"])}


def checkpoint_record(header: Record, source: str) -> Record:
    """Only a job's record has changed. A model in it has a version of its own."""
    job: Record = header["record"]
    if "config" not in job:
        return job
    job = {"validation_parts": []} | job
    if header["version"] < 3:
        job = _job(job, header["arrays"])
    if "is_bad_input" in job and (job["error"] or job["details"].get("test_error")):
        job["details"] |= {"reason": "bad-input" if job["is_bad_input"] else "failed"}
    if result := job["result"]:
        job["result"] = result | {"model": model_header(result["model"], source)}
    models = {name: job.get(name) for name in ("given_model", "prior")}
    return job | {name: model and model_header(model, source) for name, model in models.items()}


def _job(job: Record, sizes: dict[str, int]) -> Record:
    job = {"details": {"kind": "train"}, "frozen_shards": []} | job
    for name in ("parts", "test_parts"):
        job[name] = [
            part | {"files": [{"cells": [], "names": []} | file for file in part["files"]]}
            for part in job.get(name, [])
        ]
    if result := job["result"]:
        lacked = {"damping": 0.0, "has_intercept": _has_intercept(result["model"]["intercept"])}
        turns = [[None, 0, 0, sizes["history"] // 7]]  # An entry had seven figures.
        job["result"] = lacked | {"turns": turns} | result
        # No flag was stored as False. Without a table it still means that, so the same command
        # must find that its job is done.
        if job["is_own"] and job["has_ended"] and not result["model"].get("table"):
            job["config"] |= {"intercept": job["config"]["intercept"] or None}
    return job


def _has_intercept(intercept: Any) -> bool:
    return any(intercept) if isinstance(intercept, Iterable) else bool(intercept)


# Pickles. Today's name only public classes, whose states are plain values with a version.
# A released state has none: it is the object's attributes, with objects of internal classes.

_STAMP = "_pickle_version"


def stamped(state: Record) -> Record:
    return state | {_STAMP: VERSIONS["pickle"]}


def _is_released(state: Record) -> bool:
    check_version("pickle", state.get(_STAMP, 0), "this object")
    return _STAMP not in state


def _plain(attributes: Record) -> Record:
    state = {name.lstrip("_"): value for name, value in attributes.items()}
    return state | {"table": (table := state.get("table")) and _table(vars(table))}


def pickled_model(state: Record) -> Record:
    lacked: Record = {"loss_parameter": None, "precision": None, "settings": {}}
    return lacked | (_plain(state) if _is_released(state) else state)


def pickled_result(state: Record) -> Record:
    if not _is_released(state):
        return state
    lacked: Record = {"warnings": (), "test": None, "damping": 0.0}
    lacked |= {"has_intercept": _has_intercept(state["model"].intercept)}
    nested = {name: list(map(vars, state[name])) for name in ("shards", "per_class")}
    return lacked | _plain(state) | nested


def pickled_dataset(state: Record) -> Record:
    if not _is_released(state):
        return state
    lacked: Record = {"index_base": None, "feature_part": (0, 0), "qids": None}
    lacked |= {"label_names": (), "label_type": "", "has_labels": True}
    state, sparse = lacked | _plain(state), ("offsets", "columns", "values", "residuals")
    if "file" in state:  # It was mapped from a binary shard, and holds all of that file.
        arrays = {
            name: state["file"][place : place + length * dtype.itemsize].view(dtype)
            for name, (dtype, length, place) in state["layout"].items()
        }
        state = arrays | state | {"rows": [arrays[name] for name in sparse]}
        state["qids"] = arrays["qids"] if len(arrays["qids"]) else None
    dense = state.get("dense")
    rows = zip(("values", "shift") if dense else sparse, dense or state["rows"], strict=True)
    empty = dict.fromkeys(("weights", "score_offsets"), state["labels"][:0])
    return empty | state | {"rows": dict(rows)}


def pickled_estimator(state: Record) -> Record:
    """Its attributes."""
    if not _is_released(state):
        return {name: value for name, value in state.items() if name != _STAMP}
    lacked: Record = {"_counts_seconds": False}  # It took a time in the unit that stores it.
    if {"C", "solver"} <= state.keys():  # The first LogisticRegression was one-vs-rest.
        lacked |= {"alpha": None, "multi_class": "auto", "_is_multinomial": False}
    return lacked | state


class _Attributes:
    """Stands for an internal class, until the public object that holds it lifts its state."""


class _Items(tuple[Any, ...]):
    """The same for a named tuple."""

    def __new__(cls, *items: Any) -> _Items:
        return super().__new__(cls, items)


RELEASED_CLASSES: dict[str, str | type] = {
    # Each name that a release wrote into pickles, which never changes, and what takes its place.
    "ps.model.Model": "ps.Model",
    "ps.model.linear.Model": "ps.Model",
    "ps.result.Result": "ps.Result",
    "ps.result.Progress": "ps.Progress",
    "ps.result.Snapshot": "ps.Snapshot",
    "ps.result.ClassOutcome": _Attributes,
    "ps.result.CoveredShard": _Attributes,
    "ps.engine.in_process.LocalResult": "ps.engine.in_process.LocalResult",
    "ps.engine.alphas.Alphas": "ps.engine.alphas.Alphas",
    "ps.data.dataset.Dataset": "ps.Dataset",
    "ps.data.shard_file.MappedDataset": "ps.Dataset",
    "ps.formats.shards.file.MappedDataset": "ps.Dataset",
    "ps.data.schema.Schema": _Attributes,
    "ps.data.summary.DataSummary": _Attributes,
    "ps.data.rows.SparseRows": _Items,
    "ps.data.rows.sparse.SparseRows": _Items,
    "ps.data.rows.dense.DenseRows": _Items,
    "ps.sklearn._classifiers.LinearSVC": "ps.sklearn.LinearSVC",
    "ps.sklearn._classifiers.LogisticRegression": "ps.sklearn.LogisticRegression",
    "ps.sklearn._elastic_net_cv.ElasticNetCV": "ps.sklearn.ElasticNetCV",
    "ps.sklearn._elastic_net_cv.LassoCV": "ps.sklearn.LassoCV",
    "ps.sklearn._logistic_cv.LogisticRegressionCV": "ps.sklearn.LogisticRegressionCV",
    "ps.sklearn._other_losses.PoissonRegressor": "ps.sklearn.PoissonRegressor",
    "ps.sklearn._other_losses.QuantileRegressor": "ps.sklearn.QuantileRegressor",
    "ps.sklearn._regressors.ElasticNet": "ps.sklearn.ElasticNet",
    "ps.sklearn._regressors.Lasso": "ps.sklearn.Lasso",
    "ps.sklearn._regressors.LinearSVR": "ps.sklearn.LinearSVR",
    "ps.sklearn._regressors.Ridge": "ps.sklearn.Ridge",
    "ps.sklearn._ridge_cv.RidgeCV": "ps.sklearn.RidgeCV",
    "ps.spark._fitted.Certificate": "ps.spark._fitted.Certificate",
    "ps.spark._fitted.Fitted": "ps.spark._fitted.Fitted",
}
_RELEASED_MODULES = {
    name.rsplit(".", depth)[0] for name in RELEASED_CLASSES for depth in range(1, name.count("."))
}
"""With the packages above them."""


def released_class(module: str, name: str) -> Any:
    if (target := RELEASED_CLASSES.get(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if isinstance(target, type):
        return target
    home, _, name = target.rpartition(".")
    return getattr(import_module(home), name)


class ReleasedModules:
    """An import hook, since `pickle.load` finds a class by importing the module that it names.

    A module of the table that is gone is imported as an empty one. Gone or not, it looks up in
    the table any name that it lacks.
    """

    def __init__(self, loader: Any = None) -> None:
        self._loader = loader

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _RELEASED_MODULES:
            return None
        finders = (finder for finder in sys.meta_path if hasattr(finder, "find_spec"))
        others = (finder for finder in finders if not isinstance(finder, ReleasedModules))
        spec = next(filter(None, (other.find_spec(name, path, target) for other in others)), None)
        if spec is None or spec.origin is None:  # A folder may be left with only its __pycache__.
            spec = ModuleSpec(name, None, is_package=True)
        spec.loader = ReleasedModules(spec.loader)  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """Leaves that to Python."""

    def exec_module(self, module: ModuleType) -> None:
        if self._loader and module.__spec__:
            module.__loader__ = module.__spec__.loader = self._loader
            self._loader.exec_module(module)
        vars(module).setdefault("__getattr__", partial(released_class, module.__name__))
