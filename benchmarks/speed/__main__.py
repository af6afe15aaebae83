"""Runs each part in a fresh process, prints its figures, and saves them as JSON."""

import json
import multiprocessing
import platform
import shutil
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from ps.base.threads import available_cpus

from .ablation import ablation
from .buckets import many_buckets
from .click_log import click_log
from .commands import memory, start_up, whole_command
from .daily_update import daily_update
from .dask_ml import dask
from .distributed import straggler, two_workers, wire_bytes
from .everyday import everyday
from .figures import Figure, Inputs
from .job_memory import job_memory
from .newton_tuning import newton_constants
from .one_process import bandwidth, growth, reading, threads
from .plot import draw_race, draw_scale_out, draw_scaling
from .pool import pool
from .race import race
from .raw_to_model import raw_to_model
from .scale_out import scale_out
from .scaling import rounds, scaling
from .server_cost import sparse_push
from .single_rows import single_rows
from .spark import spark
from .spark_estimators import spark_estimators
from .tables import table_memory, table_reading
from .tuning import sensitivity, unit_costs
from .turns import turns

_ONE_MACHINE = (
    race,
    everyday,
    threads,
    reading,
    whole_command,
    start_up,
    memory,
    growth,
    bandwidth,
)
_DISTRIBUTED = (scaling, rounds, two_workers, straggler, wire_bytes, sparse_push, scale_out, pool)
_DISTRIBUTED += (turns, job_memory, spark, spark_estimators, dask)
_TABLES = (table_reading, table_memory, many_buckets, daily_update, click_log)
_TABLES += (raw_to_model, single_rows)
_OF_AUTO = (ablation, unit_costs, sensitivity, newton_constants)
PARTS = {part.__name__: part for part in (*_ONE_MACHINE, *_TABLES, *_DISTRIBUTED, *_OF_AUTO)}
_PACKAGES = {"cocoa-ps", "numba", "numpy", "grpcio", "liblinear-multicore", "snapml", "skglm"}
_PACKAGES |= {"scikit-learn", "pyspark", "pyarrow", "vowpalwabbit", "glum", "celer"}
_PACKAGES |= {"dask", "dask-ml", "dask-glm"}


def run_part(name: str, inputs: Inputs) -> list[Figure]:
    figures = []
    for figure in PARTS[name](inputs):
        print(figure, flush=True)
        figures.append(figure)
    return figures


def describe_machine() -> dict[str, Any]:
    cpu = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0]
    versions = {found.name: found.version for found in distributions() if found.name in _PACKAGES}
    machine = {"cpu": cpu.strip("\t: "), "cores": available_cpus(), "system": platform.platform()}
    return {**machine, "python": platform.python_version(), **versions}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option(
    "--data",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A two-class LIBSVM file, in place of the corpora.",
)
@click.option("-o", "--output", type=Path, default="build/bench", show_default=True)
def bench(parts: tuple[str, ...], data: Path | None, output: Path) -> None:
    """Measure the named parts, or all. Spark is included if Java is installed."""
    output.mkdir(parents=True, exist_ok=True)
    results = {"machine": describe_machine(), "figures": {}}
    has_spark = find_spec("pyspark") and shutil.which("java")
    for name in parts or [name for name in PARTS if has_spark or not name.startswith("spark")]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
            figures = process.submit(run_part, name, Inputs(data)).result()
        results["figures"][name] = list(map(asdict, figures))
        (output / "results.json").write_text(json.dumps(results, indent=1))
        draw_race(figures, output / "race.png")
        draw_scaling(figures, output / "scaling.png")
        draw_scale_out(figures, output / "scale_out.png")
    print(f"saved in {output}")


bench()
