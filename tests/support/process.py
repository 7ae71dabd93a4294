"""A node in a process of its own."""

import json
from contextlib import asynccontextmanager

from opencache.lab.stage.processes import running_node
from tests.support.node import Caller, write_settings


@asynccontextmanager
async def serving(folder, origin, *launcher, **settings):
    async with running_node(write_settings(folder, origin.url, **settings), *launcher) as child:
        caller = Caller(child.addresses)
        try:
            yield child, caller
        finally:
            caller.hang_up()


def events(child):
    return [json.loads(line)["event"] for line in child.output]
