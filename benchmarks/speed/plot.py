"""The pictures of the race, of scaling and of scaling out."""

from pathlib import Path

from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import LogLocator

from .figures import Figure
from .race import ERROR


def draw_race(figures: list[Figure], path: Path) -> None:
    """Error against time: one point for each tolerance that the race tried."""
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


def draw_scaling(figures: list[Figure], path: Path) -> None:
    """Work against the number of nodes. A hollow point is a run that was stopped short."""
    points = [figure.details["point"] for figure in figures if "point" in figure.details]
    if not points:
        return
    canvas = Canvas(figsize=(10.5, 3.2), layout="constrained")
    lines = list(dict.fromkeys((point["algorithm"], point["loss"]) for point in points))
    for axes, measure in zip(canvas.subplots(1, 3), ("passes", "rounds", "MB"), strict=True):
        for algorithm, loss in lines:
            own = [p for p in points if (p["algorithm"], p["loss"]) == (algorithm, loss)]
            colour, dashes = f"C{int(algorithm != 'auto')}", "-" if loss == "hinge" else "--"
            nodes, work = ([point[key] for point in own] for key in ("nodes", measure))
            axes.loglog(nodes, work, dashes, color=colour, label=f"{algorithm}, {loss}")
            fills = [colour if point["converged"] else "white" for point in own]
            axes.scatter(nodes, work, c=fills, edgecolors=colour, zorder=3)
        axes.set_xticks(nodes, list(map(str, nodes)))
        axes.set(xlabel="nodes", title=f"{measure} to a gap of 1e-4")
        axes.minorticks_off()
    canvas.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    canvas.savefig(path, dpi=80)


def draw_scale_out(figures: list[Figure], path: Path) -> None:
    """Time against the number of workers."""
    points = [figure.details["curve"] for figure in figures if "curve" in figure.details]
    if not points:
        return
    canvas = Canvas(figsize=(7, 3.6), layout="constrained")
    axes = canvas.subplots()
    for job in dict.fromkeys(point["job"] for point in points):
        own = [point for point in points if point["job"] == job]
        workers, seconds = ([point[key] for point in own] for key in ("workers", "seconds"))
        axes.loglog(workers, seconds, "o-", label=f"{job}: {seconds[0] / seconds[-1]:.1f}x")
    axes.set_xticks(workers, list(map(str, workers)))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(
        xlabel="workers, each with a core's share of its own", ylabel="seconds to a gap of 1e-4"
    )
    axes.minorticks_off()
    canvas.legend(loc="outside right center")
    canvas.savefig(path, dpi=80)
