"""The ways of sharing a cache that a simulation compares."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from opencache.allocation.alternating import Alternating
from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Allocator, Integers, Reals
from opencache.config.allocator import AllocatorSettings
from opencache.lab.workloads.workload import Workload
from opencache.resizer import make_allocator


@dataclass(frozen=True)
class Policy:
    kind: Literal["optimal", "uniform", "proportional", "shared", "paired", "alternating", "belady"]
    # Keys of the workload's `allocator` block to replace.
    overrides: tuple[tuple[str, object], ...] = ()
    # The control experiment: `alternating` runs, but its half slot is never applied.
    blind: bool = False

    @property
    def adapts(self) -> bool:
        return self.kind in ("paired", "alternating")

    def allocator(self, workload: Workload, seed: int) -> Allocator:
        chosen = workload.allocator.model_dump() | dict(self.overrides)
        # Not `seed` itself: the probes must be independent of the requests.
        entropy = [seed, workload.allocator.seed or 0, 1]
        probe_seed = int(np.random.default_rng(entropy).integers(2**60))
        chosen |= {"policy": "sdcp", "probe": self.kind, "seed": probe_seed}
        settings, lends = AllocatorSettings.model_validate(chosen), workload.model != "ideal"
        return make_allocator(settings, open_bounds(workload), lends=lends)


POLICIES = {
    "optimal": Policy("optimal"),
    "uniform": Policy("uniform"),
    "proportional": Policy("proportional"),
    "shared": Policy("shared"),
    "sdcp": Policy("paired"),
    "sdcp-alternating": Policy("alternating"),
}
# These run only when they are named.
EXTRA_POLICIES = {"belady": Policy("belady")}


def open_bounds(workload: Workload) -> Bounds:
    """No floors and no ceilings."""
    assert workload.slots
    count = len(workload.providers)
    return Bounds(workload.slots, np.zeros(count, np.int64), np.full(count, workload.slots))


def split_like(weights: Reals, bounds: Bounds) -> Integers:
    """All the slots, in proportion to `weights`, or equally if those are zero."""
    return bounds.round(bounds.project(weights * bounds.capacity / (weights.sum() or 1)))


def step_size(allocator: Allocator | None) -> float:
    return allocator.schedule.size if isinstance(allocator, Alternating) else 0.0
