"""Outside programs that some tests drive."""

import asyncio
import os
import shutil
import socket
import subprocess
from contextlib import asynccontextmanager

import pytest

from tests.support.clock import until

NGINX = """
daemon off; master_process off; pid {name}.pid; error_log error.log;
events {{}}
http {{
    log_format via $http_via; log_format brief $request_uri; access_log {name}.log brief;
    log_format full '$remote_addr - $remote_user [$time_local] "$request" $status '
        '$body_bytes_sent "$http_referer" "$http_user_agent" "$host" "$http_range"';
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
    uwsgi_temp_path t; scgi_temp_path t;
    server {{ listen 127.0.0.1:{port}; root .; {more} }}
}}
"""


def require(program):
    """The program's path. Without it a test skips, except in CI, where it fails."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/local/sbin")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


async def run(program, *arguments, folder=None):
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    process = await asyncio.create_subprocess_exec(
        require(program), *map(str, arguments), stdout=subprocess.PIPE, env=direct, cwd=folder
    )
    printed, _ = await process.communicate()
    assert process.returncode == 0
    return printed.decode()


def ffmpeg(*arguments):
    return run("ffmpeg", "-nostdin", "-loglevel", "error", *arguments)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@asynccontextmanager
async def nginx_serving(folder, name="access", more=""):
    """Its URL and its process. It logs each request's target in NAME.log."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (folder / f"{name}.conf").write_text(NGINX.format(name=name, port=port, more=more))
    command = [require("nginx"), "-p", folder, "-c", f"{name}.conf", "-e", "error.log"]
    with subprocess.Popen(command) as process:
        try:
            await until(lambda: is_listening(port))
            yield f"http://127.0.0.1:{port}", process
        finally:
            process.terminate()
