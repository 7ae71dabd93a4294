"""An estimate in an operator's terms: as JSON, and as the parts of a page. Neither holds a URL."""

import datetime
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from opencache.config.settings import Settings
from opencache.config.text import printable
from opencache.config.units import decimal_unit, format_bytes
from opencache.lab.charts import Chart, time_axis
from opencache.lab.estimate.census import FOREIGN, INTERVAL, Census
from opencache.lab.estimate.owners import MAX_HOSTS, OTHERS
from opencache.lab.estimate.player import POLICIES, Player, Run
from opencache.lab.estimate.scaling import Saving
from opencache.lab.logs.log import UNCACHEABLE, WITHOUT_RANGE, plural
from opencache.lab.page import Part, Points, Table, format_megabits

SHOWN_PROVIDERS = 10
SHOWN_FILES = 5
_LABELS = {"sdcp": "OpenCache", "shared": "shared LRU", "uniform": "equal split"}
_FIGURES = "saved", "of bytes", "of requests", "mean Mbit/s", "95th Mbit/s"


def usual_capacities(footprint: int, configured: int | None) -> list[int]:
    """Five round ones, up to what would hold everything, and the settings' own."""
    steps = [digit * 10**power for power in range(4, 17) for digit in (1, 3)]
    enough = next((place for place, each in enumerate(steps) if each >= footprint), len(steps) - 1)
    usual = steps[max(0, enough - 4) : enough + 1]
    if not configured:
        return usual
    return sorted({configured, *(each for each in usual[1:] if abs(each / configured - 1) > 0.1)})


class Estimate:
    def __init__(
        self,
        census: Census,
        player: Player,
        settings: Settings | None,
        capacities: Sequence[int],
        on_progress: Callable[[float], None],
    ) -> None:
        self._census, self._player, self._settings = census, player, settings
        self._scaling = player.scaling
        self._names = census.owners.names
        self._traffic = player.scaling.traffic()
        self._runs: dict[int, dict[str, Run]] = {}
        for done, capacity in enumerate(capacities):
            on_progress(done / len(capacities))
            self._runs[capacity] = {policy: player.run(policy, capacity) for policy in POLICIES}
        self._errors = player.errors(list(capacities))
        self._skipped = sum(
            (log.skipped for log in census.logs), Counter({FOREIGN: census.foreign})
        )
        self._busiest = player.scaling.busiest_first()[:SHOWN_PROVIDERS]

    def summary(self) -> dict[str, Any]:
        names, traffic = self._names, self._traffic
        order = sorted(range(len(names)), key=None if self._settings else names.__getitem__)

        def of_run(run: Run) -> dict[str, Any]:
            own = [{"name": names[n], **asdict(each)} for n in order if (each := run.providers[n])]
            return {**asdict(run.whole), "providers": own}

        return {
            "lines": {"read": self._census.read, "skipped": self._skipped.total()},
            "providers": [names[place] for place in order],
            "seconds": self._scaling.seconds if self._census.is_timed else None,
            "traffic": {
                "bytes": traffic.saved_bytes,
                "mean_mbps": traffic.mean_mbps,
                "p95_mbps": traffic.p95_mbps,
            },
            "sample": 1 / self._census.one_in,
            "notes": [*self._read(), *self._assumed()],
            "capacities": [
                {
                    "bytes": capacity,
                    "byte_miss_ratio_margin": error,
                    "policies": {policy: of_run(run) for policy, run in runs.items()},
                }
                for (capacity, runs), error in zip(self._runs.items(), self._errors, strict=True)
            ],
        }

    def parts(self) -> Iterator[Part]:
        yield self._headline()
        others = [_LABELS[policy] for policy in POLICIES[1:]]
        rows = [
            (
                format_bytes(capacity),
                *_figures(runs["sdcp"].whole),
                *(_percent(1 - runs[policy].whole.byte_miss_ratio) for policy in POLICIES[1:]),
            )
            for capacity, runs in self._runs.items()
        ]
        yield Table(("capacity", *_FIGURES, *others), rows)
        yield (
            "All figures are savings. 95th is how far the billed percentile falls. "
            "The last two are the bytes saved by other ways of sharing the cache."
        )
        yield from self._charts()
        if len(self._names) > 1:
            some = f", the {SHOWN_PROVIDERS} busiest" * (len(self._names) > SHOWN_PROVIDERS)
            yield f"\nBy provider{some}:"
            yield Table(("provider", "capacity", *_FIGURES), list(self._provider_rows()))
        yield Points("Read", list(self._read()))
        yield Points("Assumed", list(self._assumed()))

    def _headline(self) -> str:
        traffic, words = self._traffic, [plural(self._census.read, "request")]
        if self._scaling.seconds:
            words.append(f"over {datetime.timedelta(seconds=round(self._scaling.seconds))}")
        if traffic.saved_bytes is not None:
            words.append(f"sent {format_bytes(traffic.saved_bytes)}")
        rates = {"on average": traffic.mean_mbps, "at the 95th percentile": traffic.p95_mbps}
        said = [f"{format_megabits(rate)} Mbit/s {how}" for how, rate in rates.items() if rate]
        return " ".join(words) + (f": {', '.join(said)}" if said else "") + ".\n"

    def _provider_rows(self) -> Iterator[tuple[str, ...]]:
        for place in self._busiest:
            name = printable(self._names[place])
            for capacity, runs in self._runs.items():
                if saving := runs["sdcp"].providers[place]:
                    yield name, format_bytes(capacity), *_figures(saving)
                    name = ""

    def _charts(self) -> Iterator[Chart]:
        capacities, every = list(self._runs), list(self._runs.values())
        unit, worth = decimal_unit(capacities[len(capacities) // 2])
        curves = {
            label: np.array([100 - 100 * runs[policy].whole.byte_miss_ratio for runs in every])
            for policy, label in _LABELS.items()
        }
        sizes = np.array(capacities) / worth
        yield Chart("Traffic saved", f"capacity, {unit}", "% of bytes", sizes, curves, log="x")

        configured = self._settings.storage.capacity if self._settings else None
        capacity = configured if configured in capacities else capacities[len(capacities) // 2]
        run = self._runs[capacity]["sdcp"]
        if len(run.times):
            x_label, times = time_axis(run.times)
            shares = {printable(self._names[n]): 100 * run.parts[:, n] for n in self._busiest}
            title = f"Slots over time, at {format_bytes(capacity)}"
            yield Chart(title, x_label * bool(self._census.is_timed), "% of slots", times, shares)

    def _read(self) -> Iterator[str]:
        census = self._census
        logs = [log for log in census.logs if log.format]
        for log in logs[:SHOWN_FILES]:
            assert log.format
            yield f"{log.file_name}: {log.format.name}, {plural(log.read, 'request')}"
        if more := logs[SHOWN_FILES:]:
            count = sum(log.read for log in more)
            yield f"{plural(len(more), 'more file')}, {plural(count, 'request')}"
        for log in [log for log in logs if log.faults()][:SHOWN_FILES]:
            yield from (f"{log.file_name}: {fault}" for fault in log.faults())
        if count := self._skipped[UNCACHEABLE]:
            size = format_bytes(sum(log.uncacheable_bytes for log in logs))
            yield f"Skipped {plural(count, 'line')} of {size}, in no figure: {UNCACHEABLE}."
        if census.foreign:
            yield f"Skipped {plural(census.foreign, 'line')}: {FOREIGN}."

    def _assumed(self) -> Iterator[str]:
        census, scaling, oddities = self._census, self._scaling, self._census.oddities
        yield (
            "The cache starts empty. An answer may be shared and never changes, unless a logged "
            "Cache-Control or a bypass says otherwise: live playlists and personal pages save less."
        )
        guesses = dict.fromkeys(guess for log in census.logs for guess in log.guesses())
        yield from (f"{guess[0].upper()}{guess[1:]}." for guess in guesses)
        if census.has_hostless and not self._settings:
            yield "Where no host is logged, files of one name are one provider. --host names it."
        if OTHERS in self._names:
            yield f"Hosts after the first {MAX_HOSTS} share one partition."
        if oddities["range"]:
            yield f"{oddities['range']:,} {WITHOUT_RANGE}."
        if oddities["not_modified"]:
            yield f"A 304 saves a request and no bytes: {plural(oddities['not_modified'], 'line')}."
        if oddities["private"]:
            yield f"Private or bypassed, so never a hit: {plural(oddities['private'], 'line')}."
        if oddities["brief"]:
            yield f"Fetched anew after a brief lifetime: {plural(oddities['brief'], 'line')}."
        if oddities["status"]:
            yield f"With no status, so taken as answered: {plural(oddities['status'], 'line')}."
        if count := scaling.count_varying():
            yield (
                f"Shorter than another answer for its URL, yet taken as the same object: "
                f"{plural(count, 'line')}. If those URLs change or are personal, this overstates."
            )
        if not scaling.has_sizes:
            yield "No size is logged, so each object is taken as 1 MiB, and no traffic is given."
        elif oddities["size"]:
            yield f"With no size, so saving no bytes: {plural(oddities['size'], 'line')}."
        if any(runs["sdcp"].whole.byte_miss_ratio > 1.001 for runs in self._runs.values()):
            yield "A saving is negative where a node fetches more than clients took: whole slices."
        yield from self._about_time()
        yield from self._about_settings()
        if census.one_in > 1:
            yield (
                f"One in {census.one_in:,} objects or slices was played. The parts of bytes saved "
                f"are good to ±{100 * max(self._errors):.1f} points, 19 times in 20. "
                "A small provider's, and the 95th percentile, are rougher."
            )
        if small := [each for each in self._runs if self._player.is_too_small(each)]:
            yield f"Up to {format_bytes(small[-1])}, the sample is too coarse, and understates."

    def _about_time(self) -> Iterator[str]:
        scaling = self._scaling
        if not self._census.is_timed:
            yield "No time is logged, so the requests are taken in order, and no rate is given."
        elif scaling.seconds < 2 * INTERVAL:
            yield "The 95th percentile needs at least ten minutes of log, and is best on a month."
        elif scaling.seconds < 20 * INTERVAL:
            yield "In so short a log, the 95th percentile is the busiest five minutes."
        gap = (np.diff(scaling.intervals).max(initial=1) - 1) * INTERVAL
        if gap >= 3600:
            yield f"The rates include a gap of {math.floor(gap / 3600):,} h with no request."

    def _about_settings(self) -> Iterator[str]:
        if not (settings := self._settings):
            yield "The node has the default settings. --config gives it yours."
            return
        if (settings.allocator.policy, settings.allocator.probe) != ("sdcp", "paired"):
            yield "The allocator is the default one, not that of the settings."
        if small := [each for each in self._runs if not self._player.floors_fit(each)]:
            yield f"Up to {format_bytes(small[-1])}, min_slots are scaled down to fit."


def _figures(saving: Saving) -> tuple[str, ...]:
    return (
        "-" if saving.saved_bytes is None else format_bytes(saving.saved_bytes),
        _percent(1 - saving.byte_miss_ratio),
        _percent(1 - saving.miss_ratio),
        format_megabits(saving.mean_mbps),
        format_megabits(saving.p95_mbps),
    )


def _percent(part: float) -> str:
    return f"{part:z.1%}"
