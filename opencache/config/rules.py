"""The rules that a provider may set for all of its paths, or for some."""

import re
from collections.abc import Container
from functools import partial
from typing import Annotated, Self
from urllib.parse import unquote

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from opencache.config.addresses import one_or_many
from opencache.config.section import BadValue, Section, listed
from opencache.config.units import Duration
from opencache.rules.fields import HOP_BY_HOP, TOKEN
from opencache.rules.variants import is_matchable

_NOT_IN_A_REQUEST = HOP_BY_HOP | frozenset(
    b"accept-encoding cdn-loop content-length expect host range via".split()
)
# They describe one message's bytes or its way through the cache, or belong to one user.
_NOT_IN_A_RESPONSE = HOP_BY_HOP | frozenset(
    b"age cache-status content-encoding content-length content-range etag last-modified "
    b"set-cookie set-cookie2 vary via".split()
)


def _headers(ours: Container[bytes], headers: dict[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        lowered = name.lower().encode()
        if not TOKEN.fullmatch(lowered):
            raise BadValue((name,), "is not a header name")
        if lowered in ours or lowered.startswith(b"if-"):
            hint = "; use the rule vary" if lowered == b"vary" else ""
            raise BadValue((name,), f"is set by the node and cannot be configured here{hint}")
        if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
            raise BadValue((name,), "holds a line break or control character")
    return headers


def _varied_field(name: str) -> str:
    if not TOKEN.fullmatch(name.encode()) or name == "*":
        raise ValueError(f"{name!r} is not one header name; list several as [Origin, Accept]")
    if not is_matchable({b"vary": name.encode()}):
        raise ValueError(f"{name} differs for each client, so nothing would be stored")
    return name


def _parameter(name: str) -> str:
    if not re.fullmatch(r"[^\s&=?#*,]+\*?|\*", name):
        raise ValueError(f"{name!r} is not one parameter's name, with perhaps a final *")
    return name


def _glob(written: str) -> str:
    if not written.startswith(("/", "*")):
        raise ValueError("is matched against the whole path, so it should start with / or *")
    if re.search(r"\?.*=|\?\*$", written):
        raise ValueError("is matched against the path without its query")
    if re.search(r"\{.*,.*\}", written):
        raise ValueError("has no {a,b}: write an entry for each")
    return unquote(written)


Names = Annotated[tuple[str, ...], BeforeValidator(listed), one_or_many("string")]
RequestHeaders = Annotated[dict[str, str], AfterValidator(partial(_headers, _NOT_IN_A_REQUEST))]
ResponseHeaders = Annotated[dict[str, str], AfterValidator(partial(_headers, _NOT_IN_A_RESPONSE))]


class Rules(Section):
    default_ttl: Duration | None = None
    """The lifetime of responses that state none, other than errors."""
    error_ttl: Duration | None = None
    """The lifetime of a 404 or 410 that states none. Left out: 2s where default_ttl is set."""
    force_ttl: Duration | None = None
    """In place of the origin's lifetime for a success."""
    stale_if_error: Duration | None = None
    """As if the origin had said so."""
    ignore_query: Names = ()
    """Query parameters left out of the key and the origin's request. A final `*` is a wildcard."""
    unkeyed_query: Annotated[
        tuple[Annotated[str, AfterValidator(_parameter)], ...],
        BeforeValidator(listed),
        one_or_many("string"),
    ] = ()
    """Query parameters that reach the origin and not the key. A hit skips the origin's check."""
    vary: Annotated[
        tuple[Annotated[str, AfterValidator(_varied_field)], ...],
        BeforeValidator(listed),
        one_or_many("string"),
    ] = ()
    """As if the origin always listed these in `Vary`."""
    ignore_client_directives: bool = False
    """Take no notice of a client's no-cache, max-age and Pragma."""
    response_headers: ResponseHeaders = Field(default_factory=dict)
    """Headers set on every response. An empty value removes one."""
    bypass: bool = False
    """Relay, and store nothing."""

    @model_validator(mode="after")
    def _one_fate_for_each_parameter(self) -> Self:
        for place, name in enumerate(self.unkeyed_query):
            if name in self.ignore_query:
                cause = f"{name} is in ignore_query too, which keeps it from the origin"
                raise BadValue(("unkeyed_query", place), cause)
        return self


class PathRules(Rules):
    match: Annotated[str, AfterValidator(_glob)]
    """A glob over the path without its query. `*` crosses slashes."""
