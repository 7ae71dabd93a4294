"""`opencache serve` as a process: signals, descriptors, and what it lets slip."""

import asyncio
import json
import re
import resource
import signal
import socket
import ssl
import sys
from contextlib import suppress

import pytest

from tests.support.client import Cut
from tests.support.clock import until
from tests.support.node import TRIGGERS, certificate_for, hello_for, url, write_settings
from tests.support.origin import FRESH, File
from tests.support.process import events, serving

MARK = "zqxmarkerzqx"


async def test_sighup_reloads_and_sigterm_drains_and_exits_0(tmp_path, origin, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + manager.getsockname()[1:].decode())
        async with serving(tmp_path, origin) as (child, caller):
            write_settings(tmp_path, origin.url, providers={"news": {}})
            child.process.send_signal(signal.SIGHUP)
            await until(lambda: "reloaded" in events(child))
            client = await caller.ask(host="news.example")
            asked = await origin.next()
            child.process.terminate()
            await until(lambda: "draining" in events(child))
            asked.respond(b"finished")
            assert (await client.response()).body == b"finished"
            client.close()
            assert await child.process.wait() == 0
        told = [manager.recv(99).partition(b"=")[0] for _ in range(4)]
    assert told == [b"READY", b"RELOADING", b"READY", b"STOPPING"]


@pytest.mark.one_worker("it limits the one process")
async def test_running_out_of_descriptors_is_survived(tmp_path, origin):
    origin.always()
    async with serving(tmp_path, origin) as (child, caller):
        early = await caller.ask()
        await early.response()
        resource.prlimit(child.process.pid, resource.RLIMIT_NOFILE, (40, 40))
        crowd = [await caller.connect() for _ in range(60)]
        await until(lambda: "cannot accept connections" in events(child))
        assert (await early.ask().response()).outcome == "hit"
        for client in crowd:
            client.close()
        assert (await caller.get()).outcome == "hit"
    assert "fault" not in events(child)


async def test_a_server_name_that_is_not_ascii_is_not_logged(tmp_path, origin):
    tls = certificate_for(tmp_path, "films.example")
    async with serving(tmp_path, origin, provider={"tls": tls}) as (child, caller):
        client = await caller.connect("https")
        await client.send(hello_for("films.example").replace(b"films", b"f\xedlms")).reader.read(1)
        client.close()
        child.process.terminate()
        await until(lambda: "stopped" in events(child))
    assert events(child) == ["ready", "draining", "stopped"]


async def test_a_marker_in_requests_reaches_no_log_metric_reply_or_file(tmp_path, origin):
    (tmp_path / "issuer.jwk").write_text(json.dumps({"kty": "oct", "k": "k" * 43}))
    films = {"tls": certificate_for(tmp_path, "*.films.example", stem="f"), "read_timeout": "0.3s"}
    settings = {
        "providers": {
            "films": {"hosts": ["films.example", "*.films.example"], **films},
            "ruled": {
                "origin": ["http://127.0.0.1:1", origin.url],
                "follow_redirects": "127.0.0.2",
                "unkeyed_query": MARK[:3] + "*",
                "share_hosts": True,
                "paths": [{"match": "*.ts", "force_ttl": "1s"}],
            },
            "signed": {"signing": {"issuers": {"issuer": "issuer.jwk"}}},
        },
        "storage": {"path": "store"},
        "allocator": {"period": "50ms"},
        "redirection": {"host": "edge.example"},
        "trusted_proxies": "127.0.0.7",
        "proxy_protocol": True,
    }
    target, fields = f"/{MARK}?{MARK}={MARK}", {"Cookie": MARK, f"X-{MARK}": MARK}
    failures = [
        lambda asked: asked.close(),
        lambda asked: None,
        lambda asked: asked.send(f"{MARK}\r\n\r\n".encode()),
        lambda asked: (asked.start_chunks(), asked.send(f"{MARK}\r\n".encode()), asked.reset()),
        lambda asked: asked.respond(MARK, {"X-Bad": f"{MARK}\x01"}),
    ]
    malformed = [
        f"GET {target} HTTP/9.9\r\n{MARK}\r\n\r\n",
        f"{MARK} {target} HTTP/1.1\r\n\r\n",
        f"GET {target} HTTP/1.1\r\nHost: {MARK}\r\nX: {MARK * 9000}\r\n\r\n",
        f"POST {TRIGGERS} HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n{MARK}\r\n",
    ]
    async with serving(tmp_path, origin, **settings) as (child, caller):
        origin.answer = File(MARK.encode(), headers={**FRESH, "X-Echo": MARK})
        host = f"{MARK}.films.example"
        for _ in range(2):
            last = await caller.get(target, fields, host=host, sni=host)
        assert last.outcome == "hit"
        await caller.get(target, fields, host=f"{MARK}.example")
        await caller.get(f"/oc/films.example{target}", fields, host="edge.example")
        await caller.get(f"{target}&URISigningPackage={MARK}", fields, host="signed.example")
        for kind in ("preposition", "invalidate", "purge", MARK):
            await caller.trigger(kind, url(target), url(target, MARK))
        await caller.trigger("purge", patterns=[url(f"/{MARK}*")])
        await caller.api(body=f'{{"{MARK}": '.encode())
        await caller.api(f"{TRIGGERS}/{MARK}", token=MARK)
        await caller.get(target, fields, host="ruled.example")
        for place in (f"http://127.0.0.2:1{target}", target):
            origin.always(b"", {"Location": place}, 302)
            assert (await caller.get(f"/b{target}", fields, host="ruled.example")).status == 502
        origin.answer = lambda asked: asked.head({"Upgrade": MARK, "Connection": "upgrade"}, 101)
        await caller.get(target, fields | {"Connection": "upgrade", "Upgrade": "websocket"})
        for source in ("192.0.2.77", MARK):
            proxied = await caller.connect(source="127.0.0.7")
            with suppress(Cut):
                await (
                    proxied.send(f"PROXY TCP4 {source} 192.0.2.1 1 2\r\n".encode()).ask().response()
                )
        for number, origin.answer in enumerate(failures):
            with suppress(Cut):
                assert (await caller.get(f"{target}{number}", fields)).status in (502, 504)
        for kind in ("http", "https", "admin", "control"):
            for raw in malformed:
                with suppress(Cut):
                    await (await caller.connect(kind)).send(raw.encode()).response()
        with suppress(ssl.SSLError):
            await caller.connect("https", sni=host, tls=ssl.create_default_context())
        await until(lambda: "period" in events(child))
        paths = ("/", "/api/status", "/api/history", "/metrics", "/healthz", target)
        replies = [(await caller.admin(path)).body.decode() for path in paths]
    logged = [line for line in child.output if json.loads(line)["event"] != "ready"]
    on_disk = [f"{path.name}{path.read_bytes()}" for path in tmp_path.glob("store/**/*.*")]
    assert MARK not in "".join([*logged, *replies, *on_disk]).lower()
    assert not re.search(r"127\.0\.0\.|192\.0\.2\.", "".join([*logged, *replies]))
    assert "fault" not in events(child)


async def test_a_port_in_use_is_named(tmp_path, origin):
    config = write_settings(tmp_path, origin.url, listen={"http": f"127.0.0.1:{origin.port}"})
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "opencache", "serve", "--config", config),
        stderr=asyncio.subprocess.PIPE,
    )
    said = (await process.communicate())[1].decode()
    cause = f"listen.http: cannot listen on 127.0.0.1:{origin.port}: Address already in use"
    assert (process.returncode, said) == (2, f"{config}:2: {cause}\n")
