"""`cocoa inspect`: what a data file or a model holds."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from ...errors import InputError
from ...io.options import ReadOptions
from ...io.storage.input_file import InputFile
from ..data_options import data_flags
from ..logs import printable
from ..options import json_flag
from ..tables import table

if TYPE_CHECKING:
    from ...model import ModelRecord

_SHOWN, _KEY_LENGTH = 10, 120


@click.command()
@click.argument("paths", metavar="DATA...|MODEL", nargs=-1, required=True)
@click.option(
    "--names-from",
    metavar="DATA",
    multiple=True,
    help="Name a model's largest hashed weights by the values in this table that lead to them.",
)
@json_flag
@data_flags
def inspect(
    paths: tuple[str, ...], names_from: tuple[str, ...], as_json: bool, **flags: Any
) -> None:
    """Describe a model, or data as training would read them."""
    from ...io.reading import local_copy
    from ...io.storage.finding import find_files
    from ...model.loading import is_model_file, read_model

    with ExitStack() as stack:
        files = [local_copy(file, stack) for file in find_files(paths)]
        if len(files) == 1 and is_model_file(files[0].location):
            facts = _of_model(model := read_model(files[0].location))
            if names_from:
                facts |= _named(model, find_files(names_from), ReadOptions.pop_from(flags))
        elif names_from:
            remedy = "repeat the flag for several files, or give it a folder or a quoted pattern"
            raise InputError(f"--names-from goes with one MODEL; {remedy}")
        else:
            facts = _of_files(files, ReadOptions.pop_from(flags))
    click.echo(json.dumps(facts) if as_json else "\n".join(_lines(_for_people(facts))))
    if facts["kind"] == "model" and facts["hash_bits"] and not (names_from or as_json):
        click.echo("\n--names-from DATA shows the values that lead to the hashed weights")


def _for_people(facts: dict[str, Any]) -> dict[str, Any]:
    """A named weight is shown only once, and has a line for each of its keys."""
    if not (named := facts.get("largest_hashed_weights")):
        return facts
    from ...io.naming import MOST_COUNTED

    rows = []
    for entry in named:
        weight = {name: entry[name] for name in ("feature", "weight", "class") if name in entry}
        lines = [(it["count"], _shortened(it["key"])) for it in entry["keys"]]
        if others := entry["n_keys"] - len(lines):
            least = "at least " * (entry["n_keys"] == MOST_COUNTED)
            rest = entry["count"] - sum(count for count, _ in lines)
            lines.append((rest, f"({least}{others:,} more)"))
        for count, key in lines or [(0, "(none in these data)")]:
            rows.append(weight | {"count": count, "key": key})
            weight = dict.fromkeys(weight, "")
    hashed = {entry["feature"] for entry in named}
    others = [entry for entry in facts["largest_weights"] if entry["feature"] not in hashed]
    shared = f"{facts['collisions']} of the {len(hashed)} hashed features below have several keys"
    return facts | {"largest_weights": others, "largest_hashed_weights": rows, "collisions": shared}


def _shortened(key: str) -> str:
    return key if len(key) <= _KEY_LENGTH else f"{key[: _KEY_LENGTH - 3]}..."


def _lines(facts: dict[str, Any]) -> list[str]:
    lines, tables = [], []
    for name, value in facts.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            rows = ([_text(cell) for cell in row.values()] for row in value)
            tables.append("\n" + table([key.upper() for key in value[0]], rows))
        elif value not in (None, []):
            lines.append(f"{name.replace('_', ' '):<16}{printable(_text(value))}")
    return lines + tables


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join([*map(_text, value[:_SHOWN]), *["..."] * (len(value) > _SHOWN)])
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        f"{value:,}"
        if isinstance(value, int)
        else f"{value:.6g}"
        if isinstance(value, float)
        else str(value)
    )


def _of_model(model: ModelRecord) -> dict[str, Any]:
    import numpy as np

    coef, names = np.atleast_2d(model.coef), model.table
    return {
        "kind": "model",
        "loss": model.loss,
        "classes": None if model.classes is None else model.classes.tolist(),
        "n_features": model.full_width,
        "n_nonzeros": int(np.count_nonzero(coef)),
        "intercept": np.asarray(model.intercept).tolist(),
        "index_base": model.index_base,
        "scale": model.scale is not None,
        "normalize": model.normalize,
        "label": model.table and model.table.label,
        "offset_column": model.offset_column or None,
        "one_hot": model.table and list(model.table.one_hot),
        "hash": model.table and list(model.table.hashed),
        "tokens": model.table and list(model.table.tokens),
        "ngrams": (model.table and model.table.ngrams) or None,
        "cross": model.table and model.table.flags()["--cross"],
        "bins": model.table and model.table.flags()["--bins"],
        "hash_bits": (model.table and model.table.hash_bits) or None,
        "buckets_in_use": len(names.buckets) if names and names.buckets else None,
        "missing": (model.table and model.table.missing) or None,
        "largest_weights": [entry for _, entry in _largest(model)],
    }


def _largest(model: ModelRecord, start: int = 0) -> list[tuple[int, dict[str, Any]]]:
    """Of the weights from that feature on, each with its feature."""
    import numpy as np

    coef, names, found = np.atleast_2d(model.coef)[:, start:], model.table, []
    for place in np.argsort(-np.abs(coef), axis=None)[:_SHOWN].tolist():
        row, column = divmod(place, coef.shape[1])
        feature, weight = start + column, float(coef[row, column])
        name = names.name_of(feature) if names else str((model.index_base or 0) + feature)
        entry = {"feature": name, "weight": weight}
        if model.classes is not None and len(coef) > 1:
            entry["class"] = model.classes.tolist()[row]
        found += [(feature, entry)] * bool(weight)
    return found


def _named(model: ModelRecord, files: Sequence[InputFile], options: ReadOptions) -> dict[str, Any]:
    from ...io.naming import keys_of_buckets

    if not (names := model.table) or not names.hash_bits:
        raise InputError("--names-from names hashed weights, and this model hashes nothing")
    largest = [(names.bucket_of(at), entry) for at, entry in _largest(model, names.named_width)]
    options = options.for_model(names, needs_labels=False)
    found = keys_of_buckets(files, options, {bucket for bucket, _ in largest})
    for bucket, entry in largest:
        hits, n_keys, commonest = found[bucket]
        keys = [{"key": key, "count": count} for key, count in commonest]
        entry.update(count=hits, n_keys=n_keys, keys=keys)
    return {
        "collisions": sum(own.n_keys > 1 for own in found.values()),
        "largest_hashed_weights": [entry for _, entry in largest],
    }


def _of_files(files: Sequence[InputFile], options: ReadOptions) -> dict[str, Any]:
    from ...io.describing import describe_columns, describe_data
    from ...io.reconciling import reconciled

    files, columns = reconciled(files, options), None
    if all(file.is_on_disk for file in files):  # A pipe cannot be read twice.
        count, columns = describe_columns(files, options)
    if not columns:
        return {"kind": "data"} | describe_data(files, options)
    # The columns are most wanted when the flags for them are still to be chosen.
    try:
        facts = describe_data(files, options)
    except InputError as error:
        facts = {"n_samples": count, "not_ready": str(error)}
    return {"kind": "table", **facts, "columns": columns}
