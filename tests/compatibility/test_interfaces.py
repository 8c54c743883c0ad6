"""Programs, command lines and messages written for an earlier release still work."""

import json
import sys
from pathlib import Path

import pytest

from cbdsbl.protocol.codec import decode, encode
from support.snapshots import describe_commands, describe_message
from testbed.release import COMMITS

STORED = Path(__file__).parent / "stored"
each_release = pytest.mark.parametrize("commit", COMMITS)
# The names of kinds and fields are internal, and only their places travel.
RENAMED = {
    "Up": "Offer", "Down": "Average", "Beat": "Heartbeat", "Call": "HeartbeatReply",
    "Recap": "FinalGamma", "Standing": "RegisterReply", "Part": "ResultChunk",
    "Circle": "MaskGroup", "terms": "run_config", "seats": "members",
    "seal": "mask", "circle": "group",
}  # fmt: skip


def stored(commit, name):
    return list(map(json.loads, (STORED / commit / name).read_text().splitlines()))


def assert_holds(now, then):
    """Fields may have been added since."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_holds(now[name if name in now else RENAMED[name]], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == then


@each_release
def test_a_program_that_uses_the_whole_api_runs(cluster, commit):
    command = sys.executable, "-P", STORED / commit / "program.py", cluster.folder, cluster.address
    program = cluster.spawn(command)
    program.ends(0)
    assert "All of it works." in program.log


@each_release
def test_every_command_still_takes_its_flags_and_needs_no_more(commit):
    today = describe_commands()
    for command, flags in stored(commit, "commands.jsonl"):
        for flag, then in flags.items():
            now, where = today[command].get(flag), f"{command} {flag}"
            assert now and now.get("takes_value") == then.get("takes_value"), where
            assert now["repeats"] or not then["repeats"], where
            assert then.get("variable") in (None, now.get("variable")), where
        required = [
            {flag for flag, facts in each.items() if facts["required"]}
            for each in (today[command], flags)
        ]
        assert required[0] <= required[1], command


@pytest.mark.parametrize(
    "sent",
    [
        pytest.param(sent, id=f"{commit}-{sent['kind']}")
        for commit in COMMITS
        for sent in stored(commit, "messages.jsonl")
    ],
)
def test_a_message_keeps_its_meaning_and_its_bytes(sent):
    message = decode(bytes.fromhex(sent["hex"]))
    assert type(message).__name__ == RENAMED.get(sent["kind"], sent["kind"])
    assert_holds(describe_message(message), sent["fields"])
    assert encode(message).hex() == sent["hex"]
