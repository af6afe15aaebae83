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

_SHOWN = 10


@click.command()
@click.argument("paths", metavar="DATA...|MODEL", nargs=-1, required=True)
@json_flag
@data_flags
def inspect(paths: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Describe a model, or data as training would read them."""
    from ...io.reading import local_copy
    from ...io.storage.finding import find_files
    from ...model.loading import is_model_file, read_model

    with ExitStack() as stack:
        files = [local_copy(file, stack) for file in find_files(paths)]
        if len(files) == 1 and is_model_file(files[0].location):
            facts = _of_model(read_model(files[0].location))
        else:
            facts = _of_files(files, ReadOptions.pop_from(flags))
    click.echo(json.dumps(facts) if as_json else "\n".join(_lines(facts)))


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
    classes = None if model.classes is None else model.classes.tolist()
    first, largest = model.index_base or 0, np.argsort(-np.abs(coef), axis=None)[:_SHOWN]
    return {
        "kind": "model",
        "loss": model.loss,
        "classes": classes,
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
        "largest_weights": [
            {
                "feature": names.name_of(column) if names else str(first + column),
                "weight": float(coef[row, column]),
            }
            | ({"class": classes[row]} if classes and len(coef) > 1 else {})
            for row, column in (divmod(int(place), coef.shape[1]) for place in largest)
            if coef[row, column]
        ],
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
