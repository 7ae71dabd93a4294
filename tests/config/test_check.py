"""`opencache check` on good and bad files."""

from pathlib import Path

import pytest
from click.testing import CliRunner

from opencache.cli import main
from opencache.config.document import Document
from opencache.config.settings import Settings
from opencache.config.units import parse_duration, parse_size
from tests.support.node import certificate_for

EXAMPLES = Path(__file__).parents[2] / "config"
FILMS = """\
providers:
  - name: films
    hosts: [films.example]
    origin: http://127.0.0.1:8000
"""
NEWS = FILMS.partition("\n")[2].replace("films", "news")
SEALED = """\
listen: {https: 127.0.0.1:8443, control: 127.0.0.1:9443}
providers:
  - name: films
    hosts: [films.example]
    sealed: unix:edge.sock
    token_file: token
"""
OPERATOR = "operator: {url: 'http://127.0.0.1:9443', token_file: token}\n"


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for host in ("films.example", "news.example"):
        certificate_for(tmp_path, host, stem=host.partition(".")[0])
    (tmp_path / "token").write_text("secret\n")

    def check(text, command="check"):
        (tmp_path / "c.yaml").write_bytes(text.encode() if isinstance(text, str) else text)
        return CliRunner().invoke(main, [command, "--config", "c.yaml"])

    return check


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "storage:\n  slot: 5\n" + FILMS,
            "c.yaml:2: storage.slot: unknown key; did you mean slots",
        ),
        *[
            (f"{FILMS}    {rule}\n", f"c.yaml:{5 + rule.count(chr(10))}: providers[0].{message}")
            for rule, message in [
                ("follow_redirects: true", "follow_redirects: should list hosts"),
                ('paths:\n    - {match: "*.{ts,m4s}"}', "paths[0].match: has no {a,b}"),
                ("force_ttl: soon", "force_ttl: 'soon' is not a duration"),
                ("vary: Origin, Accept", "vary[0]: 'Origin, Accept' is not one header name"),
                ("vary: [X-Forwarded-For]", "vary[0]: X-Forwarded-For differs for each client"),
                ("unkeyed_query: [a=1]", "unkeyed_query[0]: 'a=1' is not one parameter's name"),
                ("ignore_query: t\n    unkeyed_query: [t]", "unkeyed_query[0]: t is in ignore_q"),
                ("response_headers: {Set-Cookie: a}", "response_headers.Set-Cookie: is set by"),
                ('response_headers: {A: "b\\r\\nC: d"}', "response_headers.A: holds a line break"),
                (
                    "follow_redirects: [https://a/]",
                    "follow_redirects[0]: 'https://a/' is not a host",
                ),
                (
                    "paths:\n    - {match: a.ts}",
                    "paths[0].match: is matched against the whole path",
                ),
                (
                    'paths:\n    - {match: "/a?b=*"}',
                    "paths[0].match: is matched against the path w",
                ),
                ("paths:\n    - {match: /a, origin: b}", "paths[0].origin: unknown key"),
                (
                    'paths:\n    - {match: "*"}\n    - {match: /a}',
                    "paths[1].match: is never reached",
                ),
            ]
        ],
        ("proxy_protocol: true\n" + FILMS, "c.yaml:1: proxy_protocol: needs trusted_proxies"),
        (FILMS + "    origin: http://b\n", "c.yaml:5: providers[0].origin: repeated key"),
        (
            FILMS + NEWS.replace("news.example", "FILMS.example."),
            "c.yaml:6: providers[1].hosts[0]: films.example already belongs to provider films",
        ),
        (
            FILMS + "    min_slots: 1000\n" + NEWS + "    min_slots: 25\n",
            "c.yaml:9: providers[1].min_slots: the providers' min_slots add up to 1025",
        ),
        (
            FILMS + "    tls:\n      certificate: films.pem\n      key: news.key\n",
            "c.yaml:7: providers[0].tls.key: news.key does not match the certificate films.pem",
        ),
        (
            FILMS + "    tls: {certificate: gone.pem, key: films.key}\n",
            "c.yaml:5: providers[0].tls.certificate: gone.pem: cannot be read",
        ),
        (FILMS + "    tls: {certificate: token, key: films.key}\n", "not a PEM certificate"),
        (FILMS + "    tls: {certificate: films.pem, key: token}\n", "not a PEM private key"),
        (FILMS.replace("http:", "https:") + "    origin_ca: token\n", "holds no PEM certificate"),
        (FILMS + "    signing: {issuers: {a: token}}\n", "signing.issuers.a: token is not a JWK"),
        (FILMS + "    token_file: films.pem\n", "should hold one token"),
        (FILMS + "    token_file: token\n" + NEWS + "    token_file: token\n", "same token"),
        (FILMS + "    origin_headers: {CDN-Loop: x}\n", "is set by the node"),
        ("storage: {slot_size: 1M}\n" + FILMS, "c.yaml:1: storage.slot_size: '1M' is ambiguous"),
        ("allocator: {period: soon}\n" + FILMS, "allocator.period: 'soon' is not a duration"),
        ("allocator: {policy: static}\n" + FILMS, "providers[0].slots: is required by policy"),
        ("listen: {http: 8080}\n" + FILMS, "listen.http[0]: '8080' is not an IP address and port"),
        ("listen: {http: 0.0.0.0:80, admin: 0.0.0.0:90}\n" + FILMS, "needs admin.token_file"),
        ("listen: {http: 0.0.0.0:80, control: 0.0.0.0:90}\n" + FILMS, "needs control.tls"),
        (FILMS.replace("[films", "[*.films"), "put quotes around"),
        ("storage: {size: 500GB}\n" + FILMS, "storage.size: unknown key; did you mean capacity?"),
        ("storage: {capacity: 1GB, slots: 5}\n" + FILMS, "give only one of the two"),
        ("storage: {capacity: 500}\n" + FILMS, "capacity: is less than one slot of 1 MiB"),
        (
            "listen: {http: 0.0.0.0:80, admin: 127.0.0.1:80}\n" + FILMS,
            "admin: 127.0.0.1:80 is already used by http",
        ),
        (FILMS.partition("    origin")[0], "c.yaml:2: providers[0].origin: is required"),
        (SEALED + "    origin: http://a\n", "c.yaml:7: providers[0].origin: belongs in the sealed"),
        (SEALED.replace("    token_file: token\n", ""), "providers[0].token_file: is required"),
        (SEALED.replace("films.example", "192.0.2.1"), "hosts[0]: should be a name"),
        (SEALED.replace("control", "admin"), "sealed: needs listen.control"),
        (SEALED.replace("https", "http"), "sealed: needs listen.https"),
        (SEALED.replace("unix:edge.sock", "127.0.0.1:8443"), "is this node's own listener"),
        (SEALED.replace("edge", "e" * 108), "can be at most 107 bytes"),
        (SEALED.replace("unix:", ""), "or a socket, such as unix:"),
        (OPERATOR.replace("9443", "9443/api/lease") + FILMS, "without /api/lease"),
        (OPERATOR + SEALED, "sealed: is for the operator's settings"),
        (OPERATOR.replace("127.0.0.1", "edge.example") + FILMS, "url: is off loopback"),
        (OPERATOR.replace("}", ", ca: token}") + FILMS, "operator.ca: token holds no PEM"),
        ("", "c.yaml:1: providers: is required"),
        ("- a\n", "should be a block of keys"),
        ("a: &a [*a]\n", "too many or too deeply nested"),
        (b"# caf\xe9\n", "c.yaml:1: not UTF-8"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_is_refused_with_its_line_key_and_cause(check, text, message):
    result = check(text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_any_encoding_and_line_ending_reads_the_same(tmp_path, encoding):
    text = FILMS.replace("name: films", "name: ciné")
    (tmp_path / "clean").write_text(text, encoding="utf-8")
    (tmp_path / "saved").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    clean, saved = (Document(tmp_path / name).parse(Settings) for name in ("clean", "saved"))
    assert saved == clean


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            FILMS + "    tls: {certificate: news.pem, key: news.key}\n",
            "c.yaml:5: providers[0].tls.certificate: does not cover films.example",
        ),
        ("storage: {capacity: 3PB}\n" + FILMS, "capacity: 2728.5 TiB is more than this machine's"),
        ("storage: {slots: 3e9, path: a/b}\n" + FILMS, "slots: 2861 TiB is more than the disk has"),
        (
            "storage: {memory: 8GiB}\n" + FILMS,
            "memory: has no effect without storage.path or workers: the capacity is 1 GiB",
        ),
        (FILMS.replace("127.0.0.1:8000", "films.example"), "may lead back to this node"),
        (FILMS.replace("8000", "8080"), "origin: is this node's own listener"),
        (FILMS + "    ignore_query: [“utm_*”]\n", "ignore_query[0]: has curly quotes"),
        (SEALED, "c.yaml:3: providers[0]: has no max_slots"),
        ("listen: {https: 'unix:a'}\n" + FILMS, "but operator is not set"),
        (OPERATOR + FILMS, "listen.https: needs trusted_proxies and proxy_protocol"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_likely_mistake_draws_a_warning(check, text, warning):
    result = check(text)
    assert result.exit_code == 0
    assert warning in result.stderr


def test_it_prints_what_it_understood(check):
    result = check("storage: {capacity: 2 GB, slot_size: 10MiB}\n" + FILMS + "    min_slots: 5\n")
    assert (result.stderr, result.stdout.splitlines()) == (
        "",
        [
            "c.yaml is good: 1 provider, 190 slots of 10 MiB in memory.",
            "Capacity: 1.9 GiB (1.99 GB)",
            "films: films.example; from http://127.0.0.1:8000; no TLS; at least 50 MiB",
        ],
    )


def test_a_bad_host_draws_one_error(check):
    (error,) = check(FILMS.replace("[films.example]", "['https://a.example']")).stderr.splitlines()
    assert "write it with no scheme or path" in error


def test_a_tilde_is_the_home_folder_unless_a_store_is_under_that_name(check, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    settings = "storage: {path: ~/cache, slots: 1}\n" + FILMS
    assert f"in {tmp_path}/home/cache" in check(settings).stdout
    (tmp_path / "~/cache").mkdir(parents=True)
    result = check(settings)
    assert ("in ~/cache" in result.stdout, "a folder named ~" in result.stderr) == (True, True)


@pytest.mark.parametrize(
    ("parse", "written", "value"),
    [
        (parse_size, "512MiB", 512 * 2**20),
        (parse_size, "2 GB", 2 * 10**9),
        (parse_size, "1.5kib", 1536),
        (parse_duration, "0.5s", 0.5),
        (parse_duration, "1h", 3600),
        (parse_duration, "1h 30m", 5400),
    ],
)
def test_units(parse, written, value):
    assert parse(written) == value


@pytest.mark.parametrize("name", ["opencache.yaml", "production.yaml", "paper.yaml"])
def test_the_shipped_examples_are_well_formed(name):
    assert Document(EXAMPLES / name).parse(Settings).providers
