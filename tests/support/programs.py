"""Outside programs that some tests drive."""

import os
import shutil

import pytest


def require(program):
    """The program's path. Without it a test skips, except in CI, where it fails."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/local/sbin")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path
