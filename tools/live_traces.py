"""Replay the four traces through a live node over HTTPS, under `sdcp` and then `uniform`.

python -m tools.live_traces FOLDER
"""

from pathlib import Path

import click

from opencache.errors import UserError
from opencache.lab.commands import run_until_signalled
from opencache.lab.loadgen import LoadGenerator
from opencache.lab.rig import running_rig
from opencache.lab.tally import Tally
from opencache.lab.traffic import Traffic
from opencache.lab.workload import Workload, load_workload

WORKLOAD = Path(__file__).parent.parent / "config" / "workloads" / "traces.yaml"
REQUESTS_A_PERIOD = 1000
# The node charges an entry about this much beyond its body.
BOOKKEEPING = 1440


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--rate", type=click.IntRange(1, 10**5), default=1500, show_default=True)
def main(folder: Path, rate: int) -> None:
    try:
        workload = load_workload(WORKLOAD, folder, rate=rate)
        body = {"object_size": workload.slot_size - BOOKKEEPING}
        providers = [provider.model_copy(update=body) for provider in workload.providers]
        for policy in ("sdcp", "uniform"):
            loop = {"policy": policy, "period": REQUESTS_A_PERIOD / rate}
            changes = {
                "providers": providers,
                "allocator": workload.allocator.model_copy(update=loop),
            }
            if not run_until_signalled(_replay(workload.model_copy(update=changes))):
                raise SystemExit(1)
    except UserError as error:
        raise click.UsageError(str(error)) from None


async def _replay(workload: Workload) -> bool:
    traffic = Traffic(workload)
    async with running_rig(workload) as rig:
        # Few connections keep the requests close to their recorded order.
        generator = LoadGenerator(traffic, rig.target, connections=16, timeout=3600)
        await generator.run()
        status = await rig.status()
    total = Tally.sum(generator.tallies)
    entries = sum(provider["entries"] for provider in status["providers"])
    click.echo(
        f"{workload.allocator.policy}: hit ratio {total.hit_ratio or 0:.4f}; "
        f"{total.requests:,} requests in {generator.seconds:.0f} s, {generator.late:,} late, "
        f"{total.errors.total()} errors, {total.wrong_bodies} wrong bodies; "
        f"{entries:,} entries in slots {[provider['slots'] for provider in status['providers']]}"
    )
    return not total.errors and not total.wrong_bodies


if __name__ == "__main__":
    main()
