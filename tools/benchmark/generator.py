"""How fast one load generator can go: flat out over HTTPS, on 1 KiB hits from a live node."""

import time
from contextlib import AsyncExitStack

from opencache.lab.load.generator import LoadGenerator
from opencache.lab.load.scripts import MadeUp
from opencache.lab.stage.rig import running_rig
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Workload
from tools.benchmark.processes import on_server_core
from tools.benchmark.rig import Rig

WORKLOAD = {
    "slots": 1000,
    "rate": 1000,
    "duration": 100,
    "providers": [{"name": "films", "objects": 100, "object_size": "1KiB"}],
}


async def flat_out(_: Rig) -> None:
    workload = Workload.model_validate(WORKLOAD)
    async with AsyncExitStack() as stack:
        with on_server_core():
            rig = await stack.enter_async_context(running_rig(workload))
        generator = LoadGenerator(
            MadeUp(Traffic(workload)), rig.target, connections=32, flat_out=True
        )
        started = time.process_time()
        await generator.run()
        spent = time.process_time() - started
    summary = generator.summary()
    print(
        f"{summary['requests_per_second']:,.0f} requests a second, "
        f"{summary['requests'] / spent:,.0f} a second of the generator's CPU; "
        f"{summary['errors']} errors, {summary['wrong_bodies']} wrong bodies"
    )
