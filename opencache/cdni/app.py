"""The providers' API. The bearer token alone says whose content a request may touch."""

import asyncio
import hashlib
import hmac
import json
import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from aiohttp import web
from aiohttp.helpers import parse_mimetype

from opencache.cache.bans import BanBook
from opencache.cdni.actions import Action
from opencache.cdni.capabilities import OwnTotals, advertisement
from opencache.cdni.commands import MAX_BYTES, ApiError, read_command
from opencache.cdni.triggers import COLLECTIONS, Triggers
from opencache.clock import Clock
from opencache.config.settings import Settings
from opencache.logs import log_fault
from opencache.proxy.handler import Proxy
from opencache.proxy.provider import Provider
from opencache.sealed import messages as lease

TRIGGERS = "/OC/CMI/triggers"
BODY_SECONDS = 30
MAX_REQUESTS_AT_ONCE = 64
# A purge that is over this soon is reported done in the answer to its own POST.
QUICK_SECONDS = 0.25

_CDNI = "application/cdni"
_STATUS = f"{_CDNI}; ptype=ci-trigger-status"
_COLLECTION = f"{_CDNI}; ptype=ci-trigger-collection"
_JSON = "application/json"


@dataclass
class Caller:
    provider: Provider
    triggers: Triggers
    token: bytes = b""
    requests: int = 0


Route = Callable[[web.Request, Caller], Awaitable[web.Response]]


class Control:
    def __init__(
        self,
        proxy: Proxy,
        bans: BanBook,
        totals_of: Callable[[str], OwnTotals],
        renew: Callable[[str, bytes], lease.Grant],
        clock: Clock,
    ) -> None:
        self._totals_of = totals_of
        self._renew = renew
        self._clock = clock
        self._proxy = proxy
        self._bans = bans
        self._by_name: dict[str, Caller] = {}
        self._by_token_digest: dict[bytes, Caller] = {}
        self.app = web.Application(client_max_size=MAX_BYTES + 1)
        self.app.router.add_route("*", "/{path:(?s:.*)}", self._answer)

    def configure(
        self, settings: Settings, providers: Sequence[Provider], tokens: dict[str, str]
    ) -> None:
        self._settings = settings
        before, self._by_name, self._by_token_digest = self._by_name, {}, {}
        for provider in providers:
            if token := tokens.get(provider.name):
                caller = before.pop(provider.name, None) or Caller(provider, Triggers(self._clock))
                caller.token = token.encode()
                self._by_name[provider.name] = caller
                self._by_token_digest[hashlib.sha256(caller.token).digest()] = caller
        for removed in before.values():
            for trigger in removed.triggers:
                removed.provider.tasks.start(trigger.cancel())

    async def _answer(self, request: web.Request) -> web.Response:
        try:
            caller = self._authenticate(request)
            if caller.requests >= MAX_REQUESTS_AT_ONCE:
                raise ApiError(429, "too many of your requests are under way")
            caller.requests += 1
            try:
                return await self._route(request, caller)(request, caller)
            finally:
                caller.requests -= 1
        except ApiError as error:
            body = json.dumps({"error": str(error)})
            return _reply(error.status, body, _JSON, error.headers)
        except Exception as error:
            log_fault("control", error)
            return _reply(500, json.dumps({"error": "the cache failed"}), _JSON)

    def _authenticate(self, request: web.Request) -> Caller:
        scheme, _, written = request.headers.get("Authorization", "").partition(" ")
        token = written.strip().encode(errors="surrogateescape")
        # Looked up by digest, so the time taken says nothing of any token.
        caller = self._by_token_digest.get(hashlib.sha256(token).digest())
        if scheme.lower() == "bearer" and caller and hmac.compare_digest(token, caller.token):
            return caller
        raise ApiError(401, "needs a provider's bearer token", {"WWW-Authenticate": "Bearer"})

    def _route(self, request: web.Request, caller: Caller) -> Route:
        path = request.path.removesuffix("/")
        parent, _, last = path.rpartition("/")
        routes: dict[str, Route]
        is_sealed = bool(caller.provider.settings.sealed)
        if path == "/api/totals":
            routes = {"GET": self._totals}
        elif path == lease.ROUTE and is_sealed:
            routes = {"POST": self._lease}
        elif path == lease.ROUTE:
            raise ApiError(403, "this token's provider is not sealed")
        elif is_sealed:
            raise ApiError(403, "this token's provider is sealed; ask its own node")
        elif path == TRIGGERS:
            routes = {"GET": self._collection, "POST": self._command}
        elif parent == TRIGGERS and last in COLLECTIONS:
            routes = {"GET": self._collection}
        elif parent == TRIGGERS:
            routes = {"GET": self._status, "DELETE": self._delete}
        elif path == "/OC/FCI/advertisement":
            routes = {"GET": self._advertisement}
        else:
            raise ApiError(404, f"no such route; try {TRIGGERS} or /OC/FCI/advertisement")
        if "GET" in routes:
            routes["HEAD"] = routes["GET"]
        if request.method not in routes:
            allowed = ", ".join(routes)
            raise ApiError(405, f"this route takes {allowed}", {"Allow": allowed})
        return routes[request.method]

    async def _command(self, request: web.Request, caller: Caller) -> web.Response:
        body, own_id = await _command_in(request), self._settings.control.cdn_id
        command = await read_command(body, own_id, caller.provider.turns)
        if isinstance(command, list):
            for trigger in [caller.triggers.find(_last_segment(url)) for url in command]:
                await trigger.cancel()
            return _reply(200, "{}", _JSON)
        trigger = caller.triggers.add(command.written)
        turns = caller.triggers.preposition_turns
        action = Action(self._proxy, caller.provider, trigger, command, self._settings, turns)
        trigger.task = caller.provider.tasks.start(action.run(self._bans))
        if command.written["type"] != "preposition":
            await asyncio.wait([trigger.task], timeout=QUICK_SECONDS)
        return _reply(201, trigger.render(), _STATUS, {"Location": _url(request, trigger.id)})

    async def _collection(self, request: web.Request, caller: Caller) -> web.Response:
        wanted = COLLECTIONS.get(_last_segment(request.path))
        listed = [each for each in caller.triggers if not wanted or each.status in wanted]
        collection = {
            "triggers": [_url(request, trigger.id) for trigger in listed],
            "staleresourcetime": caller.triggers.kept_seconds,
            "cdn-id": self._settings.control.cdn_id,
            "coll-all": _url(request, "").removesuffix("/"),
            **{f"coll-{name}": _url(request, name) for name in COLLECTIONS},
        }
        return _polled(request, json.dumps(collection), _COLLECTION)

    async def _status(self, request: web.Request, caller: Caller) -> web.Response:
        return _polled(request, caller.triggers.find(_last_segment(request.path)).render(), _STATUS)

    async def _delete(self, request: web.Request, caller: Caller) -> web.Response:
        trigger = caller.triggers.find(_last_segment(request.path))
        await trigger.cancel()
        caller.triggers.remove(trigger)
        return _reply(200, "{}", _JSON)

    async def _advertisement(self, request: web.Request, caller: Caller) -> web.Response:
        slots = self._totals_of(caller.provider.name).slots
        return _polled(
            request, json.dumps(advertisement(self._settings, caller.provider, slots)), _CDNI
        )

    async def _totals(self, request: web.Request, caller: Caller) -> web.Response:
        return _polled(request, json.dumps(self._totals_of(caller.provider.name)._asdict()), _JSON)

    async def _lease(self, request: web.Request, caller: Caller) -> web.Response:
        body = await _body_of(request, lease.MAX_BYTES, "a report may be at most 4 KiB")
        name = caller.provider.name
        if self._by_name.get(name) is not caller or not caller.provider.settings.sealed:
            raise ApiError(409, "the settings changed meanwhile")
        try:
            return _reply(200, self._renew(name, body).model_dump_json(), _JSON)
        except lease.BadMessage as error:
            raise ApiError(400, str(error)) from None


async def _command_in(request: web.Request) -> bytes:
    media_type = parse_mimetype(request.headers.get("Content-Type", ""))
    if request.content_type != _CDNI or media_type.parameters.get("ptype") != "ci-trigger-command":
        raise ApiError(415, f"Content-Type should be {_CDNI}; ptype=ci-trigger-command")
    return await _body_of(request, MAX_BYTES, "a command may be at most 1 MiB")


async def _body_of(request: web.Request, most: int, if_larger: str) -> bytes:
    too_large = ApiError(413, if_larger)
    try:
        async with asyncio.timeout(BODY_SECONDS):
            body = await request.read()
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except TimeoutError:
        raise ApiError(408, "the body took too long") from None
    except (web.RequestPayloadError, ConnectionError):
        raise ApiError(400, "the body is cut short or badly encoded") from None
    if len(body) > most:
        raise too_large
    return body


def _last_segment(url: str) -> str:
    return url.removesuffix("/").rpartition("/")[2]


def _url(request: web.Request, name: str) -> str:
    host = request.headers.get("Host", "")
    is_usable = re.fullmatch(r"[A-Za-z0-9_.:\[\]-]{1,260}", host)
    return (f"{request.scheme}://{host}" if is_usable else "") + f"{TRIGGERS}/{name}"


def _polled(request: web.Request, body: str, kind: str) -> web.Response:
    tag = hashlib.blake2b(body.encode(), digest_size=12).hexdigest()
    headers = {"ETag": f'"{tag}"', "Cache-Control": "private, max-age=1", "Vary": "Authorization"}
    if any(known.value in (tag, "*") for known in request.if_none_match or ()):
        return web.Response(status=304, headers=headers)
    return _reply(200, body, kind, headers)


def _reply(
    status: int, body: str, kind: str, headers: dict[str, str] | None = None
) -> web.Response:
    every = {"Content-Type": kind, "Cache-Control": "no-store", **(headers or {})}
    return web.Response(status=status, body=body.encode() + b"\n", headers=every)
