"""The decoder and the state machines, fed arbitrary bytes and arbitrary orders of messages."""

import gc
import random
import sys
from contextlib import suppress
from functools import cache

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import MalformedError
from cbdsbl.problems.generated import generate_problem
from cbdsbl.protocol.codec import KINDS, decode, encode
from cbdsbl.protocol.machine import Caller, Dialled
from cbdsbl.protocol.messages import VERSION, Average, Offer
from cbdsbl.simulation.network import HUB
from cbdsbl.simulation.simulator import Simulation

PROBLEM = generate_problem(nodes=5, n=16, m=8, k=2, frames=3, graph="ring")
SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats()
VALUES = st.recursive(SCALARS | st.binary() | st.text(), lambda inner: st.lists(inner, max_size=6))
VARIANTS = [{"method": "fast"}, {"method": "paper", "max_iter": 8}]


@given(st.binary(max_size=200))
def test_any_bytes_decode_or_are_refused(data):
    with suppress(MalformedError):
        assert type(decode(data)) in KINDS.values()


@settings(max_examples=100)
@given(st.integers(0, len(KINDS)), st.lists(VALUES, max_size=11))
def test_any_fields_decode_or_are_refused(kind, fields):
    with suppress(MalformedError):
        message = decode(msgpack.packb([VERSION, kind, *fields]))
        assert decode(encode(message)) == message


def simulation(variant, **options):
    return Simulation(*PROBLEM[:2], Settings(round_timeout=10, **VARIANTS[variant]), **options)


@cache
def recorded(variant):
    """The messages of a clean run, which has the run id of every run with this seed."""
    messages = []
    outcome = simulation(variant, tap=lambda *message: messages.append(message)).run()
    return messages, outcome


def inject(network, sender, receiver, data):
    dialled = sender == HUB or (sender[0], receiver[0]) == ("bridge", "node")
    peer = Dialled(sender[1] or None) if dialled else Caller(" ".join(sender).encode(), sender[1])
    if receiver in network.machines:
        network.machines[receiver].receive(peer, data, network.now)
        network.step(receiver)


def mutated(data, rng):
    fields = msgpack.unpackb(data)
    place = rng.randrange(len(fields))
    old = fields[place]
    if isinstance(old, bytes):
        fields[place] = rng.choice([rng.randbytes(len(old)), old[:-2], old * 2, b"\xff" * len(old)])
    else:
        fields[place] = rng.choice([0, 1, 2, 3, 5, 31, 2**31, 2**53, -1, None, b"\1", [1, b"\3"]])
    return rng.choice([msgpack.packb(fields)] * 9 + [rng.randbytes(rng.randrange(40))])


@pytest.mark.parametrize("variant", range(len(VARIANTS)))
@pytest.mark.parametrize("seed", range(12))
def test_shuffled_and_mutated_messages_crash_and_hang_nobody(variant, seed):
    rng, (messages, _) = random.Random(seed), recorded(variant)
    run = simulation(variant)
    between_agents = [message for message in messages if HUB not in message[:2]]
    for _ in range(rng.choice([30, 300])):
        sender, receiver, data = rng.choice(between_agents if seed % 3 else messages)
        message = sender, receiver, mutated(data, rng) if rng.random() < 0.7 else data
        moment = rng.random() * rng.choice([0.02, 0.02, 10])
        run.network.later(moment, lambda message=message: inject(run.network, *message))
    run.network.run(until=1e4)
    assert not run.network.machines
    for result in run.saved.values():
        assert np.isfinite(result.gamma).all() and np.isfinite(result.x).all()
    assert len(run.saved) == 5 or not seed % 3


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e200])
def test_a_value_that_is_not_finite_is_counted_and_never_reaches_gamma(poison):
    def tap(sender, receiver, data):
        if isinstance(message := decode(data), Offer | Average):
            values = np.full(len(message.values) // 8, poison).tobytes()
            forged = encode(message._replace(values=values))
            run.network.later(0, lambda: inject(run.network, sender, receiver, forged))

    run = simulation(1, tap=tap)
    results, report, _ = run.run()
    for site, clean in recorded(1)[1].results.items():
        np.testing.assert_array_equal(results[site].gamma, clean.gamma)
        assert report["nodes"][site]["dropped_messages"] > 0


def footprint(machine):
    """Bytes of plain data that a machine holds."""
    seen, waiting, size = set(), [machine], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not callable(item):
            seen.add(id(item))
            size += sys.getsizeof(item)
            waiting += gc.get_referents(item)
    return size


@pytest.mark.parametrize("role", ["node", "bridge", "coordinator"])
def test_a_flood_of_messages_takes_bounded_memory(role):
    rng, (messages, _) = random.Random(0), recorded(0)
    run = simulation(0)
    with suppress(TimeoutError):
        run.network.run(until=0.003)
    name = next(name for name in run.network.machines if name[0] == role)
    machine, sizes = run.network.machines[name], []
    inbound = [(s, data) for s, receiver, data in messages if receiver == name and s != HUB]
    for count in range(12_000):
        sender, data = rng.choice(inbound)
        message = decode(data)
        fresh = {"incarnation": rng.getrandbits(32), "frame": count}
        data = encode(message._replace(**{k: v for k, v in fresh.items() if k in message._fields}))
        peer = Dialled(sender[1]) if role == "node" else Caller(rng.randbytes(5), None)
        machine.receive(peer, mutated(data, rng) if count % 2 else data, 0.003 + count / 100)
        machine.outbox.clear()
        if count % 4000 == 3999:
            sizes.append(footprint(machine))
    assert sizes[-1] < 1.2 * sizes[0] + 300_000 and sizes[-1] < 2_000_000
