"""Charts as plain data, and the one place that draws them with matplotlib."""

import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from opencache.allocation.counts import Reals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = {
    # Names are the user's text, not TeX.
    "text.parse_math": False,
    "svg.fonttype": "none",
    # With a fixed salt the same chart is the same file.
    "svg.hashsalt": "opencache",
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
}
# So few points are each marked.
MAX_MARKED = 8
_DASHES = ("-", "--", "-.", ":")


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    # Numbers give lines; names give groups of bars.
    x: Reals | list[str]
    series: dict[str, Reals]
    # Half-widths of error bars, by series.
    margins: dict[str, Reals] | None = None
    log: Literal["x", "y"] | None = None


def time_axis(times: Reals) -> tuple[str, Reals]:
    """A label, and the times in the largest unit of which they span three."""
    for unit, seconds in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if times[-1] >= 3 * seconds:
            return unit, times / seconds
    return "seconds", times


def to_svg(charts: Sequence[Chart]) -> bytes:
    """The charts side by side, two to a row."""
    import matplotlib.style  # it takes a second, and most runs draw nothing
    from matplotlib.figure import Figure

    columns = min(2, len(charts))
    rows = math.ceil(len(charts) / columns)
    file = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # glyphs that our font lacks are the browser's to draw
        figure = Figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")
        for number, chart in enumerate(charts, start=1):
            _draw(chart, figure.add_subplot(rows, columns, number))
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()


def _draw(chart: Chart, axes: "Axes") -> None:
    handles: list[Any] = []
    width = 0.8 / len(chart.series)
    for number, (name, y) in enumerate(chart.series.items()):
        margins = (chart.margins or {}).get(name)
        if isinstance(chart.x, list):
            places = np.arange(len(y)) + (number + 0.5) * width - 0.4
            handles.append(axes.bar(places, y, width, yerr=margins, capsize=2))
        elif margins is None:
            style = "o" * (len(y) <= MAX_MARKED) + _DASHES[number % 4]
            handles += axes.plot(chart.x, y, style, linewidth=1.4, markersize=4, zorder=99 - number)
        else:
            style = "." + _DASHES[number % 4]
            handles.append(axes.errorbar(chart.x, y, margins, fmt=style, capsize=2, linewidth=1.2))
    if isinstance(chart.x, list):
        axes.set_xticks(range(len(chart.x)), chart.x, rotation=20, ha="right")
    if chart.log:
        axes.set(**{f"{chart.log}scale": "log"})
        axis = axes.xaxis if chart.log == "x" else axes.yaxis
        axis.set_major_formatter("{x:g}")
        if chart.log == "x" and len(chart.x) <= MAX_MARKED:
            axes.set_xticks(chart.x)
        axis.set_minor_formatter("")
    else:
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
    axes.set(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label)
    axes.grid(axis="y", alpha=0.3)
    axes.legend(
        handles, list(chart.series), loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3
    )
