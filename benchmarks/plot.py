"""Draw time against force error: python -m benchmarks.plot FIGURES.json PICTURE.png

The figures are those of `--measure presets`.
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.launching import Results
from nbody.gravity.accuracy import PRESETS

_TIME = ": wall time, s"
_ERROR = ": median error"


def draw(results: Results) -> Figure:
    """A point for each preset and peer that has both figures."""
    names = [key.removesuffix(_TIME) for key in results if key.endswith(_TIME)]
    errors = {name: results.get(name.partition(",")[0] + _ERROR) for name in names}  # of any η
    points = {name: (100 * e, results[name + _TIME]) for name, e in errors.items() if e is not None}
    figure = Figure(figsize=(6.2, 4.0), dpi=110, layout="constrained")
    axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log"})
    ours = sorted(point for name, point in points.items() if name in PRESETS)
    axes.plot(*zip(*ours, strict=True), "o-", label="onthefly")
    for name, point in points.items():
        if name not in PRESETS:
            axes.plot(*point, "s", color="0.3")
        axes.annotate(f"{name}, {point[1]:.0f} s", point, (6, 5), textcoords="offset points")
    axes.set(xlabel="Median force error, %", ylabel="Whole run, s")
    axes.margins(0.1, 0.12)
    axes.set_xlim(right=3 * axes.get_xlim()[1])  # for the last label
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25"))
    axes.legend(loc="lower right", frameon=False)
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    draw(json.loads(Path(sys.argv[1]).read_text())).savefig(sys.argv[2])
