"""Keys: who gets in, who is turned away, and what an eavesdropper sees."""

import asyncio
import json
import os
import re
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import msgpack
import networkx as nx
import numpy as np
import pytest

from cbdsbl.agents.runtime import Credentials, bridge_driver
from cbdsbl.cli.status import ask
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import MalformedError, SetupError
from cbdsbl.formats.results.files import read_results
from cbdsbl.protocol.codec import decode, encode
from cbdsbl.protocol.keys import (
    Security,
    load_security,
    make_bundles,
    read_bundle,
    revise_bundles,
    write_bundle,
)
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.protocol.machine import COORDINATOR, Dialled
from cbdsbl.protocol.messages import (
    Activity,
    Average,
    Heartbeat,
    Offer,
    Profile,
    Query,
    Refusal,
    Register,
    ResultChunk,
)
from support.harness import assert_one_error, cbdsbl, free_address, make_problem
from support.wires import ends, relay, soon

GRAPH = nx.path_graph("abc")
HUB, A, B, C = make_bundles(GRAPH.adj)
OTHER_HUB, _, OTHER_B, _ = make_bundles(GRAPH.adj)
STRANGER = replace(B, public=OTHER_B.public, secret=OTHER_B.secret)  # knows every public key


@asynccontextmanager
async def running(driver):
    task = asyncio.create_task(driver.run())
    await asyncio.sleep(0)
    try:
        yield driver.machine
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def coordinator(out, bundle):
    settings = Settings(bridges=["b"], redundancy=0)
    return Coordinator(GRAPH, settings, "127.0.0.1:*", out, Security(bundle), 60)


def bridge(hub, bundle):
    return bridge_driver(
        Credentials("b", str(hub.address), Security(bundle), 30), "127.0.0.1:*", None
    )


def registration(site):
    profile = Profile(8, 4, 1, True, False)
    return encode(Register(0, 0, "node", site, 1, None, profile, None, False))


@pytest.mark.parametrize(
    ("hub_keys", "agent_keys", "told", "logged"),
    [
        (HUB, None, "keys are missing or do not match", "the keys do not match"),
        (None, B, "keys are missing or do not match", "the keys do not match"),
        (HUB, OTHER_B, "keys are missing or do not match", "the keys do not match"),
        (HUB, STRANGER, "keys are missing or do not match", "its key is not a member's"),
        (HUB, A, "key of site a cannot speak for b", "key of site a cannot speak for b"),
    ],
    ids=["no key", "unkeyed coordinator", "another cluster", "stranger", "another member"],
)
def test_the_coordinator_turns_away(tmp_path, caplog, hub_keys, agent_keys, told, logged):
    async def check():
        hub = coordinator(tmp_path, hub_keys)
        async with running(hub.driver):
            with pytest.raises(SetupError, match=told):
                await bridge(hub, agent_keys).run()
            assert not hub.machine.registry and not hub.machine.done

    run_blocking(check())
    assert any(line.startswith("The coordinator") and logged in line for line in caplog.messages)


@pytest.mark.parametrize(
    "keys",
    [None, replace(STRANGER, site="a"), replace(A, sites={"b": OTHER_B.public})],
    ids=["no key", "stranger", "wrong key for the bridge"],
)
def test_a_bridge_turns_away(caplog, keys):
    async def check():
        async with ends(B, keys) as (listener, node):
            address = listener.listen()
            node.dial(Dialled("b"), address)
            told = f"end 1 was turned away by bridge b at {address}: the keys do not match"
            await soon(lambda: told in caplog.text, lambda: node.say(Dialled("b"), b"offer"))
            assert not listener.inbox

    run_blocking(check())
    assert any(line.startswith("end 0") and "key" in line for line in caplog.messages)


def test_a_member_cannot_forge_messages_of_another(tmp_path, caplog):
    async def check():
        hub = coordinator(tmp_path, HUB)
        async with running(hub.driver), running(bridge(hub, B)) as at_b, ends(A, B, C) as nodes:
            forger = nodes[0]
            for node in nodes:
                node.dial(COORDINATOR, str(hub.address))
            forger.say(COORDINATOR, registration("c"))
            forger.say(COORDINATOR, encode(ResultChunk(0, "c", 0, 1, b"x")))
            await soon(lambda: len(forger.inbox) == 2)
            assert all(isinstance(decode(data), Refusal) for data in forger.heard)
            assert ("node", "c") not in hub.machine.registry

            for site, node in zip("abc", nodes, strict=True):
                node.say(COORDINATOR, registration(site))
            await soon(lambda: at_b.run)
            number = {member.site: number for number, member in at_b.members.items()}
            forger.dial(Dialled("b"), at_b.address)
            for message in (
                Offer(at_b.run, number["c"], 0, 1, 0, bytes(16)),
                Heartbeat(at_b.run, number["c"], 1, 0, 0, Activity.LEFT),
                Heartbeat(at_b.run, number["a"], 1, 0, 0, Activity.COMPUTING),
            ):
                forger.say(Dialled("b"), encode(message))
            await soon(lambda: at_b.members[number["a"]].caller)
            assert at_b.members[number["c"]].caller is None and at_b.dropped.count == 2

    run_blocking(check())
    assert "bridge b dropped a message from a: its key is not that of node c" in caplog.text


def test_a_replaced_key_gets_nothing_more_and_the_new_one_needs_no_other_bundle(tmp_path, caplog):
    revised, new_a = revise_bundles(HUB, GRAPH.adj, ["a"])

    async def check():
        hub, to_b = coordinator(tmp_path, HUB), Dialled("b")
        async with (
            running(hub.driver),
            running(bridge(hub, B)) as at_b,
            ends(A, B, C, A, new_a) as (old, *others, late, new),
        ):
            for site, node in zip("abc", [old, *others], strict=True):
                node.dial(COORDINATOR, str(hub.address))
                node.say(COORDINATOR, registration(site))
            await soon(lambda: at_b.run)
            number = next(n for n, member in at_b.members.items() if member.site == "a")

            def call(end):
                end.say(COORDINATOR, encode(Query()))
                end.say(to_b, encode(Heartbeat(at_b.run, number, 1, 0, 0, Activity.IDLE)))

            def answered(end):
                return {peer for peer, _ in end.inbox} == {COORDINATOR, to_b}

            old.dial(to_b, at_b.address)
            call(old)
            await soon(lambda: answered(old))
            hub.machine.peer_keys = revised.sites
            await soon(lambda: at_b.peer_keys["a"] == new_a.public)
            old.inbox.clear()
            for end in late, new:
                end.dial(COORDINATOR, str(hub.address))
                end.dial(to_b, at_b.address)
            await soon(
                lambda: answered(new) and late.refused_by(COORDINATOR) and late.refused_by(to_b),
                lambda: [call(end) for end in (old, late, new)],
            )
            with pytest.raises(SetupError, match="keys are missing or do not match"):
                await ask(str(hub.address), Security(A), 30)
            assert not old.inbox and not late.inbox

    run_blocking(check())
    for name in "The coordinator", "bridge b":
        assert f"{name} ignores a caller whose key is no longer listed" in caplog.text


def vectors_in(stream):
    """The values of every offer and mean that can be read, wherever in the stream it starts."""
    for start in re.finditer(rb"[\x97-\x99]\x01", stream):
        unpacker = msgpack.Unpacker()
        unpacker.feed(stream[start.start() : start.start() + 4096])
        with suppress(MalformedError, ValueError, TypeError, msgpack.UnpackException):
            if isinstance(message := decode(msgpack.packb(unpacker.unpack())), Offer | Average):
                yield np.frombuffer(message.values)


@pytest.mark.parametrize("keyed", [True, False], ids=["keyed", "control"])
def test_a_capture_holds_gamma_only_without_keys(cluster, keyed):
    make_problem(cluster.problem, nodes=2, m=25, graph="line")
    folder, bind = cluster.folder / "keys", free_address()
    if keyed:
        assert cbdsbl("keys", cluster.problem, "--out", folder).returncode == 0

    def keys(name):
        return ["--keys", folder / f"{name}.key"] if keyed else []

    with relay(bind) as (public, streams):
        options = "--method", "paper", "--no-precondition", "--bridges", "0", "--redundancy", 0
        cluster.coordinator(*options, *keys("coordinator"))
        cluster.bridge("0", "--bind", bind, "--advertise", public, *keys("sites/0"))
        cluster.node("0", *keys("sites/0"))
        if keyed:
            query = "--coordinator", cluster.address, "--wait", 60, "--json", *keys("sites/1")
            overview = json.loads(cbdsbl("status", *query).stdout)
            states = {
                (agent["role"], agent["site"]): agent["state"] for agent in overview["agents"]
            }
            assert not overview["started"] and states["node", "1"] == "missing"
        cluster.node("1", *keys("sites/1"))
        for process in cluster.processes:
            process.ends(0)
    assert cluster.report()["status"] == "complete"
    assert sum(map(len, streams)) > cluster.report()["bytes"] > 0
    gamma = read_results(cluster.out)["0"].gamma
    vectors = [vector for stream in streams for vector in vectors_in(bytes(stream))]
    if keyed:
        assert not vectors
    else:
        assert max(np.corrcoef(v[: gamma.size], gamma)[0, 1] for v in vectors[-4:]) > 0.999


def test_key_files_are_private_from_creation_and_never_replaced(tmp_path, monkeypatch):
    path, modes, wrap = tmp_path / "a.key", [], os.fdopen

    def fdopen(descriptor, *rest, **options):
        modes.append(os.fstat(descriptor).st_mode & 0o777)
        return wrap(descriptor, *rest, **options)

    monkeypatch.setattr(os, "fdopen", fdopen)
    umask = os.umask(0)
    try:
        write_bundle(path, A)
    finally:
        os.umask(umask)
    assert modes == [0o600]
    with pytest.raises(FileExistsError):
        write_bundle(path, B)
    assert read_bundle(path) == A and set(A.sites) == {"a", "b"} and A.secret not in repr(A)


def test_the_bundle_of_another_site_is_refused_at_the_start(tmp_path):
    write_bundle(tmp_path / "a.key", A)
    options = "--bind", "127.0.0.1:*", "--coordinator", free_address(), "--keys", tmp_path / "a.key"
    done = cbdsbl("bridge", "--id", "b", *options)
    assert done.returncode == 2
    assert_one_error(done.stderr, "key of site a", "made for site b")


@pytest.mark.parametrize(
    "damage", [{"secret": "short"}, {"public": B.public}, {"sites": []}, {"coordinator": 3}]
)
def test_a_damaged_bundle_is_refused(tmp_path, damage):
    write_bundle(tmp_path / "a.key", replace(A, **damage))
    with pytest.raises(SetupError, match="`cbdsbl keys` wrote"):
        load_security(tmp_path / "a.key", "a", False)
