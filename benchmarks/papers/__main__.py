"""python -m benchmarks.papers [NAME ...]: draws docs/plots/NAME.png, and prints its figures."""

import sys
import warnings
from pathlib import Path

from .experiments import EXPERIMENTS
from .memory import report_memory
from .panels import draw, print_table

names, known = sys.argv[1:], [*EXPERIMENTS, "memory"]
if not set(names) <= set(known):
    sys.exit(f"{__doc__}\nThe names are {', '.join(known)}.")
warnings.filterwarnings("ignore", "sigma' = .* is unsafe")
for name in names or known:
    print(f"\n## {name}", flush=True)
    if name == "memory":
        report_memory()
        continue
    panels = list(EXPERIMENTS[name]())
    draw(panels, Path("docs/plots", f"{name}.png"))
    for panel in panels:
        print_table(panel)
