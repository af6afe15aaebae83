"""The `cocoa` command."""

from __future__ import annotations

import gc

import click

from . import local, plot, remote
from .running import CONTEXT, run


@click.group(
    commands=[
        local.train,
        local.predict,
        local.split,
        local.compile_,
        plot.plot,
        remote.submit,
        remote.status,
        remote.cancel,
        remote.pull,
        remote.retire,
    ],
    context_settings=CONTEXT,
)
@click.version_option(package_name="cocoa-ps")
def cocoa() -> None:
    """Train linear models, with a duality gap that proves the answer.

    Exit codes: 0 converged; 2 bad usage or input; 3 stopped short, with the best model saved;
    1 anything else.
    """


def main() -> None:
    gc.set_threshold(200_000)  # Else a tenth of start-up goes on searching the imports for cycles.
    run(cocoa)
