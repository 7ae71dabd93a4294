"""Carrying out one trigger, on one provider's content alone."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace

from opencache.cache.bans import BanBook, Verdict
from opencache.cdni.capabilities import schemes_of
from opencache.cdni.commands import TARGET_KEYS, Specification, Url
from opencache.cdni.redirection import split_redirected, without_redirection
from opencache.cdni.triggers import PREPOSITIONS_AT_ONCE, Trigger
from opencache.config.settings import Settings
from opencache.fill.prefetch import prefetch
from opencache.limits import LimitReached
from opencache.logs import log_fault
from opencache.proxy.handler import Proxy
from opencache.proxy.provider import Provider, Site
from opencache.rules.patterns import literal_host, wildcard_domain
from opencache.rules.targets import has_dot_segments

PURGES_AT_ONCE = 16
# About what one URL costs the loop.
URL_SECONDS = 0.0001
_VERDICTS = {"purge": Verdict.PURGED, "invalidate": Verdict.INVALIDATED}
# The same words for another provider's host as for nobody's.
_NOT_YOURS = "the host is not one of yours"
_NOT_KEYED = "it names a parameter that is not in the key, so it would match nothing"
_NOT_DURABLE = "the disk failed, so this might not outlast a restart; send it again"


class Action:
    def __init__(
        self,
        proxy: Proxy,
        provider: Provider,
        trigger: Trigger,
        specification: Specification,
        settings: Settings,
        preposition_turns: asyncio.Semaphore,
    ) -> None:
        self._turns = preposition_turns
        self._proxy = proxy
        self._provider = provider
        self._trigger = trigger
        self._specification = specification
        self._redirection = settings.redirection
        self._schemes = schemes_of(settings, provider)
        self._type: str = specification.written["type"]

    async def run(self, book: BanBook) -> None:
        try:
            if self._type == "preposition":
                self._decline("ereject", "no metadata is held", "metadata.urls")
                await self._for_each_url(self._preposition, PREPOSITIONS_AT_ONCE)
            elif self._type in _VERDICTS:
                self._trigger.become("active")
                await self._ban(book)
                await self._for_each_url(self._erase, PURGES_AT_ONCE)
            else:
                self._decline("eunsupported", "the type is not supported", *TARGET_KEYS)
                return self._trigger.finish("failed")
            self._decline("ereject", "content collections are not supported", "content.ccid")
        except Exception as error:
            log_fault("trigger", error)
            self._decline("ecdn", "the cache failed", *TARGET_KEYS)
        # What a pattern purged is unreachable, but erased only as it is met or evicted.
        leaves_bytes = self._type == "purge" and self._specification.patterns
        return self._trigger.finish("processed" if leaves_bytes else "complete")

    def _decline(self, code: str, description: str, *keys: str) -> None:
        for key in keys:
            if affected := self._specification.written.get(key):
                self._trigger.note_error(code, description, key, *affected)

    async def _ban(self, book: BanBook) -> None:
        banned = []
        for pattern, written in self._specification.patterns:
            text = self._redirection and without_redirection(self._redirection, pattern.text)
            if text and text != pattern.text:  # a copy would have to be compiled again
                pattern = replace(pattern, text=text)
            if self._names_a_foreign_host(pattern.text):
                self._trigger.note_error("eperm", _NOT_YOURS, "content.patterns", written)
            elif self._names_a_dropped_parameter(pattern.text):
                self._trigger.note_error("ereject", _NOT_KEYED, "content.patterns", written)
            else:
                self._provider.cache.bans.add(pattern, _VERDICTS[self._type])
                banned.append(written)
        if banned and not await book.save(self._provider.name):
            self._trigger.note_error("ecdn", _NOT_DURABLE, "content.patterns", *banned)

    async def _for_each_url(self, act: Callable[[Url], Awaitable[None]], at_once: int) -> None:
        async def work_through(urls: Iterator[Url]) -> None:
            for url in map(self._as_the_providers, urls):
                if self._owns(url.host):
                    await act(url)
                else:
                    self._trigger.note_error("eperm", _NOT_YOURS, "content.urls", url.written)
                await self._provider.turns.spend(URL_SECONDS)

        urls = iter(self._specification.urls)
        async with asyncio.TaskGroup() as workers:
            for _ in range(min(at_once, len(self._specification.urls))):
                workers.create_task(work_through(urls))

    async def _erase(self, url: Url) -> None:
        cache = self._provider.cache
        erase = cache.purge if self._type == "purge" else cache.invalidate
        resources = self._provider.every_resource(url.host, url.target)
        if not all(await asyncio.gather(*map(erase, resources))):
            self._trigger.note_error("ecdn", _NOT_DURABLE, "content.urls", url.written)

    async def _preposition(self, url: Url) -> None:
        failure: str | None = "the path has dot segments"
        if not has_dot_segments(url.target):
            async with self._turns:
                self._trigger.become("active")
                # Under a scheme that is not served, no client would ever find it.
                is_served = url.scheme in self._schemes or not self._schemes
                site = Site(self._provider, url.scheme if is_served else self._schemes[0], url.host)
                policy, for_origin, for_key = self._provider.screen_own(url.target)
                resource = site.resource(for_key)
                fetches, forwarder = self._provider.fetches, self._proxy.forwarder
                try:
                    failure = await prefetch(fetches, forwarder, resource, policy, for_origin)
                except LimitReached as error:
                    failure = str(error)
        if failure:
            self._trigger.note_error("econtent", failure, "content.urls", url.written)

    def _as_the_providers(self, url: Url) -> Url:
        """A redirected URL stands for the provider's own."""
        redirection = self._redirection
        is_redirected = redirection and url.host == redirection.host
        parts = redirection and is_redirected and split_redirected(redirection, url.target)
        return replace(url, host=parts[0], target=parts[1]) if parts else url

    def _names_a_foreign_host(self, pattern: str) -> bool:
        if host := literal_host(pattern):
            return not self._owns(host.lower())
        if not (domain := wildcard_domain(pattern)):
            return False
        is_below = any(each.endswith(domain) for each in self._provider.settings.hosts)
        return not is_below and not self._owns(f"*{domain}")

    def _names_a_dropped_parameter(self, pattern: str) -> bool:
        url, mark, query = pattern.partition("$?")
        target = f"/{url.partition('://')[2].partition('/')[2]}?{query}".encode()
        return bool(mark) and self._provider.policies.screen(target).for_key != target

    def _owns(self, host: str) -> bool:
        return self._proxy.router.owner_of(host) is self._provider
