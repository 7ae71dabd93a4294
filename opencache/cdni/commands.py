"""Reading a trigger command (RFC 8007 §5.1.1)."""

import json
import re
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import quote

from opencache.cache.bans import MAX_BANS, Pattern
from opencache.rules.hosts import normalise_host
from opencache.rules.patterns import has_query, with_query_escaped
from opencache.rules.targets import split_url
from opencache.turns import Turns

MAX_BYTES = 1024 * 1024
MAX_URLS = 10_000
MAX_PATTERN_LENGTH = 2048
TARGET_KEYS = (
    *("content.urls", "content.patterns", "content.ccid"),
    *("metadata.urls", "metadata.patterns"),
)

_PRINTABLE = bytes(range(33, 127)).decode()


class ApiError(Exception):
    def __init__(self, status: int, cause: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.headers = headers or {}


@dataclass(frozen=True, slots=True)
class Url:
    written: str
    scheme: str
    host: str
    target: bytes


@dataclass(frozen=True)
class Specification:
    written: dict[str, Any]
    urls: list[Url]
    # Each beside the object that it was written as.
    patterns: list[tuple[Pattern, object]]


async def read_command(body: bytes, own_id: str, turns: Turns) -> Specification | list[str]:
    """A trigger, or the status URLs to cancel. Raises ApiError."""
    try:
        command = await turns.run(partial(json.loads, body, parse_constant=_refuse_constant))
    except (ValueError, RecursionError) as error:
        place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise ApiError(400, f"the body is not JSON{place}") from None
    if not isinstance(command, dict) or ("trigger" in command) == ("cancel" in command):
        raise ApiError(400, "a command is an object with either trigger or cancel")
    path = _texts(command, "cdn-path")
    if not path or not all(re.fullmatch(r"AS[0-9]+:\S+", hop) for hop in path):
        raise ApiError(400, 'cdn-path should list at least one identifier, such as "AS64496:1"')
    if own_id in path:
        raise ApiError(400, "cdn-path lists this CDN, so the command has looped")
    if "trigger" in command:
        return await _read_specification(command["trigger"], turns)
    if not (cancelled := _texts(command, "cancel")):
        raise ApiError(400, "cancel should list at least one status URL")
    return cancelled


async def _read_specification(trigger: object, turns: Turns) -> Specification:
    if not isinstance(trigger, dict) or not isinstance(trigger.get("type"), str):
        raise ApiError(400, "trigger should be an object with a type")
    lists = {key: _listed(trigger, key) for key in TARGET_KEYS}
    if not any(lists.values()):
        raise ApiError(400, f"trigger needs at least one of {', '.join(TARGET_KEYS)}")
    if sum(map(len, lists.values())) > MAX_URLS:
        raise ApiError(413, f"a trigger may list at most {MAX_URLS:,} URLs")
    if len(lists["content.patterns"]) > MAX_BANS:
        raise ApiError(413, f"a trigger may list at most {MAX_BANS} patterns")
    if trigger["type"] == "preposition" and any(lists[k] for k in lists if "patterns" in k):
        raise ApiError(400, "preposition takes no patterns")
    urls = [
        await turns.run(partial(_read_url, url, f"content.urls[{place}]"))
        for place, url in enumerate(_texts(trigger, "content.urls"))
    ]
    patterns = [
        (await turns.run(partial(_read_pattern, written, f"content.patterns[{place}]")), written)
        for place, written in enumerate(lists["content.patterns"])
    ]
    return Specification(trigger, urls, patterns)


def _read_url(written: str, where: str) -> Url:
    if parts := split_url(_as_sent(written, where).encode()):
        scheme, authority, target = parts
        if host := normalise_host(authority):
            return Url(written, scheme, host, target)
    raise ApiError(400, f"{where} is not an http or https URL")


def _read_pattern(written: object, where: str) -> Pattern:
    if not isinstance(written, dict) or not isinstance(text := written.get("pattern"), str):
        raise ApiError(400, f"{where} should be an object with a pattern")
    flags = [written.get(name, False) for name in ("case-sensitive", "match-query-string")]
    if not all(isinstance(flag, bool) for flag in flags):
        raise ApiError(400, f"{where}: case-sensitive and match-query-string are true or false")
    if len(text := _as_sent(text, where)) > MAX_PATTERN_LENGTH:
        raise ApiError(400, f"{where} is longer than {MAX_PATTERN_LENGTH} characters")
    # Each of these mistakes would match nothing, and be reported as a success.
    if not re.match(r"https?://|[htps:/]*[*?]", text, re.IGNORECASE):
        raise ApiError(400, f"{where} must span the whole URL: start it with https:// or *")
    if with_query_escaped(text) != text:
        raise ApiError(400, f"{where}: ? is any character of a path; write $? to begin a query")
    if has_query(text) and not flags[1]:
        raise ApiError(400, f"{where} has a query, so it needs match-query-string")
    pattern = Pattern(text, *flags)
    try:
        pattern.expression.matches("", b"")
    except ValueError as error:
        raise ApiError(400, f"{where}: {error}") from None
    return pattern


def _as_sent(text: str, where: str) -> str:
    """As a client would send it: spaces and what is not ASCII are percent-encoded."""
    try:
        return quote(text.strip(), safe=_PRINTABLE)
    except UnicodeError:
        raise ApiError(400, f"{where} is not valid Unicode") from None


def _listed(members: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(listed := members.get(key, []), list):
        raise ApiError(400, f"{key} should be an array")
    return listed


def _texts(members: dict[str, Any], key: str) -> list[str]:
    if not all(isinstance(item, str) for item in _listed(members, key)):
        raise ApiError(400, f"{key} should be an array of strings")
    return _listed(members, key)


def _refuse_constant(name: str) -> None:
    raise ValueError(name)
