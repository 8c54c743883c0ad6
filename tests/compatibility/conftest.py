import subprocess
import sys
from functools import cache

import pytest

from testbed import release


@pytest.fixture(scope="session")
def environment_of(tmp_path_factory):
    """Given a commit, the environment in which `python -P` imports that release."""

    @cache
    def unpacked(commit):
        if not release.in_history(commit):
            pytest.skip(f"git has no commit {commit} here")
        folder = tmp_path_factory.mktemp(commit)
        environment = release.unpack(folder, commit)
        command = [sys.executable, "-P", "-c", "import cbdsbl; print(cbdsbl.__file__)"]
        assert folder.name in subprocess.check_output(command, env=environment, text=True)
        return environment

    return unpacked
