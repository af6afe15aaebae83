"""Runs on one problem, drawn as curves and listed by what they took to reach a target."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

import ps

_AXIS_TITLES = {"round": "rounds", "epochs": "passes", "seconds": "seconds"}


@dataclass(frozen=True)
class Panel:
    title: str
    runs: dict[str, ps.Result]
    target: float
    x: str = "round"
    optimum: float | None = None
    """If given, the curves are P's relative distance from it, and not the gap."""
    log_x: bool = False

    def error(self, progress: ps.Progress) -> float:
        return progress.primal / self.optimum - 1 if self.optimum else progress.relative_gap


def draw(panels: list[Panel], path: Path) -> None:
    columns = len(panels) if len(panels) <= 3 else -(-len(panels) // 2)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.3 * columns, 3.3 * rows), layout="constrained")
    for position, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, position)
        for name, run in panel.runs.items():
            history = run.history[panel.log_x :]
            spent = [getattr(progress, panel.x) for progress in history]
            label = name + " (diverged)" * (run.status == "diverged")
            axes.plot(spent, list(map(panel.error, history)), label=label)
        axes.axhline(panel.target, color="grey", linestyle=":")
        axes.set(xlabel=_AXIS_TITLES[panel.x], xscale="log" if panel.log_x else "linear")
        axes.set(ylabel="primal error" if panel.optimum else "relative gap", yscale="log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], panel.target / 30))
        axes.set_title(panel.title, fontsize=10)
        axes.legend(fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def print_table(panel: Panel) -> None:
    print(f"{panel.title}: to {'primal error' if panel.optimum else 'gap'} {panel.target:g}")
    for name, run in panel.runs.items():
        reached = (progress for progress in run.history if panel.error(progress) <= panel.target)
        at = next(reached, run.history[-1])
        short = f"  only {panel.error(at):.1e} ({run.status})" * (panel.error(at) > panel.target)
        work = f"{at.round:6} rounds {at.epochs:7.1f} passes {at.seconds:6.2f} s"
        print(f"  {name:34}{work}{short}", flush=True)
