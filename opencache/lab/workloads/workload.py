"""The workload file, which feeds both the load generator and the simulator."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, model_validator

from opencache.bundled import BUNDLED
from opencache.config.addresses import Host
from opencache.config.allocator import AllocatorSettings
from opencache.config.document import Document
from opencache.config.section import BadValue, RelativePath, Section
from opencache.config.text import read_text
from opencache.config.units import (
    MAX_CAPACITY,
    Count,
    PositiveCount,
    PositiveDuration,
    PositiveSize,
)
from opencache.errors import UserError
from opencache.lab.stage.bodies import MAX_SIZE

MAX_ON_OFF_OBJECTS = 20_000_000
MAX_RATE = 10**9

Model = Literal["lru", "slru", "adaptive", "ideal"]
Share = Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False)]
Slots = Annotated[PositiveCount, Field(le=2**32)]
Rate = Annotated[float, Field(ge=1e-6, le=MAX_RATE, allow_inf_nan=False)]
ObjectSize = Annotated[PositiveSize, Field(le=MAX_SIZE)]


class OnOff(Section):
    """The mean lengths of an object's exponential ON and OFF spells."""

    on: Annotated[PositiveDuration, Field(ge=1)]
    off: Annotated[PositiveDuration, Field(ge=1)]


class Provider(Section):
    name: Annotated[str, Field(min_length=1, max_length=100)]
    host: Host | None = None
    """Left out: NAME.example. Given, it also selects the lines of a trace that names hosts."""
    share: Share = 1.0
    """Of the requests, relative to the other providers' shares."""
    objects: Annotated[PositiveCount, Field(le=10**10)] | None = None
    zipf: Annotated[float, Field(ge=0, le=10, allow_inf_nan=False)] = 0.8
    on_off: OnOff | None = None
    trace: RelativePath | None = None
    object_size: ObjectSize | None = None
    """Left out: what the trace says, or one slot."""

    @property
    def hostname(self) -> str:
        label = re.sub(r"[^a-z0-9_-]+", "-", self.name.lower()).strip("-")[:63]
        return self.host or f"{label or 'provider'}.example"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if not self.name.isprintable():
            raise BadValue(("name",), "should be printable characters")
        if not self.trace and not self.objects:
            raise ValueError("needs objects, for a Zipf catalogue, or a trace")
        for key in ("share", "objects", "zipf", "on_off"):
            if self.trace and key in self.model_fields_set:
                raise BadValue((key,), "does not apply to a trace, which brings its own requests")
        return self


class Change(Section):
    at: PositiveDuration
    shares: dict[str, Share]
    """New shares by provider name. The others keep theirs."""


class Workload(Section):
    model: Model = "lru"
    disk: bool = True
    """Whether the store is on a disk, to which `adaptive` does not write all that it fetches."""
    slots: Slots | None = None
    slot_size: ObjectSize = 2**20
    allocator: AllocatorSettings = AllocatorSettings()
    rate: Rate | None = None
    """Requests a second. Left out: 100."""
    duration: PositiveDuration | None = None
    seed: Count = 1
    providers: Annotated[list[Provider], Field(min_length=1, max_length=10_000)]
    changes: list[Change] = Field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [provider.name for provider in self.providers]

    @property
    def has_traces(self) -> bool:
        return any(provider.trace for provider in self.providers)

    def size_of(self, provider: Provider) -> int:
        return provider.object_size or self.slot_size

    def phases(self) -> list[tuple[float, list[float]]]:
        """From when on each provider has what share. A trace has none."""
        shares = {each.name: 0.0 if each.trace else each.share for each in self.providers}
        phases = [(0.0, list(shares.values()))]
        for change in self.changes:
            shares |= change.shares
            phases.append((change.at, list(shares.values())))
        return phases

    @model_validator(mode="after")
    def _providers_make_sense(self) -> Self:
        names: set[str] = set()
        for index, provider in enumerate(self.providers):
            if provider.name in names:
                raise BadValue(("providers", index, "name"), f"{provider.name} is used twice")
            names.add(provider.name)
            if provider.trace and self.model == "ideal":
                raise BadValue(
                    ("providers", index, "trace"), "a trace needs model: lru, slru or adaptive"
                )
        if sum(each.objects or 0 for each in self.providers if each.on_off) > MAX_ON_OFF_OBJECTS:
            raise BadValue(("providers",), f"on_off follows at most {MAX_ON_OFF_OBJECTS:,} objects")
        if not self.has_traces and not any(any(shares) for _, shares in self.phases()):
            raise BadValue(("providers",), "every share is 0, so there are no requests")
        return self

    @model_validator(mode="after")
    def _run_makes_sense(self) -> Self:
        if (self.slots or 0) * self.slot_size > MAX_CAPACITY:
            raise BadValue(("slots",), "slots times slot_size is more than 4 PiB")
        with_shares = {provider.name for provider in self.providers if not provider.trace}
        for index, change in enumerate(self.changes):
            if index and change.at <= self.changes[index - 1].at:
                raise BadValue(("changes", index, "at"), "should be later than the change before")
            for name in change.shares:
                if name not in with_shares:
                    location = ("changes", index, "shares", name)
                    raise BadValue(location, "is not a provider with a Zipf catalogue")
        return self


def find_workload(path: Path) -> Path:
    """A bare name that is no file here is that of a bundled workload."""
    if path.exists() or path.suffix or len(path.parts) > 1:
        return path
    bundled = {each.stem: each for each in sorted((BUNDLED / "workloads").glob("*.yaml"))}
    if path.name not in bundled:
        raise UserError(f"{path}: is no file, nor a bundled workload: {', '.join(bundled)}")
    return bundled[path.name]


def is_workload(path: Path) -> bool:
    """It may have any name, and may be written as JSON."""
    if path.suffix in (".yaml", ".yml"):
        return True
    with suppress(UserError):
        return path.is_file() and bool(
            re.search(r'(?m)^providers\s*:|"providers"\s*:', read_text(path))
        )
    return False


def load_workload(
    path: Path, traces: Path | None = None, *, needs_slots: bool = False, **overrides: object
) -> Workload:
    """Trace paths are relative to `traces`, or else to the file. An override of None is none."""
    document = Document(path := find_workload(path))
    workload = document.parse(Workload)
    if given := {key: value for key, value in overrides.items() if value is not None}:
        try:
            workload = Workload.model_validate(workload.model_dump(exclude_unset=True) | given)
        except ValidationError as error:
            fault = error.errors()[0]
            flags = " ".join(f"--{key} {value}" for key, value in given.items())
            cause = fault.get("ctx", {}).get("error") or fault["msg"].removeprefix("Input ")
            raise UserError(f"{path}: with {flags}: {cause}") from None
    if workload.duration is None and not workload.has_traces:
        raise UserError(
            document.describe(("duration",), "is required unless a provider has a trace")
        )
    if needs_slots and workload.slots is None:
        raise UserError(document.describe(("slots",), "is required to simulate a cache"))
    providers = list(workload.providers)
    for index, provider in enumerate(providers):
        if not (trace := provider.trace):
            continue
        if traces and trace.is_relative_to(path.parent):
            trace = traces / trace.relative_to(path.parent)
        if not trace.is_file():
            cause = f"there is no file {trace}; --traces names the folder that holds it"
            raise UserError(document.describe(("providers", index, "trace"), cause))
        providers[index] = provider.model_copy(update={"trace": trace})
    return workload.model_copy(update={"providers": providers})
