"""A network streams through everything that an operator does to it, and loses no reading."""

import random
import time

import numpy as np
import pytest

from cbdsbl.coordinator.settings import MODES
from cbdsbl.recovery.metrics import decibels, nmse
from support.harness import until
from support.mosquitto import PROGRAM
from support.namespaces import Hosts, need_namespaces
from support.served_network import ServedNetwork

HUB = "coordinator", "hub"
RECOVERY = 10  # seconds from a change to the first reading that is complete at every site


@pytest.fixture(params=MODES)
def network(request, cluster):
    need_namespaces()
    if not PROGRAM:
        pytest.skip("mosquitto is not installed")
    hosts = Hosts(["hub", "broker", *"01234"])
    network = ServedNetwork(cluster, hosts, request.param, nodes=5)
    try:
        hosts.connect()
        network.start_broker()
        yield network
    finally:
        network.close()
        cluster.close()
        hosts.close()


def recovers(network, sites, change):
    """Wait for a frame, sent from now on, that all these sites have solved together."""
    began = time.monotonic()

    def completed_at(frame):
        answers = [network.answers[site].get(frame) for site in sites]
        if not all(answers):
            return False
        marks = {(each[0].estimate["status"], each[0].estimate["nodes"]) for each in answers}
        return marks == {("complete", len(sites))} and max(each[0].at for each in answers)

    def first_complete():
        for process in network.running.values():
            assert process.poll() is None, process.log
        later = [frame for frame, at in list(network.sent[sites[0]].items()) if at > began]
        return next(filter(None, map(completed_at, later)), None)

    took = until(first_complete, f"complete frames after {change}", 3 * RECOVERY) - began
    print(f"{change}: complete after {took:.1f} s")
    return took


@pytest.mark.alone
def test_a_network_streams_through_every_operation(network):
    network.set_sites("0123")
    for name in HUB, *(("bridge", site) for site in "012"), *(("node", site) for site in "012"):
        network.start(*name)
    until(lambda: len(network.sent) == 3, "the first nodes")
    took = [recovers(network, "012", "a start with a site dead")]
    network.start("node", "3")
    took += [recovers(network, "0123", "its return")]

    network.set_sites("01234")
    network.start("node", "4")
    took += [recovers(network, "01234", "a new site")]

    # The removed site has a working bridge, and is left running with its connections open.
    gone = network.working_bridge()
    sites, bridges = ("".join(sorted(set(some) - {gone})) for some in ("01234", "012"))
    withdrawn = network.bundle(gone)
    assert network.who_admits(withdrawn, bridges) > {"hub"}
    network.set_sites(sites)
    took += [recovers(network, sites, "a removal")]
    removed_at = time.monotonic()
    assert not network.who_admits(withdrawn, bridges)

    rotated = network.working_bridge()
    replaced = network.bundle(rotated)
    network.set_sites(sites, rotate=[rotated])
    network.restart(("node", rotated), ("bridge", rotated))
    took += [recovers(network, sites, "a new key")]
    assert not network.who_admits(replaced, bridges)

    settled_at = time.monotonic()
    network.restart(*(("node", site) for site in sites))
    took += [recovers(network, sites, "a restart of all nodes")]

    chance = random.Random(15)
    for victim in chance.choices(sites, k=2):
        moment = time.monotonic() + chance.uniform(0, 0.5)
        until(lambda moment=moment: time.monotonic() > moment)
        network.restart(("node", victim), kill=True)
        took += [recovers(network, sites, f"a kill of node {victim}")]

    network.stop(HUB, kill=True)
    network.restart(("node", sites[-1]), ("bridge", network.working_bridge()), kill=True)
    took += [recovers(network, sites, "restarts with no coordinator")]
    network.start(*HUB)
    network.running[HUB].says(network.hub)
    for bundle in withdrawn, replaced:  # the restarted bridge has only its state to go by
        assert not network.who_admits(bundle, bridges)

    network.stop_sensors()
    for site, sent in network.sent.items():
        until(lambda site=site, sent=sent: max(sent) in network.answers[site], f"node {site}")
        assert network.answers[site].keys() == sent.keys()
    network.stop(*network.running)
    for site in network.sent:
        assert_honest(network, site, removed_at if site == gone else settled_at, site == gone)
    assert max(took) < RECOVERY, took

    errors = [errors_when_good(network, site) for site in network.sent]
    worst = max(decibels(np.mean(each)) for each in errors)
    print(f"complete and good answers: {worst:.1f} dB at the worst site")
    assert all(decibels(np.quantile(each, 0.75)) < -15 for each in errors)
    assert worst < -15


def errors_when_good(network, site):
    errors = []
    for frame, answers in network.answers[site].items():
        for _, estimate in answers:
            if estimate["status"] == "complete" and estimate["fit"] == "good":
                truth = network.truth(site, frame)
                found = np.zeros_like(truth)
                found[estimate["support"]] = estimate["values"]
                errors.append(nmse(found, truth))
    return errors


def assert_honest(network, site, since, removed):
    """From `since` on, the site is either removed, or one of four in the plan."""
    for frame, sent_at in network.sent[site].items():
        for at, estimate in network.answers[site][frame]:
            status, nodes = estimate["status"], estimate["nodes"]
            assert status != "skipped", estimate
            if network.mode == "track":  # its `nodes` are those of an earlier round
                continue
            lives = network.lives.values()
            up = sum(any(start < at and sent_at < end for start, end in each) for each in lives)
            assert nodes <= up, estimate
            if sent_at > since and removed:
                assert status != "complete" and nodes == 1, estimate
            elif sent_at > since and status == "complete":
                assert nodes == 4, estimate
