"""`coordinator --web`, and what `status` and the report say of a served network.

Set SCREENSHOTS to a folder to keep pictures of the page.
"""

import asyncio
import itertools
import json
import os
import re
import socket
import subprocess
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import numpy as np

from cbdsbl.cli.report import report
from cbdsbl.cli.status import ask
from cbdsbl.protocol.keys import Security
from support.browser import Browser, need_browser
from support.harness import assert_one_error, make_problem, until
from testbed.live_arrays import arrays
from testbed.talkers import AREA, HEIGHT, PLACES, are_at, record

WEB = "--web=127.0.0.1:0"
ROWS = """Object.fromEntries([...document.querySelectorAll("tbody tr")].map(
    row => [row.cells[0].textContent, [...row.cells].slice(1).map(cell => cell.textContent)]))"""
HEADLINE = "document.querySelector('h1').textContent"


def port_in(log):
    return int(until(lambda: re.search(r"live page is at \S+:(\d+)/", log()), "the page")[1])


def get(port, path="/", method="GET", **headers):
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def look(browser, name):
    for width in (1200, 375):
        browser.resize(width)
        assert browser.value("document.documentElement.scrollWidth") <= width
        if folder := os.environ.get("SCREENSHOTS"):
            browser.screenshot(Path(folder, f"{name}-{width}.png"), width)


@contextmanager
def streaming(cluster, *options, extra=()):
    """Three sites, each with a stream. Site 0 has the working bridge, and 1 the standby."""
    data = make_problem(cluster.problem, nodes=3, n=40, m=20, k=3, graph="complete").nodes
    hub = cluster.coordinator("--serve", "--mode=track", "--peer-timeout=2", *options)
    bridges = {site: cluster.bridge(site) for site in "01"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "bufsize": 0}
    hub.says("Listening")
    until(lambda: sum(role == "bridge" for role, _ in states(cluster)) == 2, "the bridges")
    nodes = {site: cluster.node(site, "--input=-", *extra, **pipes) for site in data}
    hub.says("New plan for the nodes 0, 1, 2. Bridges: 0. Standby: 1")
    ended = threading.Event()

    def feed():
        for frame in itertools.count():
            for site, node in nodes.items():
                line = json.dumps({"frame": frame, "y": data[site].y.tolist()})
                with suppress(BrokenPipeError):
                    node.stdin.write(f"{line}\n".encode())
            if ended.wait(0.025):
                return

    (feeder := threading.Thread(target=feed)).start()
    try:
        yield hub, bridges, nodes
    finally:
        ended.set()
        feeder.join()


def states(cluster):
    overview = asyncio.run(ask(cluster.address, Security(None, False), 30))
    return {(agent.role, agent.site): agent for agent in overview.agents}


@need_browser
def test_a_browser_follows_a_site_that_dies_and_a_standby_that_takes_over(cluster):
    with streaming(cluster, WEB) as (hub, bridges, nodes), Browser(cluster.folder) as browser:
        browser.open(url := f"http://127.0.0.1:{port_in(lambda: hub.log)}/")
        browser.until(f"Object.values({ROWS}).every(row => row[3] == 'good' && row[5] != '–')")
        browser.until(f"{HEADLINE} == 'Every site is healthy' && !!document.querySelector('image')")
        rows = browser.value(ROWS)
        assert [row[1] for row in rows.values()] == ["node, bridge", "node, standby", "node"]
        assert all(re.fullmatch(r"[\d.]+ s ago", row[2]) for row in rows.values())
        assert states(cluster)["bridge", "1"].state == "standby"
        look(browser, "healthy")

        for process in (bridges["0"], nodes["0"]):
            process.kill()
        browser.until(f"{ROWS}[0][0] == 'lost' && {ROWS}[1][1] == 'node, bridge (took over)'")
        assert browser.value(HEADLINE) == "Trouble at site 0"
        assert states(cluster)["bridge", "1"].state == "running"
        look(browser, "dead")

        said = [(event["method"], event["params"]) for event in browser.events]
        asked = {own["request"]["url"] for kind, own in said if kind.endswith("requestWillBeSent")}
        assert {each for each in asked if not each.startswith("data:")} == {url, f"{url}now"}
        assert not [own for kind, own in said if kind.endswith(("entryAdded", "exceptionThrown"))]
        hub.kill()
        browser.until("document.querySelector('#gone').offsetHeight > 0")


def test_a_served_run_is_reported_as_healthy_with_what_it_dropped(cluster):
    with streaming(cluster, WEB, extra=["--keep-private"]) as (hub, _, nodes), ExitStack() as stack:
        port = port_in(lambda: hub.log)
        for request in (b"GET / HT", b"GET / HTTP/1.0\r\n\r\n"):  # browsers that stall
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(request)
        nodes["2"].stdin.write(b'{"y": [1, 2]}\n')  # too short
        until(lambda: states(cluster)["node", "2"].rejected)
        until(lambda: all(states(cluster)["node", site].frames_done > 150 for site in nodes))
        assert "No node has shown an answer" in get(port)[1]
        hub.terminate()
        hub.ends()
    assert "Healthy, with frames dropped and inputs rejected: 3 nodes" in hub.log
    report(cluster.out)
    page = (cluster.out / "report.html").read_text()
    facts = dict(re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", page))
    assert (facts["Nodes healthy"], facts["Dropped frames"]) == ("3 of 3", "1")
    assert "1 frame dropped at 1 of 3 nodes: 2." in page
    assert page.count("<picture>") == page.count("<section>") - 2 == 3  # less bars and table
    if os.environ.get("SCREENSHOTS"):
        with Browser(cluster.folder) as browser:
            browser.open((cluster.out / "report.html").as_uri())
            look(browser, "report")


def test_the_room_shows_the_arrays_and_the_talker(rng, tmp_path):
    search = f"--area={','.join(map(str, AREA))}"
    sounds = record(rng, PLACES[:1], seconds=2)

    async def run():
        async with arrays("abc") as network:
            await network.hubs(WEB)
            for site, sound in sounds.items():
                if site in network.sites:
                    await network.node(
                        site, search, f"--height={HEIGHT}", "--step=.15", "--input=-"
                    )
                    network.play(site, sound)
            port = port_in(lambda: network.log("coordinator"))

            def shown():
                room = get(port)[1].partition("The room")[2].partition("</section>")[0]
                places = re.findall(r"x ([\d.]+) m, y ([\d.]+) m", room)
                placed = all(f">{site}</text>" in room for site in "abc")
                return placed and are_at(np.array(places, float).reshape(-1, 2), PLACES[:1])

            await asyncio.to_thread(until, shown)
            if os.environ.get("SCREENSHOTS"):
                await asyncio.to_thread(picture, port)

    def picture(port):
        with Browser(tmp_path) as browser:
            browser.open(f"http://127.0.0.1:{port}/")
            look(browser, "room")

    asyncio.run(run())


def test_the_page_only_reads_and_its_address_is_checked(cluster):
    make_problem(cluster.problem, nodes=3)
    hub = cluster.coordinator(WEB)
    port = port_in(lambda: hub.log)
    assert "Waiting for the sites" in get(port)[1] and "warning: --web" not in hub.log
    assert get(port, method="POST")[0] == 405 and get(port, "/plan.json")[0] == 404
    assert get(port, Host="elsewhere.example")[0] == 403
    assert get(port, method="HEAD", Host="localhost:8080") == (200, "")
    second = cluster.coordinator("--bind=tcp://127.0.0.1:*", f"--web=127.0.0.1:{port}")
    wrong = cluster.coordinator("--bind=tcp://127.0.0.1:*", "--web=8080")
    for process, words in ((second, "its own port with --web"), (wrong, "127.0.0.1:8080")):
        process.ends(2)
        assert_one_error(process.log, words)
    cluster.coordinator("--bind=tcp://127.0.0.1:*", "--web=0.0.0.0:0").says("warning: --web")
