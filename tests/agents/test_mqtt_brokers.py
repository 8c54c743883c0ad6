"""Brokers that resend, cap, disconnect, retain nothing or forget. No node's process is needed."""

import asyncio
import json
import math
import re
from contextlib import asynccontextmanager, closing
from pathlib import Path

import pytest

from cbdsbl.agents.feeds.mqtt import session
from cbdsbl.agents.feeds.mqtt.transport import Mqtt
from cbdsbl.agents.feeds.stream_runner import Progress
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.protocol.loop import run_blocking
from support.harness import DEADLINE
from support.nats import Nats
from support.relay import HangUp, as_emqx

ESTIMATE = json.dumps({"frame": 0, "status": "complete", "signal": "0" * 500, "timestamp": 1})


@asynccontextmanager
async def node(source, target=None, state=None):
    mqtt = Mqtt("0", source, target)
    async with asyncio.timeout(DEADLINE), mqtt.connected(DEADLINE, state, ""):
        yield mqtt


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def publish(client, payloads, topic="in", qos=1):
    for payload in payloads:
        await asyncio.to_thread(client.publish, topic, payload, qos=qos)


async def read(mqtt, count):
    return [(await anext(mqtt.inbox.payloads)).decode() for _ in range(count)]


def test_what_nats_sends_again_on_a_live_connection_counts_once(cluster):
    async def main(nats):
        async with node(nats.url("in")) as mqtt:
            client = nats.client()
            await publish(client, "aab")  # equal payloads are still different messages
            await until(lambda: nats.process.log.count("dup=true") >= 6)
            await publish(client, "c")
            assert await read(mqtt, 4) == [*"aabc"]
            assert "<<- [PUBACK" not in nats.process.log
            mqtt.inbox.settle(Progress(0, 4, 0, 4))
            await until(lambda: nats.process.log.count("<<- [PUBACK") >= 4)

    with closing(Nats(cluster)) as nats:
        nats.start(ack_wait="200ms")
        run_blocking(main(nats))


@pytest.mark.parametrize("raw", [False, True])
def test_readings_with_no_time_fill_a_window_beyond_the_broker_s_cap(broker, relay, caplog, raw):
    topics = [f"in/{row}" for row in range(60)]
    decoder = payload_options("number", 1e9, names=None if raw else topics, raw=raw)(60)

    async def main():
        frames = []
        async with node(relay.url("in/+")) as mqtt:
            for row, topic in enumerate(topics):
                await publish(client, [row], topics[0] if raw else topic)
                frames += decoder.feed(await anext(mqtt.inbox.payloads), 0)
                mqtt.inbox.settle(Progress(0, row + 1, decoder.held, 0))
        (frame,) = frames + decoder.expire(math.inf)
        assert [each[1] if raw else each for each in frame.y.tolist()] == list(range(60))

    broker.start()
    relay.kind, client = "capped", broker.client()
    run_blocking(main())
    assert caplog.text.count("Add --state") == 1


@pytest.mark.parametrize("reply", [b"\xe0\x01\x87", b"\xe0\x02\x87\x00", b""])
def test_an_estimate_outlives_disconnections_that_are_not_for_its_size(
    broker, relay, monkeypatch, caplog, reply
):
    async def main():
        async with node(None, relay.url("out")) as mqtt:
            await mqtt.outbox.put([ESTIMATE.encode()])
            await until(lambda: relay.connections > 6)
            relay.edit = bytes

    monkeypatch.setattr(session, "_LONGEST_PAUSE", 0.05)
    broker.start()
    client = broker.client("out")
    relay.edit = lambda packet: HangUp(reply) if b'"frame"' in packet else packet
    run_blocking(main())
    assert client.estimates("out", 0) == [json.loads(ESTIMATE)]
    assert "too many" not in caplog.text
    assert ("it disconnected: Not authorized" in caplog.text) == bool(reply)


def test_a_disconnection_for_size_skips_the_estimate(broker, relay, caplog):
    async def main():
        async with node(None, relay.url("out")) as mqtt:
            await mqtt.outbox.put([ESTIMATE.encode()])

    broker.start()
    client = broker.client("out")
    relay.edit = lambda packet: HangUp(b"\xe0\x01\x95") if len(packet) > 500 else packet
    run_blocking(main())
    assert client.estimates("out", 0)[0]["status"] == "skipped" and "too many" in caplog.text


def test_a_broker_that_retains_nothing_gets_the_status_all_the_same(broker):
    async def main():
        async with node(broker.url("in"), broker.url("out")) as mqtt:
            await publish(client, "a")
            assert await read(mqtt, 1) == ["a"]
        async with asyncio.timeout(DEADLINE):
            await until(lambda: "offline" in client.heard("out/status"))

    broker.start("allow_anonymous true", "retain_available false")
    client = broker.client("out/status")
    run_blocking(main())
    assert client.heard("out/status")[0] == "online"


def test_a_session_that_the_broker_lost_is_told_and_counted(broker, caplog):
    async def restart(mqtt, forget):
        broker.stop()
        await until(lambda: mqtt.fault())
        if forget:
            (broker.folder / "mosquitto.db").unlink()
        broker.start()
        await until(lambda: not mqtt.fault())
        return mqtt.lost_sessions()

    async def main():
        async with node(broker.url("in")) as mqtt:
            assert await restart(mqtt, False) == 0 and "session" not in caplog.text
            assert await restart(mqtt, True) == 1

    broker.start()
    run_blocking(main())
    assert "has lost this node's session" in caplog.text and "lost in all: 1" in caplog.text


def test_tasmota_s_recipe_loses_no_reading_in_a_restart(broker, tmp_path):
    page = (Path(__file__).parents[2] / "docs/mqtt.md").read_text()
    recipe = page.partition("### Tasmota")[2].partition("###")[0]

    async def main():
        async with node(broker.url("in"), state=tmp_path) as mqtt:
            await publish(client, "12", qos=0)
            assert await read(mqtt, 2) == [*"12"]
            await mqtt.inbox.ledger.caught_up()
        await until(
            lambda: re.search(r"Client cbdsbl\w+ (disconnected|closed)", broker.process.log)
        )
        await publish(client, "34", qos=0)
        await publish(client, "5")  # its receipt shows that the broker has the others
        async with node(broker.url("in"), state=tmp_path) as mqtt:
            assert await read(mqtt, 5) == [*"12345"]

    assert "--state" in re.search("```sh(.*?)```", recipe, re.DOTALL)[1]
    settings = re.search("```conf\n(.*?)```", recipe, re.DOTALL)[1].splitlines()
    broker.start("allow_anonymous true", *settings)
    client = broker.client()
    run_blocking(asyncio.wait_for(main(), DEADLINE))


@pytest.mark.parametrize("emqx", [True, False])
def test_a_queue_is_read_as_a_shared_subscription(broker, relay, emqx):
    async def main():
        async with node(relay.url("$queue/in/+")) as mqtt:
            await publish(client, "a", "in/1" if emqx else "$queue/in/1")
            assert await read(mqtt, 1) == ["a"]

    broker.start()
    relay.edit, client = as_emqx if emqx else None, broker.client()
    run_blocking(main())
