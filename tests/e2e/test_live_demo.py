"""`cbdsbl demo --live`, on a terminal and off it."""

import os
import re
import select
import signal
import subprocess
import sys

import pytest

from support.harness import DEADLINE, ENVIRONMENT, assert_one_error, cbdsbl


def test_without_a_terminal_it_lists_the_changes_that_the_radios_follow():
    done = cbdsbl("demo", "--live", "--frames=45")
    assert (done.returncode, done.stderr) == (0, "") and "\x1b" not in done.stdout
    occupied, found, alone = (
        re.findall(rf"\d  {name} +(.*)", done.stdout) for name in ("occupied", "found", "alone")
    )
    assert set(alone[0].split()) < set(occupied[0].split())
    assert len(occupied) == 2 and [found[0], found[-1]] == occupied
    assert float(re.search(r"of 45 frames.* was (.*) dB", done.stdout)[1]) < -20


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_ctrl_c_gives_the_terminal_back():
    ours, theirs = os.openpty()
    command = [sys.executable, "-P", "-m", "cbdsbl", "demo", "--live"]
    environment = ENVIRONMENT | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}

    def read_until(text):
        seen = b""
        while text not in seen:
            assert select.select([ours], [], [], DEADLINE)[0], seen
            seen += os.read(ours, 65536)
        return seen

    with subprocess.Popen(command, stdout=theirs, stderr=subprocess.PIPE, env=environment) as demo:
        try:
            assert b"On the air" in read_until(b"Frame 3:")
            demo.send_signal(signal.SIGINT)
            ending = read_until(b"The channels were right")
            assert demo.communicate(timeout=DEADLINE) == (None, b"") and demo.returncode == 0
        finally:
            demo.kill()
            os.close(ours)
            os.close(theirs)
    assert b"\x1b[?1049l" in ending and b"\x1b[?25h" in ending  # its own screen, and the cursor


def test_frames_without_live_is_refused():
    done = cbdsbl("demo", "--frames=3")
    assert done.returncode == 2
    assert_one_error(done.stderr, "Add --live")
