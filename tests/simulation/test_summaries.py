"""What nodes tell a coordinator that has a live page, and what the page makes of it."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest

from cbdsbl.coordinator.history import History
from cbdsbl.coordinator.settings import Settings
from cbdsbl.protocol.messages import Room, Summary
from cbdsbl.web import page
from cbdsbl.web.view import view_of
from support.streams import Streaming

NODES = "01234"
MARKUP = "<script>'\"&"


def watched(settings, web=True, private=""):
    """Also gives the sender of each summary that reached the coordinator."""
    run, senders = Streaming(settings), []
    run.pass_time(3)
    hub = run.coordinator
    hub.history, usual = History() if web else None, hub.handle

    def handle(peer, message, now):
        if getattr(message, "summary", None):
            senders.append(message.site)
        usual(peer, message, now)

    hub.handle = handle
    for site in NODES:
        run.network.machines["node", site].shows_gamma = site not in private
    return run, senders


def play(run, frames, sites=NODES):
    for frame in frames:
        for site in sites:
            run.feed(site, [frame])
        run.pass_time(1)


@pytest.mark.parametrize("mode", ["lockstep", "track"])
def test_one_node_at_a_time_shows_gamma(mode):
    run, senders = watched(Settings(mode=mode))
    play(run, range(20))
    history = run.coordinator.history
    first = history.source
    assert set(senders[-8:]) == {first} and len(history.summaries) >= 12
    latest = history.summaries[-1]
    gamma = run.streams[first].answers[latest.frame][1].gamma
    expected = np.maximum(10 * np.log10(np.maximum(gamma / gamma.max(), 1e-30)), -60)
    shown = 60 * (np.frombuffer(latest.levels, np.uint8) / 255 - 1)
    np.testing.assert_allclose(shown, expected, atol=0.12)
    play(run, range(20, 45), NODES.replace(first, ""))
    assert history.source != first and history.summaries[-1].frame > 30


def test_the_chart_of_traffic_adds_up_to_what_was_sent():
    run, _ = watched(Settings(mode="track", tol=1e-3))  # a long round
    run.pass_time(40)
    before = view_of(run.coordinator, run.network.now)
    play(run, range(3))
    run.pass_time(100)
    after = view_of(run.coordinator, run.network.now)
    sent = after.total_bytes - before.total_bytes
    assert sum(after.traffic) - sum(before.traffic) == pytest.approx(sent, rel=0.1) and sent > 5000


@pytest.mark.parametrize("case", ["no page", "private", "masked"])
def test_no_summary_leaves_a_node_that_must_keep_it(case):
    private = NODES if case == "private" else ""
    run, senders = watched(Settings(masked=case == "masked"), case != "no page", private)
    if run.coordinator.history:
        run.coordinator.history.asks = lambda *_: True  # the nodes must not rely on it
    play(run, range(5))
    assert len(run.streams["0"].answers) == 5 and not senders


@pytest.mark.parametrize(
    ("summary", "kept"),
    [
        (Summary(1, bytes(8), Room(None, 8, [[0, 0]], [[90]])), True),
        (Summary(1, bytes(8), Room((0, 1, 0, 1), 2, [[0, 0]], [])), True),
        (Summary(1, bytes(1), Room((0, 0, 0, 0), 1, [[0, 0]], [[0, 0]])), False),
        (Summary(1, bytes(8)), False),
        (Summary(1, bytes(2000), Room((0, 1, 0, 1), 2, [[0, 0]], [])), False),
        (Summary(1, bytes(8), Room((0, 1, 0, 1), 3, [[0, 0]], [])), False),
        (Summary(1, bytes(8), Room((0, 1, 0, 1), 2, [], [])), False),
        (Summary(1, bytes(8), Room((0, 1, 0, 1), 2, [[0, 0]], [[1]])), False),
    ],
)
def test_a_room_is_drawn_unless_it_is_unsound(summary, kept):
    run, _ = watched(Settings())
    hub, now = run.coordinator, run.network.now
    config = hub.config._replace(grid=1)
    hub.history.note(hub.registry["node", "0"].latest._replace(summary=summary), config, now)
    content = page.content(replace(view_of(hub, now), config=config))
    assert ("Window 1." in content) == kept


@pytest.mark.parametrize("count", [5, 60, 1000])
def test_names_stay_text_on_a_page_of_bounded_size(count):
    run, _ = watched(Settings())
    play(run, range(3))
    view = view_of(run.coordinator, run.network.now)
    names = [f"{MARKUP}{number}" for number in range(count)]
    sites = [replace(view.sites[0], name=name, trouble=MARKUP) for name in names]
    view = replace(view, sites=sites, edges=list(nx.path_graph(names).edges), source=MARKUP)
    content = page.content(view)
    tree = ElementTree.fromstring(f"<main>{content}</main>")
    assert [cell.text for cell in tree.find(".//tbody/tr")][:2] == [names[0], MARKUP]
    assert not re.search("<script", content) and len(content) < 150_000
