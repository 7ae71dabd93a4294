"""LRU that learns how much longer to keep what has been asked for again.

docs/allocation.md has the rules. An entry's standing is 0 if it was asked for once, and otherwise
its count of uses, in which a burst is one.
"""

import struct
from collections.abc import Hashable

from opencache.store.history import History
from opencache.store.orders import Lru, Order, digest_of

MAX_COUNT = 8
# Which of the four lists holds each standing.
LEVELS = (0, 0, 1, 1, 2, 2, 2, 2, 3)
# A count rises once in so many requests for each entry held.
BURST = 0.1
HISTORY_PER_ENTRY = 4
LEAST_ENTRIES = 16
# Each list keeps its entries k times as long as the one below. These are of log₂ k.
FIRST_FAVOUR, MAX_FAVOUR, STEP = 1.0, 5.0, 8.0
MAX_WEIGHT = 20
# A newcomer is not worth writing unless it returns this many times as readily as old ones do,
# and in this many cases more.
RECENCY_FACTOR, LEAST_RETURNS = 3, 0.02

# In a list, a value is four numbers: when last used, when its count rose, its standing, its size.
_USED, _ROSE, _STANDING, _VALUE_BITS = 100, 52, 48, 150
_48_BITS, _4_BITS = 2**48 - 1, 15
_BELOW_USED = 2**_USED - 1
# Marks a standing in the history whose return says nothing about eviction.
_NOT_EVICTED = 16
_LEARNED = struct.Struct("<6d")


class Adaptive(Order):
    def __init__(self) -> None:
        self._lists = [Lru(_VALUE_BITS) for _ in range(4)]
        self._highest_first, self._highest = self._lists[::-1], self._lists[-1]
        self._history = History()
        # It counts the partition's requests.
        self._clock = 0
        self._entries = self._bytes = 0
        self._favour = FIRST_FAVOUR
        # Bytes that have lately left from the lowest list, and from the others.
        self._left_lowest = self._left_higher = 1.0
        # Bytes that were lately asked for a first time, and a second time soon or long after.
        # The last is scaled to as many newcomers as could have come back soon.
        self._newcomers = self._back_soon = self._back_late = 0.0

    def __len__(self) -> int:
        return self._entries

    def holds(self, key: Hashable) -> bool:
        first, second, third, fourth = self._highest_first
        return first.holds(key) or second.holds(key) or third.holds(key) or fourth.holds(key)

    def add(self, key: Hashable, size: int, standing: int = 0) -> None:
        self._clock = now = self._clock + 1
        self._entries += 1
        self._bytes += size
        value = now << _USED | now << _ROSE | standing << _STANDING | size
        self._lists[LEVELS[standing]].add(key, value)

    def touch(self, key: Hashable) -> None:
        self._clock = now = self._clock + 1
        # Most hits are on the highest list, where only the time changes.
        if key in (table := self._highest.table):
            table[key] = now << _USED | table[key] & _BELOW_USED
            table.move_to_end(key)
            return
        value = self._list_of(key).remove(key)
        standing, size = value >> _STANDING & _4_BITS, value & _48_BITS
        if not standing:
            self._back_soon += size
            standing = 1
        if now - (rose := value >> _ROSE & _48_BITS) >= BURST * self._entries:
            standing, rose = standing + 1, now
        value = now << _USED | rose << _ROSE | standing << _STANDING | size
        self._lists[LEVELS[standing]].add(key, value)

    def outlast(self, key: Hashable, other: Hashable) -> None:
        self._lift(key, self.standing_of(other))

    def standing_of(self, key: Hashable) -> int:
        return self._list_of(key).table[key] >> _STANDING & _4_BITS

    def remove(self, key: Hashable) -> int:
        size = self._list_of(key).remove(key) & _48_BITS
        self._entries -= 1
        self._bytes -= size
        return size

    def pop_victim(self) -> tuple[Hashable, int]:
        """Of the four oldest entries, the one with the greatest age / kⁱ."""
        now, k, allowance = self._clock + 1, 2**self._favour, 1.0
        greatest, victims = 0.0, self._lists[0]
        for entries in self._lists:
            if (
                entries
                and (age := (now - (entries.oldest_value() >> _USED)) / allowance) > greatest
            ):
                greatest, victims = age, entries
            allowance *= k
        key, value = victims.pop_victim()
        size = value & _48_BITS
        self._entries -= 1
        self._bytes -= size
        self.turn_away(key, size, value >> _STANDING & _4_BITS)
        return key, size

    def greet(self, key: Hashable, size: int, *, is_ghost: bool) -> int:
        if not (recalled := self._history.take(digest_of(key))):
            kept = 1 - 1 / (self._entries + self._history.spans[0] + LEAST_ENTRIES)
            self._newcomers = self._newcomers * kept + size
            self._back_soon *= kept
            self._back_late *= kept
            return 0
        mark, is_recent = recalled
        if is_recent and mark < _NOT_EVICTED:
            self._learn(size, was_lowest=not LEVELS[mark])
        if mark == 0 and is_recent:
            self._back_soon += size
        elif mark == 0:
            recent, older = self._history.spans
            self._back_late += size * (len(self._lists[0]) + recent) / max(older, recent)
        return min(MAX_COUNT, max(mark & _4_BITS, 1) + 1)

    def turn_away(self, key: Hashable, size: int, standing: int) -> None:
        self._remember(key, standing)
        kept = max(0.0, 1 - 2 * size / (self._bytes + size))
        self._left_lowest = self._left_lowest * kept + (1 if LEVELS[standing] else size)
        self._left_higher = self._left_higher * kept + (size if LEVELS[standing] else 1)

    def vouch_for(self, key: Hashable, standing: int) -> None:
        if self.holds(key):
            self._lift(key, standing + 1)
            return
        earlier, _ = self._history.take(digest_of(key)) or (0, False)
        self._remember(key, max(standing, earlier & _4_BITS) | _NOT_EVICTED)

    def doubts(self, key: Hashable) -> bool:
        """Are newcomers asked for again no more readily now than they would be much later?"""
        too_few = RECENCY_FACTOR * self._back_late + LEAST_RETURNS * self._newcomers
        return self._back_soon < too_few and digest_of(key) not in self._history

    def restore(self, key: Hashable, size: int) -> None:
        mark, _ = self._history.take(digest_of(key)) or (0, False)
        self.add(key, size, mark & _4_BITS)

    def pack(self) -> bytes:
        for entries in self._lists:
            for key, value in entries.table.items():
                if standing := value >> _STANDING & _4_BITS:
                    self._remember(key, standing | _NOT_EVICTED)
        left = self._left_lowest, self._left_higher
        returns = self._newcomers, self._back_soon, self._back_late
        return _LEARNED.pack(self._favour, *left, *returns) + self._history.pack()

    def unpack(self, packed: bytes) -> None:
        learned = _LEARNED.unpack_from(packed)
        self._favour, self._left_lowest, self._left_higher = learned[:3]
        self._newcomers, self._back_soon, self._back_late = learned[3:]
        self._history.unpack(packed[_LEARNED.size :])

    def _list_of(self, key: Hashable) -> Lru:
        """If none holds the key, one that will raise KeyError."""
        for entries in self._highest_first:
            if entries.holds(key):
                break
        return entries

    def _lift(self, key: Hashable, standing: int) -> None:
        """Make the entry recent, with at least this standing."""
        value = self._list_of(key).remove(key)
        own = value >> _STANDING & _4_BITS
        value += max(0, standing - own) << _STANDING
        self._lists[LEVELS[max(standing, own)]].add(key, self._clock << _USED | value & _BELOW_USED)

    def _remember(self, key: Hashable, mark: int) -> None:
        records = HISTORY_PER_ENTRY * max(self._entries, LEAST_ENTRIES)
        self._history.add(digest_of(key), mark, records)

    def _learn(self, size: int, *, was_lowest: bool) -> None:
        """An entry of this kind left too soon. The rarer the kind, the more that says."""
        ratio = self._left_higher / self._left_lowest
        weight = min(max(ratio if was_lowest else 1 / ratio, 1), MAX_WEIGHT)
        step = STEP * weight * size / max(self._bytes, MAX_WEIGHT * size)
        self._favour = min(max(self._favour + (-step if was_lowest else step), 0), MAX_FAVOUR)
