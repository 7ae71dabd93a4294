"""A simulation's results as a table, and as one HTML page that needs nothing else."""

import textwrap
from collections.abc import Iterator, Mapping

import numpy as np

from opencache.allocation.counts import Reals
from opencache.config.units import format_bytes, format_size
from opencache.lab.charts import Chart, time_axis
from opencache.lab.page import Table, format_megabits, to_html
from opencache.lab.simulator.comparison import Result, margin, with_margin
from opencache.lab.simulator.outcome import stretch_ends
from opencache.lab.workloads.traffic import Traffic

HEADINGS = (
    "policy",
    "miss ratio",
    "byte miss ratio",
    "hits vs shared",
    "hit bytes vs shared",
    "write ratio",
    "saved",
    "Mbit/s",
)
PLOTTED_PROVIDERS = 10


def caption(traffic: Traffic, results: Mapping[str, Result]) -> str:
    workload, first = traffic.workload, next(iter(results.values()))
    runs = len(first.miss_ratios)
    return (
        f"Model {workload.model}, {workload.slots:,} slots of {format_size(workload.slot_size)}, "
        f"{first.outcome.requests.sum():,.0f} requests in {traffic.duration:,.0f} s. "
        + (f"Means of {runs} runs, with 95% intervals." if runs > 1 else "One run.")
    )


def rows(traffic: Traffic, results: Mapping[str, Result]) -> Iterator[tuple[str, ...]]:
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
            format_bytes(result.outcome.saved_bytes),
            format_megabits(8e-6 * result.outcome.saved_bytes / traffic.duration),
        )


def _gain(missed: float, missed_by_shared: float) -> str:
    return f"{(1 - missed) / (1 - missed_by_shared) - 1:+z.1%}" if missed_by_shared < 1 else "-"


def page(title: str, traffic: Traffic, results: Mapping[str, Result]) -> str:
    table = Table(HEADINGS, list(rows(traffic, results)))
    return to_html(title, [caption(traffic, results), table, *_charts(traffic, results)])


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
