"""`opencache init`"""

import os
import secrets
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import click

from opencache.bundled import BUNDLED
from opencache.cli.schema import schema_text
from opencache.config.document import Document
from opencache.config.settings import Settings
from opencache.errors import UserError
from opencache.lab.commands import EXISTING_FILE
from opencache.lab.stage.certificates import self_signed
from opencache.node.setup import Setup
from opencache.node.snapshot import Snapshot
from opencache.starter import files
from opencache.starter.plan import (
    SERVICE_STORE,
    STUB,
    Plan,
    capacity_size,
    host_names,
    name_for,
    origin_url,
    provider_name,
)

USUAL_HOST, USUAL_CAPACITY = "films.example", "256MiB"
EXAMPLES = ("production.yaml", "paper.yaml", "recipes/*", "workloads/*", "paper/*")
# The unit hides these from the service.
HIDDEN = ("/home", "/root", "/tmp", "/var/tmp", "/run/user")


class NewFile(NamedTuple):
    name: str
    text: str
    is_secret: bool = False


@click.command("init")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
@click.option(
    "--host",
    "hosts",
    type=host_names,
    metavar="HOST",
    multiple=True,
    help=f"The provider's; may be repeated.  [default: {USUAL_HOST}]",
)
@click.option(
    "--origin", type=origin_url, metavar="URL", help="The provider's server.  [default: the stub]"
)
@click.option(
    "--name", type=provider_name, metavar="NAME", help="The provider's.  [default: from its host]"
)
@click.option(
    "--capacity",
    type=capacity_size,
    metavar="SIZE",
    help=f"Such as 500GB.  [default: {USUAL_CAPACITY}]",
)
@click.option(
    "--store",
    type=click.Path(file_okay=False, path_type=Path),
    help=f"A folder for the cache.  [default: memory, or with --systemd {SERVICE_STORE}]",
)
@click.option("--certificate", type=EXISTING_FILE, help="PEM.  [default: a throw-away one]")
@click.option("--key", type=EXISTING_FILE, help="The certificate's key.")
@click.option(
    "--public", is_flag=True, help="Serve ports 80 and 443 of all addresses, on all cores."
)
@click.option("--systemd", is_flag=True, help="Also write opencache.service. Implies --public.")
@click.option("--haproxy", is_flag=True, help="Also write haproxy.cfg, and listen behind it.")
@click.option("--alerts", is_flag=True, help="Also write alerts.yaml, for Prometheus.")
@click.option("--examples", is_flag=True, help="Also copy the recipes and workloads to examples/.")
def command(
    folder: Path,
    public: bool,
    systemd: bool,
    haproxy: bool,
    alerts: bool,
    examples: bool,
    **answers: Any,
) -> None:
    """Write working settings for a node, as FOLDER/opencache.yaml. It overwrites nothing.

    On a terminal, with no flag about the provider, it asks. Beside settings that exist, it can add
    the files that the last four flags name.
    """
    config, is_given = folder / files.SETTINGS, any(answers.values())
    exists = os.path.lexists(config)
    if exists and (is_given or public or not (systemd or haproxy or alerts or examples)):
        raise UserError(f"{config}: already exists, and stays as it is; name another folder")
    if not exists and not is_given and sys.stdin.isatty():
        answers = _ask(systemd=systemd, haproxy=haproxy)
    if exists and (systemd or haproxy):
        kept = Document(config).parse(Settings)
        answers["store"] = kept.storage.path
        if haproxy and not kept.trusted_proxies:
            click.echo(
                f"warning: {config} needs trusted_proxies, and haproxy.cfg its listeners", err=True
            )
    plan = _plan(folder, answers, public=public, systemd=systemd, haproxy=haproxy)
    wanted = chain(
        [] if exists else _of_a_node(plan), _extras(plan, alerts=alerts, examples=examples)
    )
    with ExitStack() as undo:
        reports = [_create(folder, each, undo, is_for_a_group=systemd) for each in wanted]
        warnings = [] if exists else Setup(Snapshot(config), time.time()).warnings
        undo.pop_all()
    for report in dict.fromkeys(reports):
        click.echo(report)
    for warning in [*warnings, *(_unit_warnings(plan) if systemd else ())]:
        click.echo(f"warning: {warning}", err=True)
    if not exists:
        click.echo("\n  ".join(["\nNext:", *_next_steps(plan)]))


def _ask(*, systemd: bool, haproxy: bool) -> dict[str, Any]:
    def ask(question: str, usual: str, read: Callable[[str], Any]) -> Any:
        while True:
            try:
                return read(click.prompt(question, usual, show_default=bool(usual)).strip())
            except ValueError as error:
                click.echo(f"  {error}")

    def path(written: str) -> Path | None:
        return Path(written).expanduser() if written else None

    def file(written: str) -> Path | None:
        if (named := path(written)) and not named.is_file():
            raise ValueError(f"there is no file {named}")
        return named

    where = "A folder for the cache" + " (Enter keeps it in memory)" * (not systemd)
    answers = {
        "hosts": [ask("The provider's host names", USUAL_HOST, host_names)],
        "origin": ask("Its origin's URL (Enter takes the stub's)", STUB, origin_url),
        "capacity": ask("The cache's capacity", USUAL_CAPACITY, capacity_size),
        "store": ask(where, str(SERVICE_STORE) * systemd, path),
    }
    if not haproxy and (pem := ask("Its certificate (Enter makes a throw-away)", "", file)):
        answers |= {"certificate": pem, "key": ask("Its key", str(pem.with_suffix(".key")), file)}
    return answers


def _plan(
    folder: Path, answers: dict[str, Any], *, public: bool, systemd: bool, haproxy: bool
) -> Plan:
    certificate, key = answers.get("certificate"), answers.get("key")
    if bool(certificate) != bool(key):
        raise UserError("--certificate and --key go together")
    if certificate and haproxy:
        raise UserError("--certificate: behind HAProxy, it goes in /etc/haproxy/certs instead")
    hosts = tuple(dict.fromkeys(chain(*answers["hosts"]))) or (USUAL_HOST,)
    store = answers["store"] or (SERVICE_STORE if systemd else None)
    return Plan(
        folder,
        answers.get("name") or name_for(hosts[0]),
        hosts,
        answers["origin"] or STUB,
        answers["capacity"] or USUAL_CAPACITY,
        store.expanduser().absolute() if store else None,
        (certificate.absolute(), key.absolute()) if certificate and key else None,
        is_public=public or systemd,
        has_systemd=systemd,
        has_haproxy=haproxy,
    )


def _of_a_node(plan: Plan) -> Iterator[NewFile]:
    yield NewFile(files.SETTINGS, files.settings(plan))
    yield NewFile(files.SCHEMA, schema_text() + "\n")
    yield NewFile(f"{plan.stem}.token", secrets.token_hex(32) + "\n", is_secret=True)
    pem, key = f"{plan.stem}.pem", f"{plan.stem}.key"
    if plan.is_self_signed and not any((plan.folder / name).exists() for name in (pem, key)):
        certificate, private = self_signed(plan.hosts)
        yield NewFile(pem, certificate.decode())
        yield NewFile(key, private.decode(), is_secret=True)
    if plan.origin == STUB:
        yield NewFile(files.WORKLOAD, files.workload(plan))


def _extras(plan: Plan, *, alerts: bool, examples: bool) -> Iterator[NewFile]:
    if plan.has_systemd:
        yield NewFile("opencache.service", files.unit(plan))
    for name, is_wanted in (("haproxy.cfg", plan.has_haproxy), ("alerts.yaml", alerts)):
        if is_wanted:
            yield NewFile(name, (BUNDLED / name).read_text())
    for path in chain.from_iterable(map(BUNDLED.glob, EXAMPLES * examples)):
        yield NewFile(f"examples/{path.relative_to(BUNDLED)}", path.read_text())


def _create(folder: Path, new: NewFile, undo: ExitStack, *, is_for_a_group: bool) -> str:
    """What to tell the user."""
    path = folder / new.name
    shown = f"the files in {folder / 'examples'}" if path.parent != folder else path
    mode = 0o644 if not new.is_secret else 0o640 if is_for_a_group else 0o600
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(path):
            return f"Kept {path}, which exists."
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            undo.callback(path.unlink)
            file.write(new.text.encode(errors="surrogateescape"))
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror}") from None
    return f"Wrote {shown}."


def _unit_warnings(plan: Plan) -> Iterator[str]:
    needed = [Path(sys.executable), plan.folder.absolute(), plan.store, *(plan.tls or ())]
    for path in filter(None, needed):
        if hidden := next(filter(path.is_relative_to, HIDDEN), None):
            yield f"the service cannot see {hidden}, so move {path} elsewhere"


def _next_steps(plan: Plan) -> Iterator[str]:
    def here(name: str) -> str:
        return shlex.quote(str(plan.folder / name))

    if plan.origin == STUB:
        yield "opencache origin &"
    if plan.has_systemd:
        yield f"cp {here('opencache.service')} /etc/systemd/system/"
        yield "systemctl enable --now opencache"
    else:
        yield f"opencache serve --config {here(files.SETTINGS)} &"
    if plan.has_haproxy:
        yield "opencache status --node 127.0.0.1:9091"
        yield f"# name your nodes in {here('haproxy.cfg')}, and give it to HAProxy"
    trust = f" --ca {here(plan.stem + '.pem')}" * plan.is_self_signed
    requests = here(files.WORKLOAD) if plan.origin == STUB else "YOUR-LOG"
    yield f"opencache loadgen {requests} --target {files.client_address(plan)}{trust}"
