"""Signed URLs."""

import base64
import hashlib
import hmac
import json
from pathlib import Path

import pytest
from joserfc import jws
from joserfc.jwk import ECKey, OctKey, RSAKey
from joserfc.registry import HeaderParameter

from tests.support.node import certificate_for

KEY, STRANGER = ECKey.generate_key("P-256"), ECKey.generate_key("P-256")
SHARED = OctKey.generate_key(256, {"kid": "one"})
RSA = RSAKey.generate_key(2048)
NOW = 1_800_000_000


def encoded(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def hashed(url):
    return "hash:sha-256;" + encoded(hashlib.sha256(url.encode()).digest())


def token(url="http://films.example/v/a.ts", key=KEY, alg="ES256", header=(), **claims):
    claims = {"iss": "films", "exp": NOW + 60, "cdniuc": hashed(url)} | claims
    payload = json.dumps({name: value for name, value in claims.items() if value is not None})
    header = {"alg": alg, **dict(header)}
    registry = jws.JWSRegistry({"x": HeaderParameter("x", "str")}, [alg], strict_check_header=False)
    return "URISigningPackage=" + jws.serialize_compact(header, payload, key, registry=registry)


def forged(alg, secret):
    signed = encoded(json.dumps({"alg": alg}).encode()) + "." + token().split(".")[1]
    signature = hmac.digest(secret, signed.encode(), "sha256") if secret else b""
    return f"URISigningPackage={signed}.{encoded(signature)}"


@pytest.fixture
async def node(start, origin, tmp_path):
    (tmp_path / "ec.pem").write_bytes(KEY.as_pem(private=False))
    (tmp_path / "rsa.pem").write_bytes(RSA.as_pem(private=False))
    (tmp_path / "set.json").write_text(json.dumps({"keys": [{"kty": "future"}, SHARED.as_dict()]}))
    issuers = {"films": "ec.pem", "partner": "set.json", "old": "rsa.pem"}
    origin.answer = lambda asked: asked.respond(asked.target, {"Cache-Control": "max-age=999"})
    return await start(
        provider={"signing": {"issuers": issuers, "audience": "edge"}},
        redirection={"host": "edge.example"},
    )


async def test_every_request_is_checked_and_the_token_is_not_in_the_key(node, clock):
    first = f"/v/a.ts?{token()}"
    assert (await node.get(first)).body == b"/v/a.ts"
    assert (await node.get(f"/v/a.ts?{token(exp=NOW + 99)}")).outcome == "hit"
    assert (await node.get("/v/a.ts")).status == 403
    await clock.advance(60)
    assert (await node.get(first)).status == 403
    assert (node.totals().hits, node.totals().misses, node.totals().refusals) == (1, 1, 2)


async def test_triggers_take_signed_urls(node, origin):
    target = f"/v/a.ts?{token()}"
    await node.trigger("preposition", f"http://films.example{target}")
    assert ((await node.get(target)).outcome, origin.requests[0].target) == ("hit", "/v/a.ts")
    await node.trigger("purge", f"http://films.example{target}")
    assert node.totals().used_bytes == 0


WITH_QUERY = "http://films.example/v?q=1"
ACCEPTED = {
    "first parameter": (f"/v?{token(WITH_QUERY)}&q=1", "/v?q=1"),
    "last parameter": (f"/v?q=1&{token(WITH_QUERY)}", "/v?q=1"),
    "path parameter": (f"/v;{token()}/a.ts", "/v/a.ts"),
    "escapes": (f"/v/%61.ts?{token()}", "/v/%61.ts"),
    "regex": ("/v/7.ts?" + token(cdniuc=r"regex:https?://films\.example/v/[0-9]+\.ts"), "/v/7.ts"),
    "shared key": (f"/v/a.ts?{token(key=SHARED, alg='HS256', iss='partner')}", "/v/a.ts"),
    "rsa": (f"/v/a.ts?{token(key=RSA, alg='RS256', iss='old')}", "/v/a.ts"),
    "no issuer": (f"/v/a.ts?{token(iss=None)}", "/v/a.ts"),
    "an extra header": (f"/v/a.ts?{token(header={'x': 'y'})}", "/v/a.ts"),
    "a long header": (f"/v/a.ts?{token(header={'x': 'y' * 2000})}", "/v/a.ts"),
    "a private claim": (f"/v/a.ts?{token(plan='gold', sub='someone')}", "/v/a.ts"),
    "no renewal": (f"/v/a.ts?{token(cdnistt=0, cdnicrit='exp')}", "/v/a.ts"),
    "all claims": (f"/v/a.ts?{token(aud=['edge'], nbf=NOW, iat=NOW, cdniv=1)}", "/v/a.ts"),
}
ANYTHING_IN_V = token(cdniuc="regex:http://films.example/v/.*")
REFUSED = {
    "another URL": f"/v/b.ts?{token()}",
    "more query": f"/v/a.ts?{token()}&extra",
    "another scheme": f"/v/a.ts?{token('https://films.example/v/a.ts')}",
    "part of a regex": f"/v/a.ts?{token(cdniuc='regex:films')}",
    "bad regex": f"/v/a.ts?{token(cdniuc='regex:(')}",
    "dot segments": f"/v/../x?{ANYTHING_IN_V}",
    "encoded dot segments": f"/v/%2e%2e%2fx?{ANYTHING_IN_V}",
    "dot segments around the token": f"/v/.;{ANYTHING_IN_V}%2e/x",
    "another key": f"/v/a.ts?{token(key=STRANGER)}",
    "another issuer's key": f"/v/a.ts?{token(iss='partner')}",
    "no algorithm": f"/v/a.ts?{forged('none', None)}",
    "public key as a secret": f"/v/a.ts?{forged('HS256', KEY.as_pem(private=False))}",
    "a critical header": f"/v/a.ts?{token(header={'x': 'y', 'crit': ['x']})}",
    "a critical claim": f"/v/a.ts?{token(plan='gold', cdnicrit='exp,plan')}",
    "garbage": "/v/a.ts?URISigningPackage=e30.W10.e30",
    "empty": "/v/a.ts?URISigningPackage=",
    **{
        str(claims): f"/v/a.ts?{token(**claims)}"
        for claims in (
            *({"iss": "stranger"}, {"iss": ["films"]}, {"aud": "other"}, {"cdniuc": None}),
            *({"exp": NOW}, {"exp": "never"}, {"exp": float("nan")}, {"nbf": NOW + 1}),
            *({"cdniv": 2}, {"jti": "1"}, {"cdniip": "x"}, {"cdnistt": 1}, {"cdnicrit": "x"}),
        )
    },
}


@pytest.mark.parametrize("case", ACCEPTED)
async def test_accepted(node, case):
    target, forwarded = ACCEPTED[case]
    assert (await node.get(target, host="Films.example:80")).body.decode() == forwarded


@pytest.mark.parametrize("case", REFUSED)
async def test_refused(node, origin, case):
    assert ((await node.get(REFUSED[case])).status, origin.requests) == (403, [])


@pytest.mark.parametrize(
    ("signed", "status"),
    [
        ("http://edge.example/oc/films.example/a", 200),
        ("http://films.example/a", 200),
        ("http://edge.example/a", 403),
    ],
)
async def test_under_redirection(node, signed, status):
    answer = await node.get(f"/oc/films.example/a?{token(signed)}", host="edge.example")
    assert answer.status == status


async def test_a_signed_and_redirected_url_over_http_2(start, origin, tmp_path):
    (tmp_path / "ec.pem").write_bytes(KEY.as_pem(private=False))
    origin.always()
    node = await start(
        provider={"signing": {"issuers": {"films": "ec.pem"}}},
        redirection={"host": "edge.example", "tls": certificate_for(tmp_path, "edge.example")},
    )
    client = await node.connect("https", sni="edge.example", http2=True)
    signed = token("https://films.example/a")
    good, bad = [
        await client.ask(f"/oc/films.example/{path}?{signed}", host="edge.example").response()
        for path in "ab"
    ]
    assert (good.body, good.headers["content-security-policy"]) == (b"hello", "sandbox")
    assert bad.status == 403


async def test_the_manuals_example_signs_a_url(start, origin, tmp_path, monkeypatch, capsys):
    manual = (Path(__file__).parents[2] / "docs/providers.md").read_text()
    (tmp_path / "signing.key").write_bytes(KEY.as_pem(private=True))
    (tmp_path / "public.pem").write_bytes(KEY.as_pem(private=False))
    tls = certificate_for(tmp_path, "films.example")
    node = await start(provider={"tls": tls, "signing": {"issuers": {"films": "public.pem"}}})
    origin.always()
    monkeypatch.chdir(tmp_path)
    exec(manual.partition("```python")[2].partition("```")[0].replace("time.time()", "NOW"))
    target = capsys.readouterr().out.strip().removeprefix("https://films.example")
    assert (await node.get(target, sni="films.example")).status == 200
