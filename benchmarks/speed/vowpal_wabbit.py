"""Vowpal Wabbit's command, and a click log as its own text, which it reads faster than CSV."""

import sys
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.csv

from ..table_files import CLICK_COLUMNS

VW = (sys.executable, "-m", "vowpalwabbit", "--quiet")


def as_vw_text(table: Path, path: Path, namespaces: dict[str, str]) -> Path:
    """The columns that `namespaces` does not name share one. Writing it is never timed."""
    options = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(CLICK_COLUMNS, "string"))
    with path.open("w") as file:
        for rows in pyarrow.csv.open_csv(table, convert_options=options):
            cells = {it: pc.binary_join_element_wise(it, rows[it], "=") for it in CLICK_COLUMNS}
            if "title" in rows.schema.names:
                cells["title"] = pc.utf8_lower(rows["title"])
            line = [pc.if_else(pc.equal(rows["label"], 1), "1 |", "-1 |")]
            line += [cells[name] for name in cells if name not in namespaces]
            for name, letter in namespaces.items():
                line += [f"|{letter}", cells[name]]
            file.write("\n".join([*pc.binary_join_element_wise(*line, " ").to_pylist(), ""]))
    return path
