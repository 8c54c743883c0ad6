"""The real state machines on the simulated network: what they compute, and what they send."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cbdsbl.agents.node import models as node_module
from cbdsbl.agents.node.machine import profile_of
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from cbdsbl.protocol.codec import decode
from cbdsbl.protocol.messages import Average, FinalGamma, Heartbeat, HeartbeatReply, Offer
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.recovery.msbl import solve_msbl
from cbdsbl.simulation.network import HUB
from cbdsbl.simulation.simulator import Simulation

ITERATION_MESSAGES = (Offer, Average, Heartbeat, HeartbeatReply, FinalGamma)
DEADLINE = 600  # simulated seconds
both_methods = pytest.mark.parametrize("method", ["paper", "fast"])


def small(**options):
    return generate_problem(**{"nodes": 6, "n": 30, "m": 10, "k": 3, "graph": "grid"} | options)


def simulate(problem, settings, tap=None):
    simulation = Simulation(problem.graph, problem.nodes, settings, tap=tap)
    outcome = simulation.run(problem.truth, until=DEADLINE)
    assert not simulation.failures
    assert outcome.report["status"] == "complete"
    assert set(outcome.results) == set(problem.nodes)
    return outcome


def test_blas_has_one_thread_during_a_run_and_the_callers_number_after_it():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}

    seen = []
    with threadpool_limits(2):
        before = threads()
        simulate(small(), Settings(), tap=lambda *_: seen or seen.append(threads()))
        assert seen == [{1} if before else set()] and threads() == before


def centralized(problem, settings, frame):
    nodes = problem.nodes.values()
    fused = solve_msbl(
        [node.phi for node in nodes],
        [node.measurements(frame) for node in nodes],
        [node.noise_var for node in nodes],
        settings.config([profile_of(node) for node in nodes]),
    )
    return dict(zip(problem.nodes, fused.sensors, strict=True))


def check_recovery(problem, settings):
    """The network finds the truth at 30 dB SNR, and is far nearer still to a fusion centre."""
    results, report, _ = outcome = simulate(problem, settings)
    assert report["converged"]
    assert report["nser"] == 0
    assert report["nmse_db"] < -24
    for frame in range(problem.nodes["0"].frame_count):
        for site, central in centralized(problem, settings, frame).items():
            result = results[site]
            at = frame if result.has_frames else ...
            assert np.array_equal(result.support[at], central.support)
            assert decibels(nmse(result.x[at].ravel(), central.x.ravel())) < -45
    return outcome


@both_methods
@pytest.mark.parametrize("graph", ["er:0.8", "ring", "line", "grid", "geo", "star"])
def test_the_network_agrees_with_a_fusion_centre_and_stops_together(method, graph):
    problem = generate_problem(graph=graph, seed=1)
    results = check_recovery(problem, Settings(method=method)).results.values()
    assert len({(int(result.iterations), int(result.exchanges)) for result in results}) == 1


@both_methods
def test_each_frame_has_its_own_support_and_its_own_stop(method):
    results = check_recovery(small(frames=3), Settings(method=method)).results
    assert len({tuple(support) for support in results["0"].support}) == 3
    assert len({tuple(result.iterations) for result in results.values()}) == 1


@both_methods
def test_a_site_without_a_node_can_be_the_only_link_between_nodes(method):
    problem = small()
    graph = nx.star_graph(["mast", *problem.nodes])
    settings = Settings(method=method, bridge_only=["mast"])
    outcome = check_recovery(problem._replace(graph=graph), settings)
    assert outcome.plan.bridges == ["mast"]
    assert "mast" not in outcome.report["nodes"]


@both_methods
def test_nodes_may_differ_in_m(method):
    graph, nodes, truth = small(m=14)
    nodes = {
        site: replace(node, phi=node.phi[:m], y=node.y[:m])
        for m, (site, node) in enumerate(nodes.items(), start=9)
    }
    check_recovery(Problem(graph, nodes, truth), Settings(method=method))


@both_methods
@pytest.mark.parametrize(
    "options",
    [
        {"is_complex": True},
        {"snapshots": 3},
        {"unknown_noise": True},
        {"is_complex": True, "snapshots": 2, "unknown_noise": True},
    ],
    ids="+".join,
)
def test_other_kinds_of_data(method, options):
    problem = small(**options)
    for site, result in check_recovery(problem, Settings(method=method)).results.items():
        assert result.x.dtype == problem.truth[site].dtype


@both_methods
def test_the_iteration_limit_gives_results_that_say_they_did_not_converge(method):
    results, report, _ = simulate(small(), Settings(method=method, max_iter=3))
    assert report["converged"] is False
    for result in results.values():
        assert result.iterations == 3
        assert not result.converged
        assert np.isfinite(result.x).all()


@pytest.fixture(scope="module", params=["paper", "fast"])
def recorded(request):
    problem, traffic = small(nodes=8, graph="ring", frames=2), []
    outcome = simulate(problem, Settings(method=request.param), lambda *sent: traffic.append(sent))
    return problem, outcome, traffic


def test_agents_talk_only_along_topology_links(recorded):
    problem, _, traffic = recorded
    pairs = {(sender, receiver) for sender, receiver, _ in traffic if HUB not in (sender, receiver)}
    assert {site for (_, site), _ in pairs} == set(problem.graph)
    for (role, site), (other_role, other_site) in pairs:
        assert {role, other_role} == {"node", "bridge"}
        assert site == other_site or problem.graph.has_edge(site, other_site)


def test_the_coordinator_sees_no_iteration_message(recorded):
    at_hub, elsewhere = set(), set()
    for sender, receiver, data in recorded[2]:
        (at_hub if HUB in (sender, receiver) else elsewhere).add(type(decode(data)))
    assert at_hub
    assert at_hub.isdisjoint(ITERATION_MESSAGES)
    assert {Offer, Average} <= elsewhere <= set(ITERATION_MESSAGES)


def windows(data, stride=1):
    """The runs of 8 bytes that start at each multiple of the stride."""
    return np.ndarray(((len(data) - 8) // stride + 1,), "<u8", data, strides=(stride,))


def fingerprints(matrix):
    """Each entry as a double, and each pair of neighbours as singles: 4 bytes match by chance."""
    forms = (matrix, *(matrix / np.linalg.norm(matrix, axis=a, keepdims=True) for a in (0, 1)))
    prints = [
        windows(form.astype(dtype).tobytes(order), np.dtype(dtype).itemsize)
        for form in forms
        for dtype in ("<f8", ">f8", "<f4", ">f4")
        for order in "CF"
    ]
    return set(np.concatenate(prints).tolist())


def test_no_message_holds_y_or_phi(recorded):
    problem, outcome, traffic = recorded
    sent = set(windows(b"".join(data for _, _, data in traffic)).tolist())
    for site, node in problem.nodes.items():
        assert not fingerprints(node.phi) & sent
        assert not fingerprints(node.frames) & sent
        # The search does find what is sent: the estimate, on its way to the coordinator.
        result = outcome.results[site]
        assert fingerprints(result.x[result.support].reshape(2, -1)) & sent


def test_a_stiff_rho_is_slow_but_not_wrong():
    problem = generate_problem(graph="complete")
    report = Simulation(*problem[:2], Settings(rho=20)).run(problem.truth).report
    assert report["converged"] and report["nser"] == 0 and report["nmse_db"] < -27


@pytest.mark.parametrize(
    ("options", "remembered"),
    [({}, [0, 1, 2]), ({"cold_start": True}, [0, 0, 0]), ({"method": "paper"}, [0, 0, 0])],
)
def test_a_frame_gets_the_memory_of_those_before(monkeypatch, options, remembered):
    frames, make_learner = [], node_module.make_learner

    def watched(phi, y, noise_var, config, memory):
        frames.append(0 if memory is None else memory.frames)
        return make_learner(phi, y, noise_var, config, memory)

    monkeypatch.setattr(node_module, "make_learner", watched)
    simulate(small(nodes=1, m=20, graph="complete", frames=3), Settings(**options))
    assert frames == remembered
