"""What the links take for granted about ZeroMQ."""

import asyncio

import pytest
import zmq

from cbdsbl.protocol import handshakes, links
from cbdsbl.protocol.keys import make_bundles, revise_bundles
from cbdsbl.protocol.limits import MAX_MESSAGE_BYTES, MAX_QUEUED_MESSAGES
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.protocol.machine import COORDINATOR, Dialled
from support.harness import free_address
from support.wires import ends, relay, soon
from testbed.delay_line import DelayLine

OVERSIZED = bytes(MAX_MESSAGE_BYTES + 1000)


def in_a_loop(test):
    return lambda: run_blocking(test())


async def join(server, client, address=None):
    """Gives the client as the server sees it."""
    client.dial(COORDINATOR, address or server.listen())
    client.say(COORDINATOR, b"hello")
    await soon(lambda: server.inbox)
    return server.inbox.pop()[0]


@pytest.mark.parametrize("keyed", [False, True])
def test_the_largest_message_passes_and_a_larger_one_only_costs_a_redial(keyed):
    async def check():
        async with ends(*(make_bundles({"a": []}) if keyed else [None, None])) as (server, client):
            first = await join(server, client)
            client.say(COORDINATOR, bytes(MAX_MESSAGE_BYTES))
            await soon(lambda: server.inbox)
            client.say(COORDINATOR, OVERSIZED)
            await soon(lambda: b"next" in server.heard, lambda: client.say(COORDINATOR, b"next"))
            assert set(map(len, server.heard)) == {MAX_MESSAGE_BYTES, 4}
            assert server.inbox[-1][0].route != first.route
            assert not client.faults and not client.refused_by(COORDINATOR)

    run_blocking(check())


def test_an_oversized_answer_is_logged_and_counted_and_the_peer_is_dialled_again(caplog):
    async def check():
        async with ends(None, None) as (server, client):
            server.say(first := await join(server, client), OVERSIZED)
            await soon(
                lambda: server.inbox and server.inbox[-1][0] != first,
                lambda: client.say(COORDINATOR, b"again"),
            )
            server.say(server.inbox[-1][0], b"small")
            await soon(lambda: client.inbox)
            assert client.heard == [b"small"] and client.faults["frame"].count == 1

    run_blocking(check())
    assert "cut off the coordinator at tcp://127.0.0.1:" in caplog.text


@in_a_loop
async def test_a_full_queue_drops_and_never_blocks():
    async with ends(None, None) as (server, client):
        address = free_address()
        client.dial(COORDINATOR, address)
        for _ in range(10 * MAX_QUEUED_MESSAGES):
            client.say(COORDINATOR, b"early")
        server.listen(address)
        await soon(lambda: b"late" in server.heard, lambda: client.say(COORDINATOR, b"late"))
        assert server.heard.count(b"early") == MAX_QUEUED_MESSAGES
        caller = server.inbox[0][0]
        for _ in range(2000):  # the client cannot read meanwhile
            server.say(caller, bytes(2**16))
        await soon(lambda: b"late" in client.heard, lambda: server.say(caller, b"late"))
        assert MAX_QUEUED_MESSAGES <= len(client.inbox) < 2000


@in_a_loop
async def test_a_message_of_several_frames_is_emptied_and_the_next_is_whole():
    async with ends(None) as (server,):
        with zmq.Context() as context, context.socket(zmq.DEALER) as client:
            client.linger = 0
            client.connect(server.listen())
            client.send_multipart([b"one", b"two", b"three"])
            client.send(b"whole")
            await soon(lambda: len(server.inbox) == 2)
        assert server.heard == [b"", b"whole"]


@pytest.mark.parametrize("leaver", ["server", "client"])
def test_the_last_message_leaves_before_the_socket_closes(leaver):
    async def check():
        async with ends(*make_bundles({"a": []})) as (server, client):
            caller = await join(server, client)
            sender, peer, receiver = (
                (server, caller, client) if leaver == "server" else (client, COORDINATOR, server)
            )
            sender.say(peer, b"goodbye")
            sender.close()
            await asyncio.to_thread(sender.release)
            await soon(lambda: receiver.heard == [b"goodbye"])

    run_blocking(check())


@in_a_loop
async def test_a_tunnel_with_nobody_behind_it_yet_is_not_taken_for_a_refusal():
    address = free_address()
    with relay(address) as (tunnel, streams):
        async with ends(*make_bundles({"a": []})) as (server, client):
            client.dial(COORDINATOR, tunnel)
            await soon(lambda: len(streams) > 20)
            assert not client.faults and not client.refused_by(COORDINATOR)
            server.listen(address)
            await soon(lambda: server.inbox, lambda: client.say(COORDINATOR, b"hello"))


@in_a_loop
async def test_nothing_is_sent_on_an_open_connection_whose_key_was_withdrawn():
    hub, a, b = make_bundles({"a": [], "b": []})
    async with ends(hub, a, b) as (server, gone, staying):
        address = server.listen()
        callers = [await join(server, client, address) for client in (gone, staying)]
        server.trust({"b": b.public})
        for caller in callers:
            server.say(caller, b"secret")
        server.trust(hub.sites)
        server.say(callers[0], b"back")
        await soon(lambda: gone.inbox and staying.inbox)
        assert (gone.heard, staying.heard) == ([b"back"], [b"secret"])


@in_a_loop
async def test_a_node_leaves_a_bridge_whose_key_was_replaced_and_greets_its_successor():
    links_of, bridge, address = {"a": ["b"], "b": ["a"]}, Dialled("b"), free_address()
    hub, a, b = make_bundles(links_of)
    hub, new_b = revise_bundles(hub, links_of, ["b"])
    async with ends(a, b, new_b) as (node, old, new):
        back = []
        node.reconnected = back.append
        node.dial(bridge, old.listen(address))
        node.say(bridge, b"hello")
        await soon(lambda: old.inbox)
        for keys in {"b": "not a key"}, hub.sites:
            node.trust(keys)
            old.say(old.inbox[0][0], b"stale")
            node.say(bridge, b"secret")
        await soon(lambda: node.refused_by(bridge))
        assert old.heard == [b"hello"] and not node.inbox and not back
        old.close()
        await asyncio.to_thread(old.release)
        new.listen(address)
        await soon(lambda: new.inbox and back, lambda: node.say(bridge, b"again"))
        assert back == [bridge] and not node.refused_by(bridge)


@in_a_loop
async def test_a_round_trip_of_two_seconds_is_not_taken_for_wrong_keys():
    line = DelayLine()
    line.seconds = 1.0
    async with ends(*make_bundles({"a": []})) as (server, client), line.to(server.listen()) as far:
        await join(server, client, far)
        assert not client.faults and not server.faults


def test_a_handshake_that_times_out_is_no_refusal(monkeypatch, caplog):
    monkeypatch.setattr(links, "HANDSHAKE_LIMIT", 0.2)
    monkeypatch.setattr(handshakes, "_TIMED_OUT_AFTER", 0.1)
    line = DelayLine()
    line.seconds = 0.06

    async def check():
        async with ends(*make_bundles({"a": []})) as (hub, client), line.to(hub.listen()) as far:
            client.dial(COORDINATOR, far)
            await soon(lambda: client.faults["slow"].count > 3)
            assert not client.refused_by(COORDINATOR)
            line.seconds = 0
            await soon(lambda: hub.inbox, lambda: client.say(COORDINATOR, b"hello"))

    run_blocking(check())
    assert "The link is very slow" in caplog.text and "turned away" not in caplog.text


def test_only_a_member_can_send_a_message_of_many_parts_and_it_is_named(caplog):
    hub, member = make_bundles({"a": []})
    _, stranger = make_bundles({"a": []})

    async def check():
        async with ends(hub) as (server,):
            address = server.listen()
            for keys, done in (stranger, "turned away"), (member, "100 parts from site a"):
                assert not server.inbox and not server.faults["parts"].count
                with zmq.Context() as context, context.socket(zmq.DEALER) as client:
                    client.linger, client.curve_serverkey = 0, hub.public.encode()
                    client.curve_publickey = keys.public.encode()
                    client.curve_secretkey = keys.secret.encode()
                    client.connect(address)
                    client.send_multipart([b"part"] * 100)
                    await soon(lambda done=done: done in caplog.text)
            assert server.heard == [b""]

    run_blocking(check())


@in_a_loop
async def test_a_peer_with_other_keys_is_not_dialled_many_times_a_second():
    (hub, _), (_, stranger) = make_bundles({"a": []}), make_bundles({"a": []})
    async with ends(hub, stranger) as (server, client):
        client.dial(COORDINATOR, server.listen())
        await soon(lambda: client.refused_by(COORDINATOR))
        clock = asyncio.get_running_loop().time
        began, before = clock(), server.faults["caller"].count
        await soon(lambda: clock() > began + 1)
        assert server.faults["caller"].count - before <= 3 + 2 * (clock() - began)


@pytest.mark.parametrize("keyed", [False, True])
def test_whole_messages_are_never_taken_for_one_that_does_not_end(keyed):
    async def check():
        async with ends(*(make_bundles({"a": []}) if keyed else [None, None])) as (server, client):
            caller = await join(server, client)
            for _ in range(4):
                for end, peer, other in (client, COORDINATOR, server), (server, caller, client):
                    end.say(peer, bytes(MAX_MESSAGE_BYTES))
                    await soon(lambda other=other: other.inbox)
                    other.inbox.clear()
                    other.tick(0)
            assert not server.faults and not client.faults

    run_blocking(check())
