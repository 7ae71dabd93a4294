"""From a provider's settings to the policy for each path, and what that makes of a target."""

import fnmatch
import hashlib
import re
from typing import NamedTuple

from opencache.config.provider import ProviderSettings
from opencache.config.rules import PathRules, Rules
from opencache.rules.policy import Policy, ResponseHeaders
from opencache.rules.targets import Parameters, plain_path

MARK_SIZE = 8


class Screened(NamedTuple):
    policy: Policy
    # The target as the origin gets it, and as the key does.
    for_origin: bytes
    for_key: bytes


class Policies:
    def __init__(self, settings: ProviderSettings) -> None:
        self.default = _policy(settings, settings)
        self._by_path = [
            (re.compile(fnmatch.translate(entry.match)), _policy(_under(entry, settings), settings))
            for entry in settings.paths
        ]
        default = self.default
        # Whether a request needs no look at its target, and no change, before it can be a hit.
        self.are_idle = not (
            self._by_path
            or (default.mark or default.bypass or default.ignored)
            or (default.response_headers or default.ignores_client_directives)
        )

    def screen(self, target: bytes) -> Screened:
        policy = self.default
        if self._by_path:
            path = plain_path(target)
            policy = next((each for glob, each in self._by_path if glob.match(path)), policy)
        if policy.ignored:
            target = policy.ignored.drop_from(target)
        return Screened(
            policy, target, policy.unkeyed.drop_from(target) if policy.unkeyed else target
        )


def _under(entry: PathRules, provider: ProviderSettings) -> Rules:
    own = {name: getattr(entry, name) for name in entry.model_fields_set - {"match"}}
    return provider.model_copy(update=own)


def _policy(rules: Rules, provider: ProviderSettings) -> Policy:
    by_date = provider.version_by == "date"
    varied = sorted(name.lower() for name in rules.vary)
    marked = [sorted(rules.unkeyed_query), varied, sorted(provider.follow_redirects), by_date]
    is_marked = any(marked) or rules.force_ttl is not None
    mark = hashlib.blake2b(repr([*marked, rules.force_ttl]).encode(), digest_size=MARK_SIZE)
    return Policy(
        default_ttl=rules.default_ttl,
        error_ttl=rules.error_ttl,
        force_ttl=rules.force_ttl,
        stale_if_error=None if rules.stale_if_error is None else int(rules.stale_if_error),
        ignored=Parameters(rules.ignore_query) if rules.ignore_query else None,
        unkeyed=Parameters(rules.unkeyed_query) if rules.unkeyed_query else None,
        vary=tuple(name.encode() for name in rules.vary),
        ignores_client_directives=rules.ignore_client_directives,
        response_headers=ResponseHeaders(rules.response_headers)
        if rules.response_headers
        else None,
        bypass=rules.bypass,
        set_cookie=provider.set_cookie,
        passes_interim=provider.interim_responses,
        versions_by_date=by_date,
        mark=mark.digest() if is_marked else b"",
    )
