"""Redirects: those that the client follows, and those that the node does."""

import pytest

from tests.support.node import AUTHORITY, serving_as
from tests.support.origin import FRESH, File, ScriptedOrigin, content

FILM = content(5000)


def redirect(location, headers=(), status=302):
    return lambda asked: asked.respond(b"moved", {"Location": location, **dict(headers)}, status)


@pytest.mark.parametrize(
    ("written", "seen"),
    [
        ("http://inner.example/site/dir/", "/dir/"),
        ("http://inner.example:{port}/site/dir/?a=1#b", "/dir/?a=1#b"),
        ("//127.0.0.1:{port}/site/dir/", "/dir/"),
        ("/site/dir/", "/dir/"),
        ("/site", "/"),
        ("dir/", "dir/"),
        ("https://inner.example/site/dir", "https://films.example/dir"),
        ("/sitemap", "/sitemap"),
        ("/site//evil.example/", "/site//evil.example/"),
        ("http://inner.example:1/site/dir/", "http://inner.example:1/site/dir/"),
        ("http://other.example/site/dir/", "http://other.example/site/dir/"),
    ],
)
async def test_a_location_on_the_origin_becomes_one_that_a_client_can_follow(
    start, origin, written, seen
):
    node = await start(provider={"origin": origin.url + "/site", "origin_host": "inner.example"})
    origin.answer = redirect(written.format(port=origin.port), status=301)
    assert (await node.get("/dir")).headers["location"] == seen


async def test_a_stored_redirect_suits_any_port(node, origin):
    origin.answer = redirect("http://films.example/dir/", FRESH, 301)
    await node.get("/dir", host="films.example:8443")
    hit = await node.get("/dir", host="films.example:9000")
    assert (hit.outcome, hit.headers["location"]) == ("hit", "/dir/")


@pytest.fixture
async def storage():
    running = await ScriptedOrigin().start(host="127.0.0.2")
    running.answer = File(FILM, headers={"Cache-Control": "public, max-age=60"})
    yield running
    await running.stop()


@pytest.fixture
async def following(start):
    own = {"follow_redirects": "127.0.0.2", "origin_headers": {"X-Secret": "1"}}
    return await start(provider=own, storage={"slice_size": 1024})


async def test_a_listed_host_is_followed_and_stored_under_the_url_asked_for(
    following, origin, storage
):
    origin.answer = redirect(storage.url + "/blob?signature=1")
    assert (await following.get(headers={"Range": "bytes=0-9"})).body == FILM[:10]
    assert (await following.get()).body == FILM
    assert (await following.get()).outcome == "hit"
    assert [asked.target for asked in storage.requests] == ["/blob?signature=1"] * 2
    assert storage.requests[0].headers["host"] == f"127.0.0.2:{storage.port}"


async def test_no_credential_goes_to_another_host(following, origin, storage):
    origin.answer = redirect(storage.url + "/blob")
    await following.get(headers={"Authorization": "Bearer a", "Cookie": "b", "X-Api-Key": "c"})
    assert set(storage.requests[0].headers) == {"host", "via", "cdn-loop"}
    assert origin.requests[0].headers["x-secret"] == "1"


@pytest.mark.parametrize(
    ("asked", "told"),
    [
        ({}, {"Cache-Control": "private"}),
        ({}, {"Cache-Control": "no-store"}),
        ({}, {"Cache-Control": "no-cache"}),
        ({}, {"Cache-Control": "max-age=0"}),
        ({}, {"Set-Cookie": "id=1"}),
        ({"Cookie": "id=1"}, {"Vary": "Cookie"}),
        ({"Authorization": "Bearer a"}, {}),
    ],
    ids=str,
)
async def test_a_public_file_behind_a_personal_redirect_is_personal(
    following, origin, storage, asked, told
):
    storage.answer.headers["CDN-Cache-Control"] = "max-age=60, public"
    origin.answer = redirect(storage.url + "/blob", told)
    assert (await following.get(headers=asked)).body == FILM
    origin.always(b"log in", {}, 403)
    assert (await following.get()).status == 403


@pytest.mark.parametrize(
    "location",
    [
        "http://127.0.0.3:1/a",
        "http://127.0.0.2@127.0.0.3:1/",
        "ftp://127.0.0.2/",
        "http://127.0.0.2/a b",
    ],
)
async def test_any_other_redirect_is_the_clients(following, origin, location):
    origin.answer = redirect(location)
    answer = await following.get()
    assert (answer.status, answer.headers["location"]) == (302, location)


async def test_an_unsafe_request_is_not_followed(following, origin, storage):
    origin.answer = redirect(storage.url + "/blob", status=307)
    assert ((await following.get(method="POST")).status, storage.requests) == (307, [])


@pytest.mark.parametrize(("depth", "status"), [(5, 200), (6, 502)])
async def test_the_origins_own_redirects_are_followed_five_deep(following, origin, depth, status):
    def answer(asked):
        left = int(asked.target.rpartition("/")[2])
        redirect(str(left - 1))(asked) if left else asked.respond(asked.headers["x-secret"])

    origin.answer = answer
    assert (await following.get(f"/down/{depth}")).status == status
    assert [asked.target for asked in origin.requests[:2]] == [
        f"/down/{depth}",
        f"/down/{depth - 1}",
    ]


@pytest.mark.https_origin
@pytest.mark.parametrize(("certified", "status"), [("127.0.0.2", 200), ("other", 502), (None, 302)])
async def test_from_https_only_verified_https_is_followed(
    start, origin, tmp_path, certified, status
):
    storage = await ScriptedOrigin().start(certified and serving_as(certified), host="127.0.0.2")
    storage.always()
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    node = await start(provider={"follow_redirects": "127.0.0.2"})
    origin.answer = redirect(storage.url + "/blob")
    assert (await node.get()).status == status
    await storage.stop()


@pytest.mark.parametrize(
    "rules", [{"paths": [{"match": "/api/*", "bypass": True}]}, {"unkeyed_query": "token"}], ids=str
)
async def test_a_redirect_on_the_origin_escapes_no_rule(start, origin, rules):
    node = await start(provider={"follow_redirects": "127.0.0.2", "force_ttl": "1h", **rules})
    origin.answer = lambda asked: (
        asked.respond(asked.headers["cookie"])
        if "api" in asked.target
        else redirect("/api/me")(asked)
    )
    assert [(await node.get(headers={"Cookie": user})).body for user in "ab"] == [b"a", b"b"]


async def test_a_redirects_lifetime_caps_the_files(following, origin, storage, clock):
    origin.answer = redirect(storage.url + "/blob", {"Cache-Control": "max-age=5"})
    await following.get()
    assert (await following.get()).outcome == "hit"
    await clock.advance(5)
    assert (await following.get()).outcome == "fwd=stale; fwd-status=304; stored"
