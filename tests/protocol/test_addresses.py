"""Addresses: how they are written, refused, looked up and followed."""

import socket

import pytest

from cbdsbl.agents.runtime import bridge_driver, credentials
from cbdsbl.errors import SetupError, UnreachableError
from cbdsbl.protocol.addresses import Address, dialable, parse_address
from cbdsbl.protocol.keys import Security, make_bundles
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.protocol.machine import COORDINATOR, Dialled
from support.harness import assert_one_error, cbdsbl, free_address
from support.wires import ends, soon


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("tcp://127.0.0.1:7000", "127.0.0.1", 7000),
        ("node_3.example:1", "node_3.example", 1),
        ("tcp://[::1]:65535", "::1", 65535),
        ("tcp://*:*", "*", 0),
    ],
)
def test_an_address_is_read_and_written_back(text, host, port):
    address = parse_address(text, "--bind")
    assert address == (host, port) == parse_address(str(address), "--bind")


@pytest.mark.parametrize(
    "text", ["", "host", "ipc://a:1", "a:65536", "::1:7000", "[:::]:1", "a..b:1", "0:1", "1.2.3:4"]
)
def test_what_is_no_address_is_refused_with_an_example(text):
    with pytest.raises(SetupError, match=r"--bind .* Write tcp://HOST:PORT"):
        parse_address(text, "--bind")


@pytest.mark.parametrize("text", ["tcp://0.0.0.0:7003", "tcp://*:7003", "tcp://[::]:7003"])
def test_a_wildcard_is_never_advertised(text):
    who = credentials("a", free_address(), insecure=True)
    with pytest.raises(SetupError, match=r"--advertise .* host name .* for --bind only"):
        bridge_driver(who, "tcp://127.0.0.1:*", text)
    with pytest.raises(SetupError, match="Add --advertise tcp://HOST:7003"):
        bridge_driver(who, text, None)


def test_beyond_loopback_needs_keys_or_insecure_before_any_socket_is_made(monkeypatch):
    async def check():
        async with ends(None) as (end,):
            monkeypatch.setattr(end, "_socket", lambda kind: pytest.fail("a socket was made"))
            for host in ("*", "0.0.0.0", "192.0.2.1", "[2001:db8::1]", "gateway.example"):
                with pytest.raises(SetupError, match=r"--keys FILE, or pass --insecure"):
                    end.listen(f"{host}:7000")
            with pytest.raises(SetupError, match="not a loopback address"):
                end.dial(COORDINATOR, "gateway.example:7000")

    run_blocking(check())
    with pytest.raises(SetupError, match="not a loopback address"):
        credentials("a", "gateway.example:7000")
    for security in (Security(insecure=True), Security(make_bundles({})[0])):
        security.allow(Address("gateway.example", 7000))


@pytest.mark.parametrize("host", ["localhost", "[::1]"])
def test_host_names_and_ipv6_carry_keyed_messages(host):
    if host == "[::1]":
        try:
            free_address("::1")
        except OSError:
            pytest.skip("this machine has no IPv6 loopback")

    async def check():
        async with ends(*make_bundles({"a": []})) as (server, client):
            address = server.listen(f"{host}:*")
            assert address.startswith(f"tcp://{host}:")
            client.dial(COORDINATOR, address)
            client.say(COORDINATOR, b"hello")
            await soon(lambda: server.inbox)
            assert server.inbox[0][0].site == "a"

    run_blocking(check())


def test_a_name_is_looked_up_until_it_leads_to_the_peer(monkeypatch, caplog):
    answers = iter([None, "127.0.0.2"])  # unknown at first, and then out of date
    look_up = socket.getaddrinfo

    def resolver(host, *rest, **options):
        if host == "gateway.test" and (host := next(answers, "127.0.0.1")) is None:
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return look_up(host, *rest, **options)

    async def check():
        async with ends(*make_bundles({"a": []})) as (server, client):
            client.dial(COORDINATOR, f"gateway.test:{dialable(server.listen(), '').port}")
            await soon(lambda: server.inbox, lambda: client.say(COORDINATOR, b"hello"))

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    run_blocking(check())
    assert "cannot look up the host name of the coordinator at tcp://gateway.test:" in caplog.text


def test_a_peer_is_followed_to_a_new_address():
    async def check():
        async with ends(None, None, None) as (node, *bridges):
            for bridge in bridges:
                node.dial(Dialled("b"), bridge.listen())
                node.say(Dialled("b"), b"hello")
                await soon(lambda bridge=bridge: bridge.heard == [b"hello"])

    run_blocking(check())


def test_a_time_out_names_the_peer_and_the_address():
    address = free_address()

    async def join():
        await bridge_driver(credentials("a", address, wait=0.2), "127.0.0.1:*", None).run()

    with pytest.raises(UnreachableError, match=f"the coordinator at {address}"):
        run_blocking(join())
    asked = cbdsbl("status", "--coordinator", address, "--wait", 0.2)
    assert asked.returncode == 3
    assert_one_error(asked.stderr, "No answer", f"the coordinator at {address}")
