"""Which requests a stored response may answer (RFC 9111 §4.1)."""

import hashlib
import re

from opencache.rules.fields import TOKEN, Fields, Headers, members, remembered, spelled_plainly

# Among a request's headers, under a name that no client can send: `Policy.mark`, if it has one.
MARK = b":rules"

# The node rewrites these for each client, so the request does not show their values.
_UNMATCHABLE = frozenset({b"forwarded", b"x-forwarded-for", b"x-real-ip"})
_SHARED_CODINGS = (b"gzip", b"br")
_REGION_OR_SCRIPT = re.compile(rb"(?<=-)(?:[a-z]{2}|[a-z]{4})\b")
_REFUSED = re.compile(rb"\s*q\s*=\s*0(\.0*)?\s*")


def vary_names(response: Headers) -> tuple[bytes, ...]:
    """An encoded body varies by `Accept-Encoding`, even if the origin forgot to say so."""
    if b"vary" not in response and b"content-encoding" not in response:
        return ()
    names = set(members(response.get(b"vary", b"").lower()))
    if b"content-encoding" in response:
        names.add(b"accept-encoding")
    return tuple(sorted(names))


def is_matchable(response: Headers) -> bool:
    return all(
        name != b"*" and spelled_plainly(name) not in _UNMATCHABLE and TOKEN.fullmatch(name)
        for name in vary_names(response)
    )


def selector(names: tuple[bytes, ...], request: Headers) -> bytes:
    """Equal for two requests exactly when the origin cannot tell them apart by these fields."""
    mark = request.get(MARK, b"")
    if not names:
        return mark
    lines = [
        b"%b:%b" % (name, _normalise(name, request[name])) if name in request else name
        for name in names
    ]
    plain_names = set(map(spelled_plainly, names))
    spellings = [name for name in request if spelled_plainly(name) in plain_names]
    if not set(names).issuperset(spellings):
        lines += [b"%b=%b" % (name, request[name]) for name in spellings]
    return mark + hashlib.blake2b(b"\n".join(lines), digest_size=16).digest()


def as_selected(request: Headers) -> Fields:
    """The fields that a selector normalises, so that the origin gets no more than it holds."""
    fields = []
    if (offered := request.get(b"accept-encoding")) is not None:
        fields.append((b"Accept-Encoding", shared_accept_encoding(offered)))
    if (languages := request.get(b"accept-language")) is not None:
        fields.append((b"Accept-Language", _in_usual_case(languages)))
    return fields


@remembered
def _in_usual_case(languages: bytes) -> bytes:
    """As browsers write them, such as zh-Hant-TW (RFC 5646 §2.1.1)."""
    return _REGION_OR_SCRIPT.sub(
        lambda subtag: subtag[0].upper() if len(subtag[0]) == 2 else subtag[0].title(),
        _normalise(b"accept-language", languages),
    )


def _normalise(name: bytes, value: bytes) -> bytes:
    if name == b"accept-encoding":
        return shared_accept_encoding(value)
    if name == b"accept-language":
        # Order stays: many origins take the first language as the preferred one.
        return value.lower().translate(None, b" \t")
    return value


@remembered
def shared_accept_encoding(offered: bytes) -> bytes:
    """Only the codings that nearly all clients take, so that browsers share one entry.

    The origin is sent this value too. An offer with none of them stays as it is.
    """
    offers = (member.partition(b";") for member in members(offered.lower()))
    accepted = {coding.strip() for coding, _, weight in offers if not _REFUSED.fullmatch(weight)}
    return b", ".join(coding for coding in _SHARED_CODINGS if coding in accepted) or offered
