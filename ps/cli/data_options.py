"""The flags that say how to read data: one for each field of `ReadOptions`."""

from __future__ import annotations

import click

from ..data.steps import DEFAULT_BINS, DEFAULT_HASH_BITS
from ..io.options import CHOICES
from .options import Decorator, together

_index_base_flag = click.option(
    "--zero-based/--one-based",
    default=None,
    help="Where LIBSVM indices start.  [default: as in training, or at 0 if index 0 occurs]",
)


def _choice(name: str, text: str) -> Decorator:
    return click.option(f"--{name}", type=click.Choice(CHOICES[name]), help=text)


def _step(flag: str, metavar: str, text: str) -> Decorator:
    return click.option(flag, metavar=metavar, multiple=True, help=f"{text} Repeatable.")


file_flags = together(
    _choice("format", "The files' format.  [default: by their content]"),
    _index_base_flag,
    click.option(
        "--label", metavar="COLUMN", help="The target.  [default: label, target, class or y]"
    ),
    click.option("--drop", metavar="COLUMN", multiple=True, help="Leave it out. Repeatable."),
    _choice("missing", "What to do with a table's empty cells.  [default: refuse them]"),
    click.option(
        "--header/--no-header", default=None, help="Whether a CSV file names its columns."
    ),
    _choice("decimal", "The decimal mark in a CSV file.  [default: by its numbers]"),
    _choice("quote", "How a CSV file quotes its cells.  [default: by its content]"),
    click.option(
        "--na-values",
        metavar="A,B",
        help="A CSV file's words for an empty cell.  [default: NA, ...]",
    ),
    _choice("totals", "What to do with a last row that looks like totals.  [default: by its sums]"),
    click.option(
        "--encoding", metavar="NAME", help="A CSV file's, if not Unicode or Windows-1252."
    ),
)
data_flags = together(
    file_flags,
    _step("--one-hot", "COLUMN", "Make each value a feature."),
    _step("--hash", "COLUMN", "The same for very many values, or for lists."),
    _step("--tokens", "COLUMN", "Hash its words."),
    click.option(
        "--ngrams", type=int, metavar="N", help="And each run of up to N words.  [default: 1]"
    ),
    _step("--cross", "A:B[:C]", "Hash each combination of their values, words or bins."),
    _step("--bins", f"COLUMN[={DEFAULT_BINS}]", "Make each of its quantile bins a feature."),
    click.option(
        "--hash-bits",
        type=int,
        metavar="N",
        help=f"Hashed values share 2^N features.  [default: {DEFAULT_HASH_BITS}]",
    ),
    click.option("--weight-column", metavar="COLUMN", help="Each row's weight."),
    click.option("--weight-file", metavar="FILE", help="The same, one number a line."),
    click.option(
        "--offset-column", metavar="COLUMN", help="Add it to each score, as log(exposure) is."
    ),
    click.option(
        "--group-column", metavar="COLUMN", help="Rows with one value stay in one fold of cv."
    ),
)
