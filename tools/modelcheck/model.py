"""What each URL holds, and who may have which version of it."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import product
from typing import Literal

from opencache.lab.stage.bodies import Body

Policy = Literal["public", "revalidated", "private", "varies"]
Framing = Literal["length", "chunks", "close"]

# Two providers with the same paths, named for how their origins are reached.
PROVIDERS = ("http", "https")
USERS = ("", "ann", "bob")
POLICIES: dict[Policy, str] = {
    "public": "max-age=3600",
    "revalidated": "no-cache",
    "private": "private, max-age=3600",
    "varies": "max-age=3600",
}
FRAMINGS: tuple[Framing, ...] = ("length", "chunks", "close")
SIZES = (10, 9000, 150_000, 1_200_000)
# Nobody watches it to the end, and no buffer between origin and viewer holds more than a part.
FILM_SIZE = 2**30


@dataclass
class Item:
    provider: str
    path: str
    policy: Policy
    framing: Framing
    has_validator: bool
    least_size: int
    version: int = 0
    # The node has confirmed that every version before this one is gone.
    erased_before: int = 0

    @property
    def host(self) -> str:
        return f"{self.provider}.example"

    @property
    def oldest_allowed(self) -> int:
        """For a request that begins now."""
        return self.erased_before if self.policy in ("public", "varies") else self.version

    def body(self, version: int, user: str) -> Body:
        owner = user if self.policy in ("private", "varies") else ""
        # Of each three versions two have one size, so that the size alone tells nothing.
        return Body(f"{self.host}{self.path} {version} {owner}", self.least_size + version % 3 // 2)


@dataclass
class Model:
    items: list[Item] = field(default_factory=list)
    films: list[Item] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    # While it is calm nobody misbehaves, so every request must succeed.
    is_calm: bool = False

    def __post_init__(self) -> None:
        for provider in PROVIDERS:
            kinds = product(POLICIES, FRAMINGS, (True, False), SIZES)
            self.items += [Item(provider, f"/{n}", *kind) for n, kind in enumerate(kinds)]
            self.films.append(Item(provider, "/film", "public", "length", True, FILM_SIZE))
        self._by_name = {(item.provider, item.path): item for item in self.items + self.films}

    def find(self, provider: str, path: str) -> Item:
        return self._by_name[provider, path]

    def require(self, condition: object, fault: str) -> bool:
        if not condition:
            self.faults[fault] += 1
        return bool(condition)
