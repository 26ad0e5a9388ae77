"""Programs from outside Python that some tests drive."""

import os
import shutil

import pytest


def require_tool(name, package=None):
    """The path of the program `name`. Without it a test is skipped, or in CI fails."""
    # Debian puts daemons in sbin, which is not on a user's path.
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if path is None:
        reason = f"{name} is not installed (Debian package: {package or name})"
        if os.environ.get("CI"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)
    return path
