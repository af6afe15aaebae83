"""Error against time: one point for each tolerance that the race tried."""

from pathlib import Path

from matplotlib.figure import Figure as Canvas

from .figures import Figure
from .race import ERROR


def draw_race(figures: list[Figure], path: Path) -> None:
    cases = [figure for figure in figures if "trainers" in figure.details]
    if not cases:
        return
    columns, colours, lines = min(len(cases), 4), {}, {}
    rows = -(-len(cases) // columns)
    canvas = Canvas(figsize=(3.4 * columns, 2.8 * rows), layout="constrained")
    for position, case in enumerate(cases, 1):
        axes = canvas.add_subplot(rows, columns, position)
        for name, trainer in case.details["trainers"].items():
            fastest = {run[0]: run[1:] for run in sorted(trainer["runs"], reverse=True)}
            points = [(seconds, max(error, ERROR / 100)) for seconds, error in fastest.values()]
            colour = colours.setdefault(name, f"C{len(colours)}")
            if points:
                axes.loglog(*zip(*points, strict=True), ".-", color=colour, label=name)
        axes.axhline(ERROR, color="grey", linestyle=":")
        axes.set(xlabel="seconds", ylabel="relative error")
        axes.tick_params(which="minor", labelbottom=False)
        axes.set_title(case.name.partition(", ")[2], fontsize=10)
        lines |= {line.get_label(): line for line in axes.lines[:-1]}
    canvas.legend(handles=list(lines.values()), loc="outside lower center", ncols=3)
    canvas.savefig(path, dpi=80)
