"""How fast one load generator can go: flat out over HTTPS, on 1 KiB hits from a live node.

python -m tools.bench_loadgen
"""

import time

import click

from opencache.lab.commands import run_until_signalled
from opencache.lab.loadgen import LoadGenerator
from opencache.lab.rig import running_rig
from opencache.lab.traffic import Traffic
from opencache.lab.workload import Workload

WORKLOAD = {
    "slots": 1000,
    "rate": 1000,
    "duration": 100,
    "providers": [{"name": "films", "objects": 100, "object_size": "1KiB"}],
}


@click.command(help=__doc__)
def main() -> None:
    run_until_signalled(_measure(Workload.model_validate(WORKLOAD)))


async def _measure(workload: Workload) -> None:
    async with running_rig(workload) as rig:
        generator = LoadGenerator(Traffic(workload), rig.target, connections=32, flat_out=True)
        started = time.process_time()
        await generator.run()
        spent = time.process_time() - started
    summary = generator.summary()
    click.echo(
        f"{summary['requests_per_second']:,.0f} requests a second, "
        f"{summary['requests'] / spent:,.0f} a second of the generator's CPU; "
        f"{summary['errors']} errors, {summary['wrong_bodies']} wrong bodies"
    )


if __name__ == "__main__":
    main()
