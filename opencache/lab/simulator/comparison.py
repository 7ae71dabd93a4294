"""Several policies on the same requests, over several runs."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from opencache.errors import UserError
from opencache.lab.simulator.belady import run_belady
from opencache.lab.simulator.ideal import run_ideal
from opencache.lab.simulator.outcome import Outcome
from opencache.lab.simulator.policies import POLICIES, Policy
from opencache.lab.simulator.replay import replay
from opencache.lab.workloads.traffic import Traffic

MAX_RUNS = 1000
MAX_PERIODS = 10**7
MAX_SPELLS = 10**4
MAX_DRAWN = 10**15
MAX_REPLAYED = 10**10
# `optimal` and `belady` hold every request in memory, at about 100 bytes each.
MAX_IN_HINDSIGHT = 10**8
# Student's t at 97.5%, for 1 to 5 degrees of freedom.
_FEW_RUNS_T = (12.706, 4.303, 3.182, 2.776, 2.571)


@dataclass
class Result:
    # The mean over the runs.
    outcome: Outcome
    # Neither `ideal` nor `belady` stores request by request.
    counts_writes: bool
    # One for each run.
    miss_ratios: list[float] = field(default_factory=list)
    byte_miss_ratios: list[float] = field(default_factory=list)

    @property
    def miss_ratio(self) -> float:
        return statistics.fmean(self.miss_ratios)

    @property
    def byte_miss_ratio(self) -> float:
        return statistics.fmean(self.byte_miss_ratios)


def margin(samples: Sequence[float]) -> float | None:
    """Half the width of the 95% confidence interval of the mean. One sample has none."""
    if not (freedom := len(samples) - 1):
        return None
    series = 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3
    t = _FEW_RUNS_T[freedom - 1] if freedom <= len(_FEW_RUNS_T) else series
    return t * statistics.stdev(samples) / math.sqrt(len(samples))


def with_margin(samples: Sequence[float]) -> str:
    mean, half = statistics.fmean(samples), margin(samples)
    return f"{mean:.4f}" if half is None else f"{mean:.4f} ± {half:.4f}"


def compare(
    traffic: Traffic,
    policies: Mapping[str, Policy] = POLICIES,
    runs: int = 1,
    on_progress: Callable[[float], None] = lambda done: None,
    on_run: Callable[[dict[str, Outcome]], None] = lambda outcomes: None,
) -> dict[str, Result]:
    """Run r takes the workload's seed plus r."""
    workload = traffic.workload
    chosen = list(policies.values())
    _check_size(traffic, chosen)
    results = {
        name: Result(
            Outcome.empty(len(workload.providers)),
            counts_writes=workload.model != "ideal" and policy.kind != "belady",
        )
        for name, policy in policies.items()
    }

    def part(number: int, parts: int) -> Callable[[float], None]:
        return lambda done: on_progress((number + done) / parts)

    for run in range(runs):
        seed = workload.seed + run
        if workload.model == "ideal":
            outcomes = run_ideal(traffic, chosen, seed, part(run, runs))
        else:
            outcomes = [
                _run_one(traffic, policy, seed, part(number, runs * len(chosen)))
                for number, policy in enumerate(chosen, start=run * len(chosen))
            ]
        for result, outcome in zip(results.values(), outcomes, strict=True):
            if not outcome.requests.any():
                raise UserError("the run holds no request: raise the workload's rate or duration")
            result.outcome.add(outcome, 1 / runs)
            result.miss_ratios.append(outcome.miss_ratio)
            result.byte_miss_ratios.append(outcome.byte_miss_ratio)
        on_run(dict(zip(policies, outcomes, strict=True)))
    return results


def _run_one(
    traffic: Traffic, policy: Policy, seed: int, on_progress: Callable[[float], None]
) -> Outcome:
    if policy.kind == "belady":
        return run_belady(traffic, seed, on_progress)
    return replay(traffic, policy, seed, on_progress)


def summary(traffic: Traffic, results: Mapping[str, Result]) -> dict[str, Any]:
    workload = traffic.workload
    first = next(iter(results.values()))
    return {
        "model": workload.model,
        "slots": workload.slots,
        "seconds": traffic.duration,
        "runs": len(first.miss_ratios),
        "requests": round(first.outcome.requests.sum()),
        "policies": {name: _summary(result, workload.names) for name, result in results.items()},
    }


def _summary(result: Result, names: list[str]) -> dict[str, Any]:
    outcome = result.outcome
    columns = names, outcome.slots.mean(axis=0).tolist(), outcome.miss_ratios(axis=0).tolist()
    partitioned = outcome.slots.any()
    return {
        "miss_ratio": result.miss_ratio,
        "miss_ratio_margin": margin(result.miss_ratios),
        "byte_miss_ratio": result.byte_miss_ratio,
        "byte_miss_ratio_margin": margin(result.byte_miss_ratios),
        "saved_bytes": round(outcome.saved_bytes),
        "written_bytes": round(outcome.written_bytes) if result.counts_writes else None,
        "write_ratio": outcome.write_ratio if result.counts_writes else None,
        "providers": [
            {
                "name": name,
                "mean_slots": slots if partitioned else None,
                "miss_ratio": None if math.isnan(ratio) else ratio,
            }
            for name, slots, ratio in zip(*columns, strict=True)
        ],
    }


def _check_size(traffic: Traffic, policies: list[Policy]) -> None:
    workload = traffic.workload
    requests = traffic.expected_requests
    if traffic.duration / workload.allocator.period > MAX_PERIODS:
        raise UserError(
            f"the run is more than {MAX_PERIODS:,} periods long: "
            "shorten the duration or lengthen allocator.period"
        )
    spells = [min(each.on_off.on, each.on_off.off) for each in workload.providers if each.on_off]
    if traffic.duration / min(spells, default=math.inf) > MAX_SPELLS:
        raise UserError(
            f"the run is more than {MAX_SPELLS:,} on_off spells long: "
            "shorten the duration or lengthen the spells"
        )
    if requests > (most := MAX_DRAWN if workload.model == "ideal" else MAX_REPLAYED):
        raise UserError(
            f"model: {workload.model} takes at most {most:,} requests, not {requests:.2g}: "
            "lower the rate or the duration"
        )
    kinds = {each.kind for each in policies}
    if workload.model == "ideal" and "belady" in kinds:
        raise UserError("belady needs the requests themselves: use another model than ideal")
    in_hindsight = sorted(kinds & {"optimal", "belady"})
    if workload.model != "ideal" and in_hindsight and requests > MAX_IN_HINDSIGHT:
        raise UserError(
            f"{in_hindsight[0]} takes at most {MAX_IN_HINDSIGHT:,} requests, not {requests:.2g}: "
            "lower the rate or the duration, or name the other policies with --policy"
        )
