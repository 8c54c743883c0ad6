"""The recipes of docs/mqtt.md, with their commands and messages as they stand."""

import math
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cbdsbl.__main__ import _application
from cbdsbl.agents.feeds.mqtt.url import parse_url
from cbdsbl.formats.streams.payloads import Received

PAGE = (Path(__file__).parents[2] / "docs/mqtt.md").read_text()
RECIPES = dict(re.findall(r"^### (.*)\n((?:(?!##+ ).*\n)*)", PAGE, re.MULTILINE))
T = 1_700_000_000  # the time of every message on the page


def block(text, language):
    return re.search(rf"```{language}\n(.*?)\n```", text, re.DOTALL)[1]


@pytest.mark.parametrize("device", ["Tasmota", "Zigbee2MQTT", "ESPHome", "Telegraf", "Node-RED"])
def test_a_recipe_reads_its_message(device, monkeypatch, tmp_path, caplog):
    started = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(*re.search(r"^export (\w+)=(.*)", PAGE, re.MULTILINE).groups())
    monkeypatch.setattr("cbdsbl.cli.node.solve_stream", lambda *given: given)
    monkeypatch.setattr("cbdsbl.cli.node.serve", started.append)
    _, *words = shlex.split(block(RECIPES[device], "sh").replace("\\\n", ""))
    result = CliRunner().invoke(_application(["node"]), words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    [(_, _, streams, decoder, *_)] = started

    topic, message = block(RECIPES[device], "text").split(" ", 1)
    assert parse_url(streams.source, "--input")[1] == topic
    has_time = device not in ("Zigbee2MQTT", "ESPHome")
    decoder.feed(Received(message.encode(), T + 5 * has_time, topic), 0)
    (frame,) = decoder.expire(math.inf)
    assert frame.number == T // 3600
    assert frame.y.tolist() == [(pytest.approx(T % 3600 / 60), 21.5)]
    assert not caplog.text
