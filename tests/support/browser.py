"""Debian's Chromium, headless, driven over a pipe by the DevTools protocol."""

import fcntl
import json
import os
import select
import shutil
import signal
import subprocess
from base64 import b64decode
from contextlib import suppress

import pytest

from support.harness import DEADLINE, until

PROGRAM = shutil.which("chromium")
need_browser = pytest.mark.skipif(not PROGRAM, reason="chromium is not installed")
_FLAGS = (
    "--headless", "--remote-debugging-pipe", "--disable-gpu", "--disable-dev-shm-usage",
    "--no-first-run", "--disable-background-networking", "--disable-component-update",
    "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *["--no-sandbox"] * (os.geteuid() == 0),  # as root it does not start otherwise
)  # fmt: skip


class Browser:
    """One tab. `events` has all that it reported, such as its requests and errors."""

    def __init__(self, folder):
        (commands, self._to), (self._from, answers) = os.pipe(), os.pipe()
        ends = [fcntl.fcntl(end, fcntl.F_DUPFD, 10) for end in (commands, answers)]
        wiring = 'exec "$@" 3<&{} 4>&{}'.format(*ends)  # the two that it expects
        command = ["bash", "-c", wiring, "-", PROGRAM, *_FLAGS, f"--user-data-dir={folder}/profile"]
        with (folder / "browser.log").open("w") as log:
            self._process = subprocess.Popen(
                [*command, "about:blank"], pass_fds=ends, stdout=log, stderr=log, process_group=0
            )
        for end in (commands, answers, *ends):
            os.close(end)
        self.events, self._unread, self._count, self._session = [], b"", 0, {}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        os.close(self._to)
        os.close(self._from)

    def open(self, url):
        if not self._session:
            tab = self._call("Target.createTarget", url="about:blank")
            self._session = self._call("Target.attachToTarget", **tab, flatten=True)
            for domain in ("Network", "Log", "Runtime"):
                self._call(f"{domain}.enable")
        self._call("Page.navigate", url=url)
        self.until("location.href != 'about:blank' && document.readyState == 'complete'")

    def value(self, script):
        answer = self._call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def until(self, script):
        return until(lambda: self.value(script), script)

    def resize(self, width, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self._call("Emulation.setDeviceMetricsOverride", **size)

    def screenshot(self, path, width):
        self.resize(width, 300)
        self.resize(width, self.value("document.documentElement.scrollHeight"))
        path.write_bytes(b64decode(self._call("Page.captureScreenshot")["data"]))

    def _call(self, method, **parameters):
        self._count += 1
        message = {"id": self._count, "method": method, "params": parameters, **self._session}
        os.write(self._to, json.dumps(message).encode() + b"\0")
        while (answer := self._read()).get("id") != self._count:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self._from], [], [], DEADLINE)[0], "the browser is silent"
            self._unread += (more := os.read(self._from, 1 << 20))
            assert more, "the browser has ended: see browser.log"
        text, _, self._unread = self._unread.partition(b"\0")
        return json.loads(text)
