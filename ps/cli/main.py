"""The `cocoa` command."""

from __future__ import annotations

import gc

import click

from .commands import cv, inspecting, plot, predicting, preparing, remote, training
from .running import CONTEXT, run


@click.group(
    commands=[
        training.train,
        cv.cv,
        predicting.predict,
        predicting.evaluate,
        predicting.export,
        inspecting.inspect,
        preparing.split,
        preparing.compile_,
        plot.plot,
        remote.submit,
        remote.wait,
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
