"""One provider's trigger status resources (RFC 8007 §5.1.2). They live in memory alone."""

import asyncio
import json
import secrets
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from opencache.cdni.commands import ApiError
from opencache.clock import Clock

MAX_OPEN = 32
MAX_KEPT_BYTES = 64 * 1024 * 1024
# What a status costs beyond its text, with its line in a collection.
STATUS_OVERHEAD = 2048
STALE_SECONDS = 86_400
PREPOSITIONS_AT_ONCE = 4
COLLECTIONS = {
    "pending": ("pending",),
    "active": ("active", "cancelling"),
    "complete": ("complete", "processed"),
    "failed": ("failed", "cancelled"),
}


class Trigger:
    def __init__(self, written: dict[str, Any], clock: Clock) -> None:
        self.id = secrets.token_hex(16)
        self.status = "pending"
        self.task: asyncio.Task[None] | None = None
        self.created = self.modified = int(clock.time())
        self._clock = clock
        # As text: parsed JSON can take thirty times the memory.
        self._written = json.dumps(written, separators=(",", ":"), allow_nan=False)
        self._errors: dict[tuple[str, str], dict[str, list[object]]] = {}

    @property
    def is_open(self) -> bool:
        return self.status in ("pending", "active", "cancelling")

    @property
    def weight(self) -> int:
        return STATUS_OVERHEAD + len(self._written) * (4 if self._errors else 1)

    def become(self, status: str) -> None:
        self.status, self.modified = status, int(self._clock.time())

    def note_error(self, code: str, description: str, key: str, *affected: object) -> None:
        self._errors.setdefault((code, description), {}).setdefault(key, []).extend(affected)
        self.modified = int(self._clock.time())

    def finish(self, success: str) -> None:
        self.become("failed" if self._errors else success)

    async def cancel(self) -> None:
        if self.is_open and self.task:
            self.become("cancelling")
            self.task.cancel()
            await asyncio.wait([self.task])
            self.become("cancelled")

    def render(self) -> str:
        state: dict[str, object] = {
            "ctime": self.created,
            "mtime": self.modified,
            "status": self.status,
        }
        if self._errors:
            state["errors"] = [
                {"error": code, "description": description, **affected}
                for (code, description), affected in self._errors.items()
            ]
        return f'{{"trigger": {self._written}, {json.dumps(state)[1:]}'


class Triggers:
    def __init__(self, clock: Clock) -> None:
        self.preposition_turns = asyncio.Semaphore(PREPOSITIONS_AT_ONCE)
        self._clock = clock
        self._open: dict[str, Trigger] = {}
        # In the order in which they ended.
        self._finished: OrderedDict[str, Trigger] = OrderedDict()
        self._finished_weight = 0
        # When a status was last forgotten early, and how old it was.
        self._crowded_at, self._crowded_age = -STALE_SECONDS, 0

    def __iter__(self) -> Iterator[Trigger]:
        self._forget_old()
        return iter([*self._finished.values(), *self._open.values()])

    @property
    def kept_seconds(self) -> int:
        """How long a finished trigger's status can be counted on."""
        is_crowded = self._clock.time() - self._crowded_at < STALE_SECONDS
        return max(1, self._crowded_age) if is_crowded else STALE_SECONDS

    def add(self, written: dict[str, Any]) -> Trigger:
        # Half of the places are kept for purges, which prepositioning must never lock out.
        limit = MAX_OPEN // 2 if written["type"] == "preposition" else MAX_OPEN
        self._forget_old()
        if len(self._open) >= limit:
            raise ApiError(429, f"{limit} triggers are open already", {"Retry-After": "5"})
        try:
            trigger = Trigger(written, self._clock)
        except (RecursionError, ValueError):
            raise ApiError(
                400, "the trigger is nested too deeply or holds too large a number"
            ) from None
        self._open[trigger.id] = trigger
        return trigger

    def find(self, trigger_id: str) -> Trigger:
        trigger = self._open.get(trigger_id) or self._finished.get(trigger_id)
        if not trigger or self._is_stale(trigger):
            raise ApiError(404, "there is no such trigger")
        return trigger

    def remove(self, trigger: Trigger) -> None:
        self._open.pop(trigger.id, None)
        if self._finished.pop(trigger.id, None):
            self._finished_weight -= trigger.weight

    def _is_stale(self, trigger: Trigger) -> bool:
        return not trigger.is_open and self._clock.time() - trigger.modified > STALE_SECONDS

    def _forget_old(self) -> None:
        ended = [trigger for trigger in self._open.values() if not trigger.is_open]
        for trigger in sorted(ended, key=lambda each: each.modified):
            self._finished[trigger.id] = self._open.pop(trigger.id)
            self._finished_weight += trigger.weight
        while oldest := next(iter(self._finished.values()), None):
            if not self._is_stale(oldest):
                if self._finished_weight <= MAX_KEPT_BYTES:
                    return
                self._crowded_at = int(self._clock.time())
                self._crowded_age = self._crowded_at - oldest.modified
            self.remove(oldest)
