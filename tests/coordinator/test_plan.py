"""Plans are checked against the definitions, written out naively on networkx graphs."""

import json
import os
import random
import subprocess
import sys
from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.plan import Plan, make_plan
from cbdsbl.errors import InputError

METHODS = ["paper", "fast"]
SHAPES = ["er:0.8", "er:0.3", "geo", "ring", "line", "grid", "star", "complete"]


def topology(spec, count, seed=1):
    return make_graph(spec, [str(site) for site in range(count)], seed)


def working(plan):
    return {bridge: plan.members[bridge] for bridge in plan.bridges}


def everywhere(graph, nodes):
    return {site: {site, *graph[site]} & set(nodes) for site in graph}


def groups(nodes, members, lost_bridges=(), lost_nodes=()):
    alive = set(nodes) - set(lost_nodes)
    graph = nx.empty_graph(alive)
    for bridge in set(members) - set(lost_bridges):
        graph.add_edges_from((("bridge", bridge), node) for node in alive & set(members[bridge]))
    return {frozenset(part & alive) for part in nx.connected_components(graph)}


def lemma1(graph, bridges):
    near = {site: {site, *graph[site]} & set(bridges) for site in graph}
    return all(near.values()) and all(near[a] & near[b] for a, b in graph.edges)


def exchanges_to_average(plan, rho, relaxation):
    """Over-relaxed bridge ADMM with explicit multipliers."""
    links = np.array([[node in plan.members[b] for b in plan.bridges] for node in plan.nodes])
    proposal = np.random.default_rng(5).standard_normal(len(plan.nodes))
    agreed, multiplier = links * proposal[:, None], np.zeros(links.shape)
    for exchange in range(1, 5000):
        own = (2 * proposal + (rho * agreed - multiplier).sum(1)) / (2 + rho * links.sum(1))
        relaxed = links * (relaxation * own[:, None] + (1 - relaxation) * agreed)
        agreed = links * (relaxed + multiplier / rho).sum(0) / links.sum(0)
        multiplier += rho * (relaxed - agreed)
        if np.abs(own - proposal.mean()).max() < 1e-3:
            return exchange
    raise AssertionError("The nodes never agreed.")


@pytest.mark.parametrize(("spec", "method"), list(product(SHAPES, METHODS)))
def test_plan_fields_match_their_definitions(spec, method):
    graph = topology(spec, 14)
    plan = make_plan(graph, method=method)
    assert len(groups(plan.nodes, working(plan))) == 1
    assert sorted(plan.members) == sorted(plan.bridges + plan.standby)
    for bridge, nodes in plan.members.items():
        assert bridge in nodes
        assert set(nodes) <= {bridge, *graph[bridge]}
    for node in plan.nodes:
        own = [bridge for bridge in plan.bridges + plan.standby if node in plan.members[bridge]]
        assert plan.bridges_of(node) == own
        splits = len(groups(plan.nodes, working(plan), lost_nodes=[node])) > 1
        assert (node in plan.relays) == splits
    links = [(("bridge", b), node) for b in plan.bridges for node in plan.members[b]]
    hops = dict(nx.shortest_path_length(nx.Graph(links)))
    assert plan.diameter == max(hops[a][b] for a, b in combinations(plan.nodes, 2)) // 2
    assert plan.links == len(links) - len(plan.bridges)
    assert Plan.from_json(json.loads(json.dumps(plan.to_json()))) == plan
    assert exchanges_to_average(plan, plan.rho, plan.relaxation) < 500


@pytest.mark.parametrize("spec", SHAPES)
def test_paper_takes_the_fewest_top_degree_sites_and_theorem_2(spec):
    graph = topology(spec, 14)
    plan = make_plan(graph, method="paper")
    ranked = sorted(graph, key=lambda site: (-graph.degree[site], int(site)))
    count = len(plan.bridges)
    assert set(plan.bridges) == set(ranked[:count])
    assert plan.lemma1 and lemma1(graph, plan.bridges) and not lemma1(graph, ranked[: count - 1])

    ends = [node for bridge in plan.bridges for node in {bridge, *graph[bridge]}]
    e1 = np.array([[node == end for node in plan.nodes] for end in ends], float)
    largest, *_, least = np.linalg.svd(e1, compute_uv=False)
    kappa = (largest / least) ** 2
    root = np.sqrt((kappa - 1) ** 2 + 4 * kappa)
    rho = 2 / (largest * least) * np.sqrt((root + kappa - 1) / (root - kappa + 1))
    expected = (kappa, rho, rho, 2 / (kappa + 1 + root), 1)
    found = (plan.kappa, plan.rho, plan.rho_opt, plan.delta, plan.relaxation)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_fast_needs_fewer_links_and_beats_rho_opt(seed):
    graph = topology("geo", 30, seed)
    fast, paper = make_plan(graph), make_plan(graph, method="paper")
    assert fast.links < paper.links / 2
    assert fast.relaxation <= 1.6
    tuned = exchanges_to_average(fast, fast.rho, fast.relaxation)
    assert tuned < exchanges_to_average(fast, fast.rho_opt, 1)


def test_fast_closes_a_ring():
    plan = make_plan(topology("ring", 10))
    assert (plan.relays, plan.diameter) == ([], 3)  # left open, it is a chain of 5 bridges
    assert plan.links < make_plan(topology("ring", 10), method="paper").links


@pytest.mark.parametrize(("spec", "method"), list(product(SHAPES, METHODS)))
@pytest.mark.parametrize("seed", range(2))
def test_standbys_join_all_that_the_topology_allows(spec, method, seed):
    graph = topology(spec, 16, seed)
    plan = make_plan(graph, method=method, bridge_only=["5"] * seed)
    best = everywhere(graph, plan.nodes)
    losses = [([site], [site]) for site in graph]
    losses += [([site], []) for site in graph] + [([], [site]) for site in graph]
    losses += [([bridge], [node]) for bridge, node in product(plan.bridges, plan.nodes)]
    for loss in losses:
        assert groups(plan.nodes, plan.members, *loss) == groups(plan.nodes, best, *loss), loss


@pytest.mark.parametrize(("spec", "redundancy"), list(product(SHAPES, [2, 3])))
def test_redundancy_survives_that_many_lost_bridges(spec, redundancy):
    graph = topology(spec, 12)
    plan = make_plan(graph, redundancy=redundancy)
    best = everywhere(graph, plan.nodes)
    for lost in combinations(plan.members, redundancy):
        assert groups(plan.nodes, plan.members, lost) == groups(plan.nodes, best, lost)


def test_a_complete_graph_needs_one_standby_for_each_loss():
    plans = [make_plan(topology("complete", 8), redundancy=count) for count in range(4)]
    assert [len(plan.standby) for plan in plans] == [0, 1, 2, 3]
    assert {(len(plan.bridges), plan.rho, plan.relaxation) for plan in plans} == {(1, 1.2, 1.6)}


def test_cut_sites_are_named():
    plan = make_plan(topology("line", 4))
    assert plan.cut_sites == ["1", "2"]
    assert "1, 2" in plan.warnings[0]
    assert not make_plan(topology("ring", 4)).warnings


@pytest.mark.parametrize("method", METHODS)
def test_one_site_is_its_own_bridge(method):
    plan = make_plan(nx.empty_graph(["a"]), method=method)
    assert (plan.members, plan.links, plan.diameter) == ({"a": ["a"]}, 0, 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_site_may_run_only_a_bridge(method):
    plan = make_plan(topology("star", 4), method=method, bridge_only=["0"])
    assert plan.members == {"0": ["1", "2", "3"]}
    assert (plan.nodes, plan.links) == (["1", "2", "3"], 3)


def test_given_bridges_and_rho_are_kept():
    plan = make_plan(topology("line", 5), bridges=["3", "1"], rho=0.7)
    assert (plan.bridges, plan.rho, plan.lemma1) == (["1", "3"], 0.7, True)
    assert not make_plan(topology("ring", 5), bridges=["1", "3"]).lemma1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bridges": ["1", "x"]}, "not in the topology: x"),
        ({"bridges": ["1"]}, "no bridge: 3, 4, 5"),
        ({"bridges": []}, "no bridge"),
        ({"bridges": ["1", "4"]}, r"\[0, 1, 2\], \[3, 4, 5\]"),
        ({"bridges": ["0"], "bridge_only": ["0", "1"]}, "no node next to them: 0"),
        ({"bridge_only": ["2", "3"]}, r"\[0, 1\], \[4, 5\]"),
        ({"bridge_only": ["x"]}, "not in the topology: x"),
        ({"bridge_only": list("012345")}, "no node"),
        ({"rho": 0}, "positive"),
        ({"rho": float("nan")}, "positive"),
        ({"rho": float("inf")}, "positive"),
        ({"redundancy": -1}, "redundancy"),
        ({"method": "slow"}, "paper or fast"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_plan(topology("line", 6), **options)


def test_a_disconnected_topology_is_refused_with_its_parts():
    with pytest.raises(InputError, match=r"\[x, y\], \[a, b, c\]"):
        make_plan(nx.Graph([("a", "b"), ("b", "c"), ("y", "x")]))


@pytest.mark.parametrize("saved", [[], {"version": 0}, {"version": 1}])
def test_a_bad_saved_plan_is_refused(saved):
    with pytest.raises(InputError, match="plan"):
        Plan.from_json(saved)


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_links_does_not_matter(method):
    graph = topology("grid", 25)
    edges = [(b, a) for a, b in graph.edges]
    random.Random(0).shuffle(edges)
    assert make_plan(nx.Graph(edges), method=method) == make_plan(graph, method=method)


def test_the_hash_seed_does_not_matter():
    script = (
        "from cbdsbl.coordinator import graphs, plan;"
        "print(plan.make_plan(graphs.make_graph('geo', [f's{i}' for i in range(40)], 2)))"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second


def test_a_thousand_sites_survive_lost_sites():
    graph = topology("geo", 1000)
    plan = make_plan(graph)
    assert len(plan.bridges) < 250
    for site in sorted(set(plan.bridges) - set(plan.cut_sites))[:20]:
        assert len(groups(plan.nodes, plan.members, [site], [site])) == 1


@pytest.mark.parametrize(("spec", "count"), list(product([*SHAPES, "geo:0.6"], [1, 2, 11])))
def test_made_graphs_are_connected_and_seeded(spec, count):
    graph = topology(spec, count)
    assert set(graph) == {str(site) for site in range(count)}
    assert nx.is_connected(graph) and not nx.number_of_selfloops(graph)
    assert set(graph.edges) == set(topology(spec, count).edges)


def test_a_geometric_graph_links_sites_within_the_radius():
    graph = topology("geo:0.4", 20)
    for (a, here), (b, there) in combinations(graph.nodes(data="pos"), 2):
        assert graph.has_edge(a, b) == (np.linalg.norm(np.subtract(here, there)) <= 0.4)


@pytest.mark.parametrize("spec", ["", "torus", "ring:2", "er", "er:2", "er:0.001", "geo:", "geo:x"])
def test_bad_graph_specs_are_refused(spec):
    with pytest.raises(InputError):
        topology(spec, 20)
