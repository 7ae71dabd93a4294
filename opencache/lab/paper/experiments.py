"""Experiments A to E. Each gives a table of miss ratios and the charts of one figure."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from opencache.allocation.counts import Reals
from opencache.lab.charts import Chart, time_axis
from opencache.lab.paper.plan import Experiment, LoadSweep, PeriodSweep, Plan, ResetSweep
from opencache.lab.simulator.comparison import Result, compare, margin, with_margin
from opencache.lab.simulator.outcome import STRETCHES, Outcome, stretch_ends
from opencache.lab.simulator.policies import Policy
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Workload

OnProgress = Callable[[float], None]
Results = dict[str, Result]

BASELINES = {"optimal": Policy("optimal"), "uniform": Policy("uniform")}
PAIRED = {"paired": Policy("paired")}
SCHEDULES = {
    steps: Policy("alternating", (("steps", steps), ("step_scale", "authors")))
    for steps in ("reciprocal", "moderate", "conditional")
}
CONDITIONAL = SCHEDULES["conditional"]
CONTROLS = {
    "conditional, blind": Policy("alternating", CONDITIONAL.overrides, blind=True),
    "conditional, printed scale": Policy(
        "alternating", (("steps", "conditional"), ("step_scale", "printed"))
    ),
}
SWEPT = BASELINES | PAIRED | {"conditional": CONDITIONAL}


@dataclass(frozen=True)
class Finding:
    title: str
    # The first row holds the headings.
    table: list[list[str]]
    charts: list[Chart]


def allocations(plan: Experiment, workload: Workload, on_progress: OnProgress) -> Finding:
    traffic = Traffic(workload)
    first_run: dict[str, Outcome] = {}

    def keep_first(outcomes: dict[str, Outcome]) -> None:
        first_run.update(outcomes | first_run)

    results = compare(traffic, SWEPT | CONTROLS, plan.runs, on_progress, keep_first)
    unit, times = time_axis(stretch_ends(traffic.duration))
    charts = []
    for name in ("conditional", "paired"):
        slots = dict(zip(workload.names, first_run[name].slots.T, strict=True))
        charts.append(Chart(f"{name}: the first run", unit, "slots", times, slots))
    means = {name: results[name].outcome.slots.mean(axis=0) for name in SWEPT}
    charts.append(Chart("Mean over time and runs", "", "slots", workload.names, means))
    return Finding("Allocation over time", _against_optimal(results), charts)


def schedules(plan: Experiment, workload: Workload, on_progress: OnProgress) -> Finding:
    traffic = Traffic(workload)
    errors = {name: np.zeros(STRETCHES) for name in [*SCHEDULES, "conditional, blind", *PAIRED]}

    def add_errors(outcomes: dict[str, Outcome]) -> None:
        for name in errors:
            furthest = np.abs(outcomes[name].slots - outcomes["optimal"].slots).max(axis=1)
            errors[name] += furthest / (workload.slots or 1) / plan.runs

    policies = BASELINES | PAIRED | SCHEDULES | CONTROLS
    results = compare(traffic, policies, plan.runs, on_progress, add_errors)
    unit, times = time_axis(stretch_ends(traffic.duration))
    steps = {name: results[name].outcome.step_sizes for name in SCHEDULES}
    charts = [
        Chart("Error", unit, "max |θ - optimal θ| / K", times, errors),
        Chart("Step size", unit, "slots per miss", times, steps, log="y"),
    ]
    return Finding("The three step schedules", _against_optimal(results), charts)


def periods(plan: PeriodSweep, workload: Workload, on_progress: OnProgress) -> Finding:
    swept = [
        {"allocator": workload.allocator.model_copy(update={"period": period})}
        for period in plan.periods
    ]
    points = list(_sweep(workload, swept, SWEPT | SCHEDULES, plan.runs, on_progress))
    table = _by_point("period", [_spell(period) for period in plan.periods], points)
    chart = _over("Miss ratio by period", "period, seconds", plan.periods, points)
    return Finding("The length of a period", table, [chart])


def loads(plan: LoadSweep, workload: Workload, on_progress: OnProgress) -> Finding:
    swept = [{"slots": slots, "rate": rate} for slots in plan.slots for rate in plan.rates]
    points = list(_sweep(workload, swept, SWEPT, plan.runs, on_progress))
    labels = [f"{each['slots']:,}; {each['rate']:,g}" for each in swept]
    charts = [
        _over(f"{slots:,} slots", "requests a second", plan.rates, points[at:][: len(plan.rates)])
        for slots, at in zip(plan.slots, range(0, len(points), len(plan.rates)), strict=True)
    ]
    return Finding("Request rate and cache size", _by_point("slots; rate", labels, points), charts)


def resets(plan: ResetSweep, workload: Workload, on_progress: OnProgress) -> Finding:
    traffic = Traffic(workload)
    policies = BASELINES | PAIRED
    for every in [*plan.reset_every, None]:
        overrides = (*CONDITIONAL.overrides, ("reset_every", every))
        name = f"reset every {_spell(every)}" if every else "never reset"
        policies[name] = Policy("alternating", overrides)
    results = compare(traffic, policies, plan.runs, on_progress)
    unit, times = time_axis(stretch_ends(traffic.duration))
    ratios = {name: result.outcome.miss_ratios(axis=1) for name, result in results.items()}
    chart = Chart("Miss ratio over time", unit, "miss ratio", times, ratios)
    return Finding("A changing catalogue", _against_optimal(results), [chart])


EXPERIMENTS: dict[str, Callable[[Any, Workload, OnProgress], Finding]] = dict(
    zip(Plan.model_fields, (allocations, schedules, periods, loads, resets), strict=True)
)


def _sweep(
    workload: Workload,
    changes: list[dict[str, Any]],
    policies: dict[str, Policy],
    runs: int,
    on_progress: OnProgress,
) -> Iterator[Results]:
    for number, change in enumerate(changes):

        def report(done: float, before: int = number) -> None:
            on_progress((before + done) / len(changes))

        yield compare(Traffic(workload.model_copy(update=change)), policies, runs, report)


def _against_optimal(results: Results) -> list[list[str]]:
    least = results["optimal"].miss_ratio
    return [["policy", "miss ratio", "above optimal"]] + [
        [
            name,
            with_margin(each.miss_ratios),
            f"{each.miss_ratio / least - 1:.1%}" if least else "-",
        ]
        for name, each in results.items()
    ]


def _by_point(heading: str, labels: list[str], points: list[Results]) -> list[list[str]]:
    return [[heading, *points[0]]] + [
        [label, *(with_margin(result.miss_ratios) for result in point.values())]
        for label, point in zip(labels, points, strict=True)
    ]


def _over(title: str, x_label: str, x: list[float], points: list[Results]) -> Chart:
    def series(figure: Callable[[Result], float]) -> dict[str, Reals]:
        return {name: np.array([figure(point[name]) for point in points]) for name in points[0]}

    means = series(lambda result: result.miss_ratio)
    margins = series(lambda result: margin(result.miss_ratios) or 0)
    return Chart(title, x_label, "miss ratio", np.array(x), means, margins, log="x")


def _spell(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600)):
        if seconds % length == 0:
            return f"{seconds / length:g}{unit}"
    return f"{seconds:g}s"
