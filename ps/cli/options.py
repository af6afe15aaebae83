"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from ..config import RULES, JobConfig, flag_of

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

DEFAULT_ADDRESS = "127.0.0.1:7070"
ENV_PREFIX = "COCOA"


def job_flags(from_environment: bool = False) -> Decorator:
    """One flag for each field of `JobConfig`. A flag that is not given arrives as None."""

    def add_flags(command: Callable[..., Any]) -> Callable[..., Any]:
        for setting in reversed(fields(JobConfig)):
            name, rule = setting.name, RULES[setting.name]
            text = rule.help + (f" One of {', '.join(rule.choices)}." if rule.choices else "")
            command = click.option(
                flag_of(name),
                name,
                type=rule.kind,
                metavar={str: "NAME", int: "N", float: "X"}[rule.kind],
                envvar=f"{ENV_PREFIX}_{name.rstrip('_').upper()}" if from_environment else None,
                help=text if setting.default is None else f"{text}  [default: {setting.default}]",
            )(command)
        return command

    return add_flags


server_flag = click.option(
    "--server",
    metavar="HOST:PORT",
    default=DEFAULT_ADDRESS,
    envvar=f"{ENV_PREFIX}_SERVER",
    show_default=True,
    help="The server's address.",
)
model_flag = click.option("-o", "--output", metavar="MODEL", help="Save the model here.")
json_flag = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object on standard output."
)
index_base_flag = click.option(
    "--zero-based/--one-based",
    default=None,
    help="Where the files' indices start.  [default: at 0 if index 0 occurs]",
)
supervised_flag = click.option("--supervised", is_flag=True, hidden=True)
