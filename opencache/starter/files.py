"""The text of each file that a new node starts with."""

import json
import re
import sys
from pathlib import Path

from opencache.bundled import BUNDLED
from opencache.config.units import parse_size
from opencache.starter.plan import SERVICE_STATE, SERVICE_STORE, STUB, Plan

SETTINGS, SCHEMA, WORKLOAD = "opencache.yaml", "opencache.schema.json", "workload.yaml"
COMMENT_COLUMN = 42


def client_address(plan: Plan) -> str:
    """As a client on the node's own machine would write it."""
    if plan.has_haproxy:
        return "http://127.0.0.1:8081"
    return f"https://127.0.0.1:{443 if plan.is_public else 8443}"


def settings(plan: Plan) -> str:
    is_in_service = plan.is_public or plan.has_haproxy
    store, secret = plan.store or SERVICE_STORE, SERVICE_STATE / "secret"
    return _commented(
        f"# yaml-language-server: $schema={SCHEMA}",
        f"# Paths are relative to this file. After a change: opencache check --config {SETTINGS}",
        "",
        *_listeners(plan),
        "",
        ("# " * (not is_in_service) + "workers: auto", "one for each core"),
        "",
        "storage:",
        f"  capacity: {_text(plan.capacity)}",
        (f"  {'# ' * (not plan.store)}path: {_text(store)}", "without it, all is kept in memory"),
        *[(f"  secret_file: {secret}", "kept off the cache's disk")]
        * bool(plan.has_systemd and plan.store),
        ("  # memory: 256MiB", "the hot set in front of a disk"),
        (f"  {'# ' * (not plan.store)}eviction: adaptive", "more hits than lru, and fewer writes"),
        "",
        "providers:",
        f"  - name: {_text(plan.name)}",
        f"    hosts: [{', '.join(map(_text, plan.hosts))}]",
        (f"    origin: {_text(plan.origin)}", "the stub: opencache origin" * (plan.origin == STUB)),
        *([] if plan.has_haproxy else _tls(plan)),
        (f"    token_file: {_text(plan.stem + '.token')}", "for the provider's purges"),
        ("    # min_slots: 100", "guaranteed, in slots of 1MiB"),
        ("    # default_ttl: 1h", "where the origin states no lifetime"),
        ('    # ignore_query: ["utm_*"]', "parameters that do not change the object"),
    )


def _listeners(plan: Plan) -> list[str | tuple[str, str]]:
    admin, control = "the dashboard and metrics", "the providers' API; off loopback it needs TLS"
    if plan.has_haproxy:
        return [
            "listen:",
            ("  http: 127.0.0.1:8081", "HAProxy holds the certificates"),
            ("  admin: 127.0.0.1:9091", admin),
            ("  control: 127.0.0.1:9181", control),
            ("trusted_proxies: 127.0.0.1", "HAProxy's address"),
        ]
    return [
        "listen:",
        '  http: ["0.0.0.0:80", "[::]:80"]' if plan.is_public else "  http: 127.0.0.1:8080",
        '  https: ["0.0.0.0:443", "[::]:443"]' if plan.is_public else "  https: 127.0.0.1:8443",
        ("  admin: 127.0.0.1:9090", admin),
        ("  control: 127.0.0.1:9443", control),
    ]


def _tls(plan: Plan) -> list[str | tuple[str, str]]:
    certificate, key = plan.tls or (f"{plan.stem}.pem", f"{plan.stem}.key")
    note = "with its chain" if plan.tls else "a throw-away: clients will not trust it"
    return [
        "    tls:",
        (f"      certificate: {_text(certificate)}", note),
        f"      key: {_text(key)}",
    ]


def workload(plan: Plan) -> str:
    size = 2**16
    objects = min(10**5, max(100, 4 * parse_size(plan.capacity) // size))
    return _commented(
        "# Made-up objects, for a node whose origin is the stub. Send them with:",
        f"#   opencache loadgen {WORKLOAD} --target {client_address(plan)}"
        + f" --ca {plan.stem}.pem" * plan.is_self_signed,
        ("rate: 200", "requests a second"),
        "duration: 20s",
        (f"slots: {parse_size(plan.capacity) // 2**20}", "for opencache simulate"),
        "providers:",
        f"  - name: {_text(plan.name)}",
        f"    host: {_text(plan.sample_host)}",
        f"    objects: {objects}",
        ("    zipf: 1.0", "the higher, the more requests go to a few objects"),
        "    object_size: 64KiB",
    )


def unit(plan: Plan) -> str:
    """It runs this very installation on this folder's settings."""
    script = Path(sys.executable).with_name("opencache")
    program = _word(script) if script.exists() else f"{_word(Path(sys.executable))} -m opencache"
    text = (BUNDLED / "opencache.service").read_text()
    text = text.replace("/opt/opencache/bin/opencache", program)
    text = text.replace(
        "/etc/opencache/opencache.yaml", _word(plan.folder.absolute() / SETTINGS).replace("$", "$$")
    )
    if plan.store and not plan.store.is_relative_to(SERVICE_STORE):
        text = text.replace("LimitNOFILE", f"ReadWritePaths={_word(plan.store)}\nLimitNOFILE")
    return text


def _word(path: Path) -> str:
    """One word of a unit."""
    return _text(path, plain=r"[\w./-]+").replace("%", "%%")


def _text(value: object, plain: str = r"(?!(?i:null)$)[\w/][\w./:-]*(?<!:)") -> str:
    return (
        str(value)
        if re.fullmatch(plain, str(value))
        else json.dumps(str(value), ensure_ascii=False)
    )


def _commented(*lines: str | tuple[str, str]) -> str:
    rows = ((each, "") if isinstance(each, str) else each for each in lines)
    return "".join(
        f"{line:{COMMENT_COLUMN}} # {why}\n" if why else f"{line}\n" for line, why in rows
    )
