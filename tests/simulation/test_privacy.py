"""Masked runs: the same answers, through faults too, and nothing to overhear."""

from collections import defaultdict

import networkx as nx
import numpy as np
import pytest

from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.coordinator.factory import coordinator_for
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.plan import make_plan
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, SetupError
from cbdsbl.formats.results.files import read_results
from cbdsbl.protocol.codec import decode, encode
from cbdsbl.protocol.machine import COORDINATOR, Caller
from cbdsbl.protocol.messages import (
    UNSETTLED,
    Assignment,
    MaskGroup,
    Offer,
    Refusal,
    Register,
    RegisterReply,
    ResultChunk,
)
from cbdsbl.simulation.simulator import Simulation
from support.fault_scene import Scene, both_methods
from support.harness import assert_one_error, cbdsbl, error_db, make_problem, until
from testbed import fault_schedules
from testbed.eavesdropping import guess


def sent(traffic, kind):
    return [(a, b, message) for a, b, message in traffic if isinstance(message, kind)]


def most_sums_for_one_exchange(traffic):
    """How many different sets of nodes a bridge could add up, were it to keep late offers."""
    seats = {
        (a, c.number): {s.member for s in c.members}
        for a, _, c in sent(traffic, MaskGroup)
        if c.members
    }
    heard, sums = defaultdict(set), defaultdict(set)
    for _, bridge, up in sent(traffic, Offer):
        if up.values:
            group = heard[bridge, up.frame, up.exchange, up.mask.group]
            group.add(up.member)
            if group == seats[bridge, up.mask.group]:
                sums[bridge, up.frame, up.exchange].add(frozenset(group))
    return max(map(len, sums.values()))


def test_a_bridge_recovers_magnitudes_unless_the_run_is_masked():
    assert guess(masked=False, seed=0).from_messages <= -20
    masked = guess(masked=True, seed=0)
    assert masked.from_messages >= masked.from_sum > -10


@both_methods
def test_a_masked_node_sends_only_noise(method):
    traffic = Scene("complete", method=method, masked=True, frames=2).traffic
    ups = [up for _, _, up in sent(traffic, Offer) if up.member == 3]
    data = b"".join(up.values + up.mask.vote.to_bytes(4) for up in ups if up.values)
    bits = np.unpackbits(np.frombuffer(data, np.uint8)).reshape(-1, 32)
    assert np.abs(bits.mean(axis=0) - 0.5).max() < 3.5 / np.sqrt(len(bits))  # seven deviations
    assert not any(up.flags & UNSETTLED for up in ups)
    assert not sent(traffic, ResultChunk)
    assert {b[0] for a, b, _ in traffic if a[0] == "node"} == {"bridge", "coordinator"}


@both_methods
def test_masked_and_unmasked_runs_agree(method):
    plain, masked = (
        Scene("er:0.8", method=method, masked=masks, nodes=10, frames=2) for masks in (False, True)
    )
    for victim, event in (None, ""), ("node", "node_lost"), ("bridge", "standby"):
        errors = []
        for scene in plain, masked:
            site = scene.plain if victim == "node" else scene.plan.bridges[0]
            results = (scene.strike("kill", (victim, site)) if victim else scene.calm).results
            truth = [scene.problem.truth[site] for site in results]
            errors.append(error_db([result.x for result in results.values()], truth))
            for result in results.values():
                assert event in result.events[1] and result.nodes[1] == 10 - (victim == "node")
        assert errors[1] == pytest.approx(errors[0], abs=0.1) and errors[0] < -25, victim
        assert most_sums_for_one_exchange(masked.traffic) == 1, victim


def test_noise_is_learnt_under_masks_to_the_last_bit(tmp_path):
    make_problem(tmp_path, graph="complete", unknown_noise=True, is_complex=True, snapshots=2)
    for out, *options in (["plain"], ["masked", "--masked"]):
        assert cbdsbl("simulate", tmp_path, "--out", tmp_path / out, *options).returncode == 0
    plain, masked = (read_results(tmp_path / out) for out in ("plain", "masked"))
    for site, result in plain.items():
        np.testing.assert_array_equal(masked[site].x, result.x)


@pytest.mark.parametrize(("kind", "seconds"), [("slow", 30), ("kill", 5.2)])
def test_a_node_that_is_slow_or_returns_gives_no_second_sum(kind, seconds):
    scene = Scene("complete", frames=8, masked=True, round_timeout=10)
    results, *_ = scene.strike(kind, ("node", scene.plain), seconds=seconds, frame_seconds=8)
    assert "degraded" in results["0"].status and results["0"].status[-1] == "complete"
    assert most_sums_for_one_exchange(scene.traffic) == 1


def test_the_last_guest_leaves_rather_than_be_seen():
    scene = Scene("star", nodes=4, masked=True)
    results, *_ = scene.strike("kill", ("node", "1"), ("node", "2"))
    assert list(results["3"].status) == ["complete", "alone", "alone"]
    assert not any(
        up.values for a, _, up in sent(scene.traffic, Offer) if a[1] == "3" and up.frame == 2
    )


def test_a_garbled_offer_never_reaches_gamma():
    scene = Scene("complete", masked=True)
    simulation = scene.simulation()
    bridge = simulation.network.machines["bridge", scene.plan.bridges[0]]
    receive = bridge.receive

    def garble(peer, data, now):
        up = decode(data)
        if isinstance(up, Offer) and (up.member, up.frame, up.exchange) == (2, 1, 5):
            data = encode(up._replace(values=up.values[::-1]))
        receive(peer, data, now)

    bridge.receive = garble
    results = simulation.run(until=1e4).results
    scene.assert_as_good_as_a_centre(results, scene.plan.nodes)
    assert list(results["0"].status) == ["complete", "degraded", "complete"]
    assert bridge.dropped.count == 1


@pytest.mark.parametrize("seed", range(12))
def test_no_mask_is_used_twice_whatever_goes_wrong(seed):
    problem, settings, faults, link_faults, _ = fault_schedules.draw(
        seed, masked=True, allow_exposed=True
    )
    uses = defaultdict(set)

    def tap(sender, receiver, data):
        up = decode(data)
        if isinstance(up, Offer) and up.values:
            mask = sender, receiver, up.mask.group, up.frame, up.exchange
            uses[mask].add((up.mask.vote, up.values[-12:]))  # whole and partial offers end alike

    options = {"faults": faults, "link_faults": link_faults, "seed": seed, "tap": tap}
    Simulation(*problem[:2], settings, **options).network.run(fault_schedules.HANG)
    assert all(len(texts) == 1 for texts in uses.values())
    masked = [text for (text,) in uses.values() if text[0]]  # a group of one has no masks
    assert len(set(masked)) == len(masked)
    assert uses or faults


@both_methods
@pytest.mark.parametrize(("graph", "count"), [("er:0.5", 12), ("geo:0.35", 40), ("grid", 25)])
def test_every_planned_group_has_three_guests(method, graph, count):
    topology = make_graph(graph, [str(site) for site in range(count)], seed=1)
    plan = make_plan(topology, method=method, masked=True, redundancy=2)
    assert all(len(set(nodes) - {site}) >= 3 for site, nodes in plan.members.items())
    assert all(set(plan.bridges_of(node)) & set(plan.bridges) for node in plan.nodes)


def test_only_the_nodes_that_cannot_be_hidden_are_exposed():
    graph = nx.complete_graph("abcde")
    nx.add_path(graph, "efg")
    with pytest.raises(InputError, match=r"exposed: e, g\..*--allow-exposed"):
        make_plan(graph, masked=True)
    plan = make_plan(graph, masked=True, allow_exposed=True)
    assert plan.exposed == {"f": ["e", "g"]} and "exposed: e, g" in plan.warnings[-1]
    with pytest.raises(InputError, match="exposed: e, g"):
        make_plan(graph, masked=True, bridges=["a", "f"])


@pytest.mark.parametrize("settings", [{}, {"masked": True, "allow_exposed": True}])
def test_a_node_that_requires_masking_checks_its_plan_itself(settings):
    scene = Scene("ring", **settings)
    plan = next(
        plan for _, to, plan in sent(scene.traffic, Assignment) if to == ("node", scene.plain)
    )
    node = NodeMachine(
        scene.plain, scene.problem.nodes[scene.plain], None, "", 0, require_masking=True
    )
    with pytest.raises(SetupError, match="requires masking"):
        node.handle(COORDINATOR, plan, 0)
    assert not node.outbox


def test_a_coordinator_without_masked_does_not_pick_up_a_masked_run():
    scene = Scene("complete", masked=True)
    under_way = next(m for a, _, m in sent(scene.traffic, Register) if a[0] == "node" and m.run)
    for masked, answer in ((True, RegisterReply), (False, Refusal)):
        hub = coordinator_for(scene.problem.graph, Settings(masked=masked), 0, wait=10)
        hub.tick(0)
        hub.handle(Caller(b"", None), under_way, 0)
        assert isinstance(decode(hub.outbox[0][1]), answer)
    hub.tick(11)
    assert "another run" in str(hub.failure)


def test_real_processes_keep_their_estimates_and_outlast_a_kill(cluster):
    problem = make_problem(cluster.problem, nodes=5, m=20, frames=40, graph="complete")
    unmasked = cluster.coordinator()
    refused = cluster.node("0", "--require-masking")
    refused.ends(2)
    assert_one_error(refused.log, "requires masking", "--masked")
    unmasked.kill()
    unmasked.wait()

    hub = cluster.coordinator("--masked", "--peer-timeout", 2)
    plan = make_plan(problem.graph, masked=True)
    bridges = {site: cluster.bridge(site) for site in plan.members}
    nodes = {site: cluster.node(site, "--require-masking") for site in plan.nodes}
    until((cluster.out / "plan.json").exists)
    bridges[plan.bridges[0]].kill()
    nodes.pop("4").kill()
    for process in (*nodes.values(), hub):
        process.ends()
    assert cluster.report()["masked"] and not list(cluster.out.glob("*.npz"))
    results = [read_results(cluster.folder / "own")[site] for site in nodes]
    assert all(result.nodes[-1] == 4 and "standby" in result.events[-1] for result in results)
    assert error_db([r.x for r in results], [problem.truth[site] for site in nodes]) < -28
