"""A Compose project on a real engine, under a name of its own."""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

import yaml

from testbed.images import Images, compose_command, run

T = TypeVar("T")


def wait_for(condition: Callable[[], T], what: str, seconds: float = 120) -> T:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.2)
    return value


class Project:
    def __init__(self, images: Images, *files: Path) -> None:
        self.name, self.folder = f"cbdsbl-test-{os.urandom(4).hex()}", files[0].parent
        self.options = ["-p", self.name, *(word for file in files for word in ("-f", str(file)))]
        self.environment = {
            "CBDSBL_BASE": images.named("base"),
            "CBDSBL_IMAGE": images.named("today"),
            "CBDSBL_BROKER_IMAGE": images.named("broker"),
        }
        self._program = compose_command()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure:
                print(self.compose("logs", "--no-color", "--tail=40"))
        finally:
            self.compose("down", "--volumes", "--remove-orphans", "--timeout=0")

    def override(self, services: dict[str, Any], **more: Any) -> None:
        file = self.folder / f"override-{len(self.options)}.yaml"
        file.write_text(yaml.safe_dump({"services": services, **more}))
        self.options += ["-f", str(file)]

    def compose(self, *words: str) -> str:
        return run(*self._program, *self.options, *words, env={**os.environ, **self.environment})

    def containers(self) -> dict[str, Any]:
        """What the engine knows of each service's container."""
        label = f"--filter=label=com.docker.compose.project={self.name}"
        found = json.loads(run("docker", "inspect", *run("docker", "ps", "-aq", label).split()))
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def log(self, service: str) -> str:
        return self.compose("logs", "--no-color", "--no-log-prefix", service)

    def shown(self, service: str) -> str:
        """Its line in `docker compose ps`, in lower case."""
        return self.compose("ps", "--all", service).strip().splitlines()[-1].lower()
