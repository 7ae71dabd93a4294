"""The `allocator` block, shared by settings and workload files."""

from typing import Annotated, Literal

from pydantic import Field

from opencache.config.section import Section
from opencache.config.units import Count, Duration, PositiveDuration


class AllocatorSettings(Section):
    policy: Literal["sdcp", "uniform", "static"] = "sdcp"
    """`sdcp` moves slots, `uniform` splits them equally, `static` uses each provider's `slots`."""
    period: Annotated[Duration, Field(ge=0.01)] = 10.0
    """How often slots move."""
    probe: Literal["paired", "alternating"] = "paired"
    """`paired` measures with ghost lists; `alternating` is the paper's algorithm."""
    objective: Literal["bytes", "requests"] = "bytes"
    """What to save."""
    steps: Literal["conditional", "moderate", "reciprocal"] = "conditional"
    """The step-size schedule of `alternating`."""
    step_scale: Literal["authors", "printed"] = "authors"
    """The first `conditional` step: as in the authors' simulator, or as the paper prints it."""
    reset_every: PositiveDuration | None = None
    """Restarts the schedule of `alternating`."""
    seed: Count | None = None
    """Makes the probes of `alternating` repeatable."""

    @property
    def needs_hard_shares(self) -> bool:
        """The paper's probe sees nothing if a partition can borrow its slot back."""
        return self.policy == "sdcp" and self.probe == "alternating"
