"""Brokers and links that refuse, crawl or vanish."""

import asyncio
import json
import logging
import os
import socket
import ssl
import subprocess

import pytest

from cbdsbl import SetupError, UnreachableError
from cbdsbl.agents.feeds.mqtt import connection
from cbdsbl.agents.feeds.mqtt.transport import Mqtt
from cbdsbl.agents.feeds.mqtt.url import Broker, Login
from cbdsbl.protocol.loop import new_loop, run_blocking
from support.harness import DEADLINE
from support.mosquitto import numbers


def line(number, size=0):
    fields = {"frame": number, "status": "complete", "signal": "0" * size, "timestamp": number / 2}
    return json.dumps(fields).encode()


def deliver(url, lines, wait=DEADLINE):
    async def main():
        mqtt = Mqtt("0", None, url)
        async with mqtt.connected(wait, None, url):
            await mqtt.outbox.put(lines)

    run_blocking(main())


@pytest.mark.parametrize(
    ("kind", "limit"),
    [(None, "max_packet_size"), ("3.1.1", "max_packet_size"), (None, "message_size_limit")],
)
def test_an_estimate_that_is_too_large_is_named_and_passed(broker, relay, caplog, kind, limit):
    broker.start("allow_anonymous true", f"{limit} 1000")
    relay.kind, client = kind, broker.client("out")
    deliver(relay.url("out"), [line(k, 2000 * (k in (1, 3))) for k in range(5)])
    # Frames 2 and 4 were in flight behind the refused ones, and may come before their stand-ins.
    client.publish("out", {"frame": 5})  # behind all that the broker has taken
    *estimates, _ = sorted(client.estimates("out", 5), key=lambda each: each["frame"])
    assert [(each["status"], each["timestamp"]) for each in estimates] == [
        ("skipped" if k in (1, 3) else "complete", k / 2) for k in range(5)
    ]
    assert "estimate of frame 1: its 2,066 bytes" in caplog.text and limit in caplog.text


def test_each_estimate_is_sent_once_at_1_kb_a_second(broker, relay, monkeypatch):
    monkeypatch.setattr(connection, "KEEPALIVE", 1)  # a ping waits three times that for its turn
    broker.start()
    relay.rate, client = 1000, broker.client("out")
    deliver(relay.url("out"), [line(k, 300) for k in range(11)], wait=20)
    client.estimates("out", 10)
    assert numbers(map(json.loads, client.heard("out"))) == list(range(11))
    assert relay.connections == 1


def test_a_link_that_falls_silent_is_given_up(broker, relay, monkeypatch, caplog):
    monkeypatch.setattr(connection, "KEEPALIVE", 1)
    broker.start()
    client = broker.client("out")

    async def main():
        mqtt = Mqtt("0", None, relay.url("out"))
        async with mqtt.connected(DEADLINE, None, ""), asyncio.timeout(DEADLINE):
            relay.rate = 0
            await mqtt.outbox.put([line(0)])
            while "it fell silent" not in caplog.text:
                await asyncio.sleep(0.01)
            relay.rate = None

    run_blocking(main())
    assert numbers(client.estimates("out", 0)) == [0]


@pytest.mark.parametrize("hangs_up", [False, True])
def test_packets_keep_their_order_and_stay_whole_on_a_full_link(hangs_up):
    payload, mids = b"x" * 2**23, list(range(1, 2**16)) * 32  # each more than the buffers hold
    receipts = b"".join(b"\x40\x02" + mid.to_bytes(2) for mid in mids[: 2**16 - 1]) * 32

    async def main(server):
        broker = Broker(*server.getsockname(), tls=False)
        who = connection.Identity("id", "status", Login(None, None), None)
        link = connection.Connection(broker, who, mqtt5=False)
        opening = asyncio.create_task(link.open())
        with (await asyncio.to_thread(server.accept))[0] as peer, peer.makefile("rb") as stream:
            peer.settimeout(DEADLINE)
            await asyncio.to_thread(peer.recv, 4096)
            peer.sendall(b"\x20\x02\x00\x00")
            await opening
            replies = [link.publish("t", payload)]
            link.acknowledge(mids)
            replies.append(link.publish("t", b"last"))
            link.disconnect()
            if hangs_up:
                peer.shutdown(socket.SHUT_RDWR)
            else:
                sent = await asyncio.to_thread(stream.read)
                assert sent[10:] == payload + receipts + b"\x32\x09\x00\x01t\x00\x02last\xe0\x00"
        await asyncio.wait(replies, timeout=DEADLINE)
        assert all(reply.cancelled() for reply in replies)
        link.close()

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(DEADLINE)
        run_blocking(main(server))


def test_certificates_by_mosquitto_s_recipe_are_trusted(broker, tmp_path, monkeypatch):
    for command in (  # from `man mosquitto-tls`
        "req -new -x509 -days 2 -extensions v3_ca -keyout ca.key -out ca.crt -nodes -subj /CN=ca",
        "genrsa -out server.key 2048",
        "req -out server.csr -key server.key -new -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    files = {"cafile": "ca.crt", "certfile": "server.crt", "keyfile": "server.key"}
    broker.start("allow_anonymous true", *(f"{key} {tmp_path / files[key]}" for key in files))

    def as_in_python_3_13(make=ssl.create_default_context, **options):
        context = make(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    url = f"mqtts://localhost:{broker.port}/out"
    with pytest.raises(SetupError, match="Set CBDSBL_MQTT_CA_FILE"):
        deliver(url, [])
    monkeypatch.setenv("CBDSBL_MQTT_CA_FILE", os.fspath(tmp_path / "ca.crt"))
    deliver(url, [line(0)])
    with pytest.raises(SetupError, match=r"\)\. Use the host name that is on its certificate\.$"):
        deliver(broker.url("out", "mqtts"), [])


def test_a_broker_that_hangs_up_is_not_called_a_wrong_port(broker):
    broker.start("allow_anonymous true", "max_connections 1")
    broker.client("the only one")
    for wait in 1, 30:  # a loaded machine may not get as far as the hanging up in a second
        with pytest.raises(UnreachableError) as error:
            deliver(broker.url("out"), [], wait=wait)
        if "(no answer)" not in str(error.value):
            break
    error.match(r"closed it without an answer.*max_conn")
    assert "port" not in str(error.value)


@pytest.mark.parametrize("make_loop", [new_loop, asyncio.SelectorEventLoop])
def test_a_broker_that_goes_away_leaves_no_traceback(broker, caplog, make_loop):
    async def main():
        for turn in range(6):  # it dies under traffic, and at times just as the node stops
            broker.start()
            mqtt = Mqtt("0", broker.url("in"), broker.url("out"))
            with pytest.raises(InterruptedError):
                async with mqtt.connected(DEADLINE, None, ""):
                    await mqtt.outbox.put([line(k, 50_000) for k in range(100 * (turn % 2))])
                    await mqtt.outbox.delivered(turn * (turn % 2))
                    broker.process.kill()
                    if turn > 1:
                        broker.process.wait()
                    await mqtt.outbox.put([line(0)] * (turn > 3))
                    raise InterruptedError
            broker.process.wait()

    with asyncio.Runner(loop_factory=make_loop) as runner:
        runner.run(main())
    assert not [each for each in caplog.records if each.exc_info or each.levelno >= logging.ERROR]
