"""The file that says which experiments to run, on what, and what each sweeps."""

from typing import Annotated

from pydantic import Field

from opencache.config.section import RelativePath, Section
from opencache.config.units import Duration, PositiveCount, PositiveDuration
from opencache.lab.simulator.comparison import MAX_RUNS
from opencache.lab.workloads.workload import Rate, Slots

_SWEEP = Field(min_length=1, max_length=20)


class Experiment(Section):
    workload: RelativePath
    runs: Annotated[PositiveCount, Field(le=MAX_RUNS)] = 1


class PeriodSweep(Experiment):
    periods: Annotated[list[Annotated[Duration, Field(ge=0.01)]], _SWEEP]


class LoadSweep(Experiment):
    rates: Annotated[list[Rate], _SWEEP]
    slots: Annotated[list[Slots], _SWEEP]


class ResetSweep(Experiment):
    reset_every: Annotated[list[PositiveDuration], _SWEEP]
    """Compared with never."""


class Plan(Section):
    """An experiment that is left out is not run."""

    a: Experiment | None = None
    b: Experiment | None = None
    c: PeriodSweep | None = None
    d: LoadSweep | None = None
    e: ResetSweep | None = None
