"""`cbdsbl demo --locate`."""

import re

from support.harness import cbdsbl


def test_the_demo_finds_its_talkers_and_its_command_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "locate-demo").mkdir()  # the user's own
    done = cbdsbl("demo", "--locate")
    assert (done.returncode, done.stderr) == (0, "")
    rows = re.findall(r"^ +\d+  (.{32})(.*)", done.stdout, re.M)
    assert len(rows) == 12 and all(truth.count("(") == found.count("(") for truth, found in rows)
    assert not any((tmp_path / "locate-demo").iterdir())
    assert cbdsbl(*done.stdout.splitlines()[-1].split()[1:]).returncode == 0
    tables = (tmp_path / folder / "sources.csv" for folder in ("locate-demo-2", "found"))
    assert len({table.read_text() for table in tables}) == 1
