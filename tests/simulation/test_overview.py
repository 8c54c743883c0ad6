"""What the coordinator knows of links, lag and fit, on the simulated network."""

import pytest

from cbdsbl.agents.node.backlog import Backlog
from cbdsbl.cli.shared.overview_text import overview_text
from cbdsbl.coordinator.settings import Settings
from cbdsbl.monitoring.health import check_health
from cbdsbl.protocol.messages import AgentState, Overview
from support.streams import Streaming

NODES = list("01234")
MODES = pytest.mark.parametrize("mode", ["lockstep", "track"])


def started(mode):
    run = Streaming(Settings(mode=mode, bridges=["0", "1"], redundancy=0))
    run.pass_time(10)
    return run


def agents(run):
    return {(a.role, a.site): a for a in run.coordinator.overview(run.network.now).agents}


def healthy(run, *name):
    return check_health(run.network.machines[name], run.network.now)[0]


def cut(run, nodes, bridges):
    """Only what these bridges hear from these nodes is lost."""
    members = {run.network.machines["node", site].connections.member for site in nodes}
    for site in bridges:
        bridge = run.network.machines["bridge", site]

        def handle(peer, message, now, usual=bridge._on_peer_message):
            if message.member not in members:
                usual(peer, message, now)

        bridge._on_peer_message = handle
    run.pass_time(45)


@MODES
def test_a_bridge_that_no_node_reaches_is_isolated_until_one_does(mode):
    run = started(mode)
    assert agents(run)["bridge", "1"].working_with == NODES
    cut(run, NODES, ["1"])
    seen = agents(run)
    assert (seen["bridge", "1"].state, seen["bridge", "1"].cut_off_from) == ("isolated", NODES)
    for node in (seen["node", site] for site in NODES):
        assert (node.state, node.working_with, node.cut_off_from) == ("running", ["0"], ["1"])
    assert not healthy(run, "bridge", "1") and healthy(run, "node", "3")
    del run.network.machines["bridge", "1"]._on_peer_message
    run.pass_time(12)
    assert agents(run)["bridge", "1"].state == "running" and healthy(run, "bridge", "1")


@MODES
def test_a_node_that_reaches_no_bridge_is_isolated(mode):
    run = started(mode)
    cut(run, ["3"], ["0", "1"])
    seen = agents(run)
    assert [key for key in seen if seen[key].state != "running"] == [("node", "3")]
    assert seen["node", "3"].state == "isolated" and not healthy(run, "node", "3")
    assert seen["bridge", "0"].working_with == list("0124")


@pytest.mark.parametrize("older", ["node", "bridge"])
def test_one_end_of_a_link_is_enough_to_tell(older):
    run = started("lockstep")
    for name, machine in run.network.machines.items():
        if name[0] == older:
            machine._health = lambda silent, now: None
    cut(run, NODES, ["1"])
    seen = agents(run)
    assert seen["bridge", "1"].state == "isolated" and seen["bridge", "0"].working_with == NODES


@MODES
def test_a_healthy_start_never_shows_a_broken_link(mode):
    run = Streaming(Settings(mode=mode))
    for _ in range(100):
        run.pass_time(0.05)
        assert not any(agent.cut_off_from for agent in agents(run).values())
    assert all(agent.working_with for agent in agents(run).values())


def test_a_frame_that_waits_shows_as_lag():
    run = started("lockstep")
    run.feed("2", [0])
    run.pass_time(1.6)
    waiting = agents(run)["node", "2"]
    assert (waiting.queued, waiting.poor) == (1, None) and 1000 <= waiting.lag_ms <= 1600
    for site in "0134":
        run.feed(site, [0])
    run.pass_time(3)
    first, last = agents(run)["node", "2"], agents(run)["node", "4"]
    assert (first.queued, first.frames_done, first.poor) == (0, 1, False)
    assert first.lag_ms - last.lag_ms == pytest.approx(1600, abs=50)


def test_a_backlog_counts_from_a_frames_first_arrival():
    backlog = Backlog()
    for frame, now in (1, 0.0), (2, 1.0), (3, 2.0), (2, 2.5):
        backlog.add(frame, now)
    backlog.drop(1)
    assert (len(backlog), backlog.lag(3.0)) == (2, 2.0)
    backlog.answer(2, 4.0)
    assert (backlog.lag(4.0), backlog.lag(9.0), backlog.latencies[7]) == (3.0, 7.0, 1)


def test_the_heading_counts_only_the_nodes_at_work():
    states = {"a": "running", "b": "missing", "c": "isolated", "d": "finished"}
    overview = Overview(True, [AgentState("node", *each, 0, None) for each in states.items()])
    heading = overview_text(overview).splitlines()[0]
    assert heading == "Nodes at work: 1 of 4. Agents: 1 missing, 1 isolated."


def test_an_older_coordinators_answer_has_fewer_columns():
    text = overview_text(Overview(True, [AgentState("node", "a", "running", 2, 5)]))
    assert text.splitlines()[1:] == [
        "        site  state    frames",
        "  node  a     running  2 of 5",
    ]
