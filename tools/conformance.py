"""Runs the public suite behind cache-tests.fyi through a real node. Needs Node.js and npm."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click
import yaml

from opencache.lab.stage.processes import running_node

PACKAGE, VERSION = "http-cache-tests", "0.4.5"
INSTALL = Path(__file__).parent.parent / "build" / "conformance"
SUITE = INSTALL / "node_modules" / PACKAGE
NEEDED = {"required": 142, "optimal": 75}
RUN_SECONDS = 180
# The package predates RFC 9111. docs/http.md says why each of these is left out.
LEFT_OUT = [
    *(
        f"age-parse-{name}"
        for name in "nonnumeric negative float prefix-twoline dup-0 dup-0-twoline dup-old "
        "parameter numeric-parameter".split()
    ),
    *(
        f"stale-close-{name}"
        for name in ("must-revalidate", "proxy-revalidate", "no-cache", "s-maxage=2")
    ),
    "304-etag-update-response-ETag",
    "conditional-lm-fresh-no-lm",
    "partial-store-partial-reuse-partial*",
]
# The suite's origin would listen on every interface.
PIN_TO_LOOPBACK = """
const { Server } = require('net'), listen = Server.prototype.listen
Server.prototype.listen = function (port) { return listen.call(this, Number(port), '127.0.0.1') }
"""
LIST_TESTS = """
import groups from './tests/index.mjs'
console.log(JSON.stringify(groups.flatMap(group => group.tests)))
"""

Results = dict[str, Any]


@click.command()
@click.option("--workers", type=click.IntRange(1), default=1, show_default=True)
def main(workers: int) -> None:
    if not (shutil.which("node") and shutil.which("npm")):
        sys.exit("The conformance suite needs Node.js and npm.")
    if not SUITE.is_dir():
        INSTALL.mkdir(parents=True, exist_ok=True)
        quietly = ["--silent", "--no-audit", "--no-fund", "--ignore-scripts"]
        install = ["npm", "install", "--prefix", str(INSTALL), *quietly, f"{PACKAGE}@{VERSION}"]
        subprocess.run(install, check=True)
    listing = ["node", "--input-type=module", "--eval", LIST_TESTS]
    tests = {test["id"]: test for test in json.loads(subprocess.check_output(listing, cwd=SUITE))}
    with tempfile.TemporaryDirectory() as folder:
        results = asyncio.run(_run(Path(folder), workers))
    verdicts = [_report(kind, tests, results) for kind in NEEDED]
    sys.exit(not all(verdicts))


def _report(kind: str, tests: dict[str, Any], results: Results) -> bool:
    def passes(name: str) -> bool:
        return results.get(name) is True and all(map(passes, tests[name].get("depends_on", ())))

    counted = [
        name
        for name, test in tests.items()
        if test.get("kind", "required") == kind
        and not test.get("browser_only")
        and not any(fnmatchcase(name, pattern) for pattern in LEFT_OUT)
    ]
    failed = [name for name in counted if not passes(name)]
    passed = len(counted) - len(failed)
    print(f"{kind}: {passed} of {len(counted)} pass; {NEEDED[kind]} must")
    for name in failed:
        result = results.get(name)
        print(f"  {name}: {'a test that it depends on fails' if result is True else result}")
    return passed >= NEEDED[kind]


async def _run(folder: Path, workers: int) -> Results:
    (pin := folder / "pin.cjs").write_text(PIN_TO_LOOPBACK)
    (empty := folder / "empty").mkdir()
    async with _node_js(
        ["--require", str(pin), str(SUITE / "server" / "server.mjs")],
        empty,
        npm_config_protocol="http",
        npm_config_port="0",
        npm_config_pidfile=str(folder / "pid"),
    ) as server:
        origin = re.findall(r"http://\S+", (await server.readline()).decode())[0]
        provider = {"name": "suite", "hosts": "127.0.0.1", "origin": origin, "set_cookie": "store"}
        settings = {"listen": {"http": "127.0.0.1:0"}, "workers": workers, "providers": [provider]}
        (config := folder / "opencache.yaml").write_text(yaml.safe_dump(settings))
        async with (
            running_node(config) as node,
            _node_js(
                [str(SUITE / "cli.mjs")],
                empty,
                npm_config_base=node.url("http"),
                npm_package_config_id="",
            ) as client,
        ):
            # The client can linger after it has printed.
            printed = await asyncio.wait_for(client.readuntil(b"\n}\n"), RUN_SECONDS)
    results: Results = json.loads(printed)
    return results


@asynccontextmanager
async def _node_js(
    arguments: list[str], folder: Path, **variables: str
) -> AsyncIterator[asyncio.StreamReader]:
    process = await asyncio.create_subprocess_exec(
        "node",
        *arguments,
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        limit=2**22,
    )
    try:
        assert process.stdout
        yield process.stdout
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


if __name__ == "__main__":
    main()
