"""Which provider each line of a log belongs to, and under what key a node would store it."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from opencache.cdni.signing import TokenParameter
from opencache.config.settings import Settings
from opencache.proxy.policies import Policies
from opencache.rules.hosts import find_owner, is_address

NOBODY = -1
MAX_HOSTS = 100
OTHERS, ADDRESSES = "other hosts", "IP addresses"


class ByHost:
    """Each host is a provider, until there are too many."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def places_of(self, hosts: Sequence[str], sizes: Sequence[int]) -> list[int]:
        traffic: Counter[str] = Counter()
        for host, size in zip(hosts, sizes, strict=True):
            traffic[host] += size
        places = {host: self._place_of(host) for host, _ in traffic.most_common()}
        return [places[host] for host in hosts]

    def key_of(self, place: int, host: str, target: str) -> str | None:
        """None if the node would store nothing."""
        return f"{host} {target}"

    def _place_of(self, host: str) -> int:
        # In some logs, the host is the client. No report may name one.
        name = ADDRESSES if is_address(host) else host
        if name not in self.names and len(self.names) >= MAX_HOSTS:
            name = OTHERS
        if name not in self.names:
            self.names.append(name)
        return self.names.index(name)


class BySettings(ByHost):
    def __init__(self, settings: Settings) -> None:
        self._providers = providers = settings.providers
        self.names = [each.name for each in providers]
        self._policies = [Policies(each) for each in providers]
        self._tokens = [
            each.signing and TokenParameter(each.signing.parameter) for each in providers
        ]
        owners = {host: place for place, each in enumerate(providers) for host in each.hosts}
        self._owner_of = lru_cache(maxsize=4096)(lambda host: find_owner(owners, host))

    def places_of(self, hosts: Sequence[str], sizes: Sequence[int]) -> list[int]:
        return [NOBODY if place is None else place for place in map(self._owner_of, hosts)]

    def key_of(self, place: int, host: str, target: str) -> str | None:
        policies, token = self._policies[place], self._tokens[place]
        if token or not policies.are_idle:
            sent = target.encode(errors="replace")
            policy, _, for_key = policies.screen(token.drop_from(sent) if token else sent)
            if policy.bypass:
                return None
            target = for_key.decode()
        return f"{place if self._providers[place].share_hosts else host} {target}"
