"""In lockstep, one node's backlog or slowness, and what it costs the others."""

import pytest

from cbdsbl.coordinator.settings import Settings
from support.streams import Streaming


@pytest.mark.parametrize(
    ("graph", "nodes", "masked"),
    [("complete", 5, False), ("complete", 5, True), ("complete", 2, False), ("ring", 6, False)],
)
@pytest.mark.parametrize("backlog", [30, 100])
def test_a_backlog_holds_the_others_up_for_one_frame_timeout(graph, nodes, masked, backlog):
    settings = Settings(masked=masked, frame_timeout=1)
    run = Streaming(settings, graph, nodes)
    late, *others = reversed(run.streams)
    run.pass_time(1)
    run.network.job_seconds["node", late] = 0.04
    run.feed(late, range(backlog))
    began = run.network.now
    for site in run.streams:
        run.feed(site, range(backlog, backlog + 5))
    run.pass_time(settings.timeouts().frame + 1)
    assert len(run.streams[late].answers) < backlog / 2
    for site in others:
        times = [time - began for time, _ in run.streams[site].answers.values()]
        assert len(times) == 5 and times[0] > settings.timeouts().frame

    run.network.job_seconds.clear()
    run.pass_time(5)
    assert list(run.streams[late].answers) == list(range(backlog + 5))
    for site in run.streams:
        run.feed(site, [backlog + 5])
    run.pass_time(1)
    assert {s.answers[backlog + 5][1].status for s in run.streams.values()} == {"complete"}


def test_a_node_that_is_ahead_does_not_cut_the_majority_short():
    run = Streaming(Settings(frame_timeout=1))
    early, *others = run.streams
    run.pass_time(1)
    run.feed(early, [8])
    for frame in range(9):
        for site in others:
            run.feed(site, [frame])
        run.pass_time(0.5)
    assert [answer.nodes for _, answer in run.streams[others[0]].answers.values()] == [4] * 8 + [5]


@pytest.mark.parametrize("slow", [[], ["3"], ["0", "1", "2", "3", "4"]])
def test_the_node_that_sets_the_pace_is_named(slow, caplog):
    run = Streaming(Settings())
    run.pass_time(1)
    for site in run.streams:
        run.network.job_seconds["node", site] = 0.3 if site in slow else 0.02
        run.feed(site, range(60))
    run.pass_time(35)
    named = [line for line in caplog.messages if "sets the pace" in line]
    assert len(named) == (len(slow) == 1)
    assert all("node 3 sets" in line and "--mode track" in line for line in named)
