"""A simulation's results as a table, and as one HTML page that needs nothing else."""

import base64
import html
import textwrap
from collections.abc import Iterator, Mapping

import numpy as np

from opencache.allocation.counts import Reals
from opencache.config.units import format_size
from opencache.lab.charts import Chart, time_axis, to_svg
from opencache.lab.simulator.comparison import Result, margin, with_margin
from opencache.lab.simulator.outcome import stretch_ends
from opencache.lab.traffic import Traffic

HEADINGS = (
    "policy",
    "miss ratio",
    "byte miss ratio",
    "hits vs shared",
    "hit bytes vs shared",
    "write ratio",
)
PLOTTED_PROVIDERS = 10
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>OpenCache simulation: {title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem;
  color: #222; background: #fff; overflow-wrap: anywhere }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 2rem }}
td, th {{ padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd }}
td:first-child, th:first-child {{ text-align: left }}
img {{ width: 34rem; max-width: 100% }}
</style>
<h1>{title}</h1>
<p>{caption}</p>
<table>
{rows}
</table>
{images}
</html>
"""


def caption(traffic: Traffic, results: Mapping[str, Result]) -> str:
    workload, first = traffic.workload, next(iter(results.values()))
    runs = len(first.miss_ratios)
    return (
        f"Model {workload.model}, {workload.slots:,} slots of {format_size(workload.slot_size)}, "
        f"{first.outcome.requests.sum():,.0f} requests in {traffic.duration:,.0f} s. "
        + (f"Means of {runs} runs, with 95% intervals." if runs > 1 else "One run.")
    )


def rows(results: Mapping[str, Result]) -> Iterator[tuple[str, ...]]:
    """The cells under `HEADINGS`."""
    shared = results.get("shared")
    for name, result in results.items():
        yield (
            name,
            with_margin(result.miss_ratios),
            with_margin(result.byte_miss_ratios),
            _gain(result.miss_ratio, shared.miss_ratio if shared else 1),
            _gain(result.byte_miss_ratio, shared.byte_miss_ratio if shared else 1),
            f"{result.outcome.write_ratio:.4f}" if result.counts_writes else "-",
        )


def _gain(missed: float, missed_by_shared: float) -> str:
    return f"{(1 - missed) / (1 - missed_by_shared) - 1:+z.1%}" if missed_by_shared < 1 else "-"


def page(title: str, traffic: Traffic, results: Mapping[str, Result]) -> str:
    lines = [_row("th", HEADINGS), *(_row("td", cells) for cells in rows(results))]
    return _PAGE.format(
        title=html.escape(title),
        caption=html.escape(caption(traffic, results)),
        rows="\n".join(lines),
        images="\n".join(map(_image, _charts(traffic, results))),
    )


def _row(tag: str, cells: tuple[str, ...]) -> str:
    return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _image(chart: Chart) -> str:
    data = base64.b64encode(to_svg([chart])).decode()
    return f'<img alt="{html.escape(chart.title)}" src="data:image/svg+xml;base64,{data}">'


def _charts(traffic: Traffic, results: Mapping[str, Result]) -> Iterator[Chart]:
    samples = {
        "requests": [result.miss_ratios for result in results.values()],
        "bytes": [result.byte_miss_ratios for result in results.values()],
    }
    means: dict[str, Reals] = {kind: np.mean(each, axis=1) for kind, each in samples.items()}
    margins = {kind: np.array([margin(one) or 0 for one in each]) for kind, each in samples.items()}
    yield Chart("Miss ratio", "", "miss ratio", list(results), means, margins)

    # `shared` goes last, so that the others keep their colours in the charts that lack it.
    outcomes = {name: results[name].outcome for name in sorted(results, key="shared".__eq__)}
    unit, times = time_axis(stretch_ends(traffic.duration))
    over_time = {name: outcome.miss_ratios(axis=1) for name, outcome in outcomes.items()}
    yield Chart("Miss ratio over time", unit, "miss ratio", times, over_time)

    requests = next(iter(outcomes.values())).requests.sum(axis=0)
    busiest = np.sort(np.argsort(-requests, kind="stable")[:PLOTTED_PROVIDERS])
    which = f", {PLOTTED_PROVIDERS} busiest" if len(requests) > PLOTTED_PROVIDERS else ""
    names = _labels([traffic.workload.names[index] for index in busiest])
    ratios = {name: outcome.miss_ratios(axis=0)[busiest] for name, outcome in outcomes.items()}
    yield Chart(f"Miss ratio by provider{which}", "", "miss ratio", names, ratios)

    slots = {name: each.slots[:, busiest] for name, each in outcomes.items() if each.slots.any()}
    if slots:
        mean_slots = {name: each.mean(axis=0) for name, each in slots.items()}
        yield Chart(f"Mean slots{which}", "", "slots", names, mean_slots)
    for name in slots:
        if name.startswith("sdcp"):
            series = dict(zip(names, slots[name].T, strict=True))
            yield Chart(f"Slots under {name}{which}", unit, "slots", times, series)


def _labels(names: list[str]) -> list[str]:
    return [textwrap.fill(name, 24) for name in names]
