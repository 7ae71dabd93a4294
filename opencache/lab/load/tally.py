"""What the load generator saw, in memory that does not grow with the run."""

import functools
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import http_sf

# Latencies are counted in buckets 1% wide.
_BUCKETS_PER_E = 100
_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}


@functools.lru_cache(maxsize=4096)
def is_hit(cache_status: bytes) -> bool:
    """Whether the nearest cache, the last in `Cache-Status`, spared the origin (RFC 9211)."""
    try:
        members: Any = http_sf.parse(cache_status, tltype="list")
    except ValueError:
        return False
    parameters = members[-1][1] if members else {}
    return parameters.get("hit") is True or parameters.get("collapsed") is True


@dataclass(slots=True)
class Tally:
    hits: int = 0
    misses: int = 0
    hit_bytes: int = 0
    miss_bytes: int = 0
    wrong_bodies: int = 0
    # By cause.
    errors: Counter[str] = field(default_factory=Counter)
    latencies: Counter[int] = field(default_factory=Counter)

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        total = cls()
        for tally in tallies:
            total.hits += tally.hits
            total.misses += tally.misses
            total.hit_bytes += tally.hit_bytes
            total.miss_bytes += tally.miss_bytes
            total.wrong_bodies += tally.wrong_bodies
            total.errors += tally.errors
            total.latencies += tally.latencies
        return total

    @property
    def requests(self) -> int:
        return self.hits + self.misses + self.wrong_bodies + self.errors.total()

    @property
    def hit_ratio(self) -> float | None:
        return self.hits / answered if (answered := self.hits + self.misses) else None

    def add_latency(self, seconds: float) -> None:
        self.latencies[round(math.log(max(seconds, 1e-6)) * _BUCKETS_PER_E)] += 1

    def percentile(self, fraction: float) -> float | None:
        remaining = fraction * self.latencies.total()
        for bucket, count in sorted(self.latencies.items()):
            remaining -= count
            if remaining <= 0:
                return math.exp(bucket / _BUCKETS_PER_E)
        return None

    def summary(self, seconds: float) -> dict[str, Any]:
        received = self.hit_bytes + self.miss_bytes
        latencies = {name: self.percentile(fraction) for name, fraction in _PERCENTILES.items()}
        return {
            "requests": self.requests,
            "hits": self.hits,
            "misses": self.misses,
            "errors": self.errors.total(),
            "wrong_bodies": self.wrong_bodies,
            "hit_ratio": self.hit_ratio,
            "byte_hit_ratio": self.hit_bytes / received if received else None,
            "requests_per_second": self.requests / seconds if seconds else 0.0,
            "bytes_per_second": received / seconds if seconds else 0.0,
            "latency_ms": {
                name: value and round(value * 1e3, 3) for name, value in latencies.items()
            },
        }
