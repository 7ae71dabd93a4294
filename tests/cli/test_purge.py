"""`purge` and `preposition` against a scripted provider API. tests/deployment has real nodes."""

import asyncio
import socket
import ssl

import pytest
import trustme
from aiohttp import web
from click.testing import CliRunner

from opencache.cli import main
from tests.admin.served import listening
from tests.support.lab import opencache

URL = "https://films.example/a.mp4"


class Api:
    def __init__(self):
        self.triggers = []
        self.busy_replies = 0
        self.result = {"status": "complete"}
        self.location = "/OC/CMI/triggers/1"
        self.app = web.Application(client_max_size=2**20)
        self.app.router.add_post("/OC/CMI/triggers", self._accept)
        self.app.router.add_get("/OC/CMI/triggers/1", self._report)

    async def _accept(self, request):
        if request.headers["Authorization"] != "Bearer sesame":
            return web.json_response({"error": "unknown token"}, status=401)
        assert request.headers["Content-Type"] == "application/cdni; ptype=ci-trigger-command"
        if self.busy_replies:
            self.busy_replies -= 1
            return web.json_response({"error": "too many"}, status=429)
        self.triggers.append((await request.json())["trigger"])
        headers = {"Location": self.location}
        return web.json_response({"status": "pending"}, status=201, headers=headers)

    async def _report(self, request):
        return web.json_response(self.result)


@pytest.fixture
async def api():
    api = Api()
    async with listening(api.app) as api.url:
        yield api


@pytest.fixture
def closed_port():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield closed.getsockname()[1]


@pytest.fixture
def run(api, tmp_path):
    (tmp_path / "token").write_text("sesame\n")

    async def run(command, *arguments):
        line = [command, "--node", api.url, "--token-file", tmp_path / "token", *arguments]
        return await asyncio.to_thread(CliRunner().invoke, main, list(map(str, line)))

    return run


@pytest.mark.parametrize(
    ("words", "kind"),
    [
        (["purge"], "purge"),
        (["purge", "--invalidate"], "invalidate"),
        (["preposition"], "preposition"),
    ],
)
async def test_it_sends_a_trigger_and_waits_for_the_result(api, run, words, kind):
    result = await run(*words, URL)
    assert (result.exit_code, result.stdout) == (0, f"{api.url}: complete\n")
    assert api.triggers == [{"type": kind, "content.urls": [URL]}]


async def test_a_processed_pattern_is_success(api, run):
    api.result = {"status": "processed"}
    result = await run("purge", "--pattern", "https://films.example/*", "--case-sensitive")
    assert (result.exit_code, result.stdout) == (0, f"{api.url}: processed\n")
    assert api.triggers[0]["content.patterns"] == [
        {"pattern": "https://films.example/*", "case-sensitive": True, "match-query-string": False}
    ]


async def test_a_file_is_read_as_an_editor_saved_it(api, run, tmp_path):
    lines = f"# old films\r\n\r\n {URL} \r\n{URL}\r\nhttps://café.example/é a%2f?b=[1]#top"
    (tmp_path / "urls").write_bytes(lines.encode("utf-16"))
    await run("purge", "--file", tmp_path / "urls")
    assert api.triggers[0]["content.urls"] == [
        URL,
        "https://xn--caf-dma.example/%C3%A9%20a%2f?b=[1]",
    ]


@pytest.mark.parametrize(
    ("flag", "member", "lines", "padding", "triggers"),
    [
        ("--file", "content.urls", 10_001, 0, 2),
        ("--file", "content.urls", 300, 8000, 3),
        ("--pattern-file", "content.patterns", 257, 0, 2),
    ],
)
async def test_a_long_list_is_split(api, run, tmp_path, flag, member, lines, padding, triggers):
    (tmp_path / "list").write_text("\n".join(f"{URL}{'x' * padding}{n}" for n in range(lines)))
    assert (await run("purge", flag, tmp_path / "list")).exit_code == 0
    assert len(api.triggers) == triggers
    assert sum(len(trigger[member]) for trigger in api.triggers) == lines


async def test_a_node_that_is_down_is_named_and_the_others_are_purged(api, run, closed_port):
    result = await run("purge", URL, "--node", f"127.0.0.1:{closed_port}")
    assert (result.exit_code, result.stdout) == (1, f"{api.url}: complete\n")
    assert f"127.0.0.1:{closed_port}: not reached: Connection refused" in result.stderr
    assert "still hold the old content" in result.stderr


async def test_a_busy_node_is_asked_again(api, run):
    api.busy_replies = 2
    assert (await run("purge", URL)).exit_code == 0
    assert len(api.triggers) == 1


async def test_failures_are_listed_as_plain_text(api, run):
    error = {"error": "econtent", "description": "404\x1b[2J", "content.urls": [URL]}
    api.result = {"status": "failed", "errors": [error]}
    result = await run("preposition", URL)
    assert result.exit_code == 1
    assert f"failed: {URL}: 404\\x1b[2J" in result.stderr


@pytest.mark.parametrize("reply", [{"status": "cancelled"}, {"status": "failed", "errors": 3}, {}])
async def test_any_other_ending_is_failure(api, run, reply):
    api.result = reply
    result = await run("purge", URL)
    assert (result.exit_code, result.stdout) == (1, "")
    assert f"Not done on 1 of 1: {api.url}" in result.stderr


async def test_the_wait_is_bounded(api, run):
    api.result = {"status": "active"}
    result = await run("purge", URL, "--timeout", "0.2s")
    assert result.exit_code == 1
    assert "after 0.2 s; see --timeout" in result.stderr


async def test_a_refusal_gives_the_nodes_cause(run, tmp_path):
    (tmp_path / "token").write_text("wrong")
    result = await run("purge", URL)
    assert result.exit_code == 1
    assert "answered 401: unknown token" in result.stderr


async def test_the_token_does_not_follow_a_location_to_another_server(api, run, closed_port):
    api.location = f"http://127.0.0.1:{closed_port}/OC/CMI/triggers/1"
    assert (await run("purge", URL)).exit_code == 0


async def test_a_nodes_certificate_is_verified(run, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    async with listening(Api().app, tls) as url:
        assert "certificate is not trusted" in (await run("purge", URL, "--node", url)).stderr
        assert (await run("purge", URL, "--node", url, "--ca", tmp_path / "ca.pem")).exit_code == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "nothing to purge"),
        (["films.example/a.mp4"], "is not a URL"),
        (["https:///a.mp4"], "is not a URL"),
        (["--pattern", "/films/*"], "is not a pattern"),
        (["https://films.example/a/*"], "a URL has no wildcards"),
        (["--pattern", "https://films.example/a/.*"], "is a regular expression"),
        (["--pattern", r"https://films.example/*\.ts"], "is a regular expression"),
        (["--pattern", "https://films.example/*.{ts,m4s}"], "give a pattern for each"),
        (["--pattern", "https://films.example/season-1/"], "end it with /*"),
        (["--pattern", "https://films.example"], "end it with /*"),
        (["--pattern", "https://films.example/[ab].mp4"], "is a regular expression"),
        (["https://films.example/{a,b}.mp4"], "a URL has no wildcards"),
        ([f"{URL}|x"], "more than a URL"),
        ([URL, "--timeout=0s", "--timeout", "never"], "--timeout is given twice; the last one"),
        (["--file", "no-such-file"], "no-such-file: cannot be read"),
        ([URL, "--ca", "no-such-file"], "cannot be read as PEM"),
        ([URL, "--token-file", "/dev/null"], "should hold a token"),
        ([URL, "--timeout", "soon"], "is not a duration"),
    ],
)
async def test_bad_input_is_refused_before_anything_is_sent(api, run, arguments, cause):
    result = await run("purge", *arguments)
    assert (result.exit_code, api.triggers) == (2, [])
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (f"{URL} # old", [URL]),
        (f"{URL} {URL}2\t{URL}3, {URL}4", [URL, f"{URL}2", f"{URL}3", f"{URL}4"]),
        (f'{URL},{URL}2\n"{URL}3","{URL}4"', [URL, f"{URL}2", f"{URL}3", f"{URL}4"]),
        (f"{URL};;\n,,", [URL]),
        (f'"{URL},2024-01-01",old', [f"{URL},2024-01-01"]),
        (f'sep=;\nAdded;URL\n2024-01-01;{URL}\n;\nsoon;"{URL};v=1"', [URL, f"{URL};v=1"]),
        (f"url\n{URL}", [URL]),
        (f"{URL},b.mp4\n{URL};v=1\n{URL}?next={URL},{URL}", None),
        ("https://films.example/v_,500,800,.mp4.csmil/master.m3u8", None),
        (
            "https://films.example/news 2024-01-01.mp4",
            ["https://films.example/news%202024-01-01.mp4"],
        ),
    ],
    ids=range(10),
)
async def test_a_line_purges_what_was_meant(api, run, tmp_path, text, meant):
    (tmp_path / "urls").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert (await run("purge", "--file", tmp_path / "urls")).exit_code == 0
    assert api.triggers[0]["content.urls"] == (meant or text.split())


@pytest.mark.parametrize(
    "line",
    [
        "nonsense",
        f"{URL},2024-01-01",
        f"{URL} old",
        f"{URL}\t12",
        "https://films.example/a;01.02.2024",
    ],
)
async def test_a_bad_line_is_named(api, run, tmp_path, line):
    (tmp_path / "urls").write_text(f"{URL}\n{line}\n")
    result = await run("purge", "--file", tmp_path / "urls")
    assert (result.exit_code, api.triggers, f"urls:2: {line!r}" in result.stderr) == (2, [], True)


async def test_arguments_pasted_from_a_letter_purge_what_was_meant(api, run):
    await run("purge", f"{URL},", f"“{URL}2”", f"{URL}3”;", f"{URL}4,{URL}5")
    assert api.triggers[0]["content.urls"] == [URL, *(f"{URL}{n}" for n in range(2, 6))]


@pytest.mark.parametrize("query", ["?v=*", "?*", "$?v=*"])
async def test_a_pattern_with_a_query_purges_it(node, origin, query):
    origin.always()
    await node.get("/a.bin?v=1"), await node.get("/b.bin?v=1")
    line = ["purge", "--pattern", f"https://films.example/a.bin{query}"]
    line += [
        "--node",
        node.addresses["control"][0],
        "--token-file",
        node.config.parent / "films.token",
    ]
    assert (await asyncio.to_thread(opencache, *line)).exit_code == 0
    outcomes = [(await node.get(f"/{name}.bin?v=1")).outcome for name in "ab"]
    assert outcomes == ["fwd=uri-miss; stored", "hit"]


async def test_the_token_is_sent_in_clear_only_on_loopback(api, run, monkeypatch):
    monkeypatch.setattr("opencache.cli.triggers.is_loopback", lambda node: False)
    result = await run("purge", URL)
    assert (result.exit_code, api.triggers) == (2, [])
    assert "in clear" in result.stderr
