"""Theorems 1 and 2 of Khanna and Murthy, arXiv:1507.02387; study/consensus.md has the findings."""

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize

from cbdsbl.coordinator.bridges import Wiring
from cbdsbl.coordinator.plan import make_plan
from cbdsbl.recovery.consensus import node_update, offer

CURVATURE = 2  # m_f and M_f
GRAPHS = {
    "complete": nx.complete_graph(10),
    "star": nx.star_graph(9),
    "dense": nx.gnp_random_graph(10, 0.8, seed=1),
    "grid": nx.grid_2d_graph(4, 4),
    "ring": nx.cycle_graph(10),
    "path": nx.path_graph(20),
}


def plan_of(name):
    return make_plan(
        nx.relabel_nodes(nx.convert_node_labels_to_integers(GRAPHS[name]), str),
        method="paper",
        redundancy=0,
    )


def iteration(plan):
    """One exchange as matrices, from u − u* to the next u − u* and to γ_J − γ*.

    The iteration is affine, so errors follow it with proposals of zero. The columns are a
    G-orthonormal basis of the errors that arise from λ = 0, with λ* the multiplier of least norm.
    """
    wiring = Wiring(plan.nodes, {bridge: plan.members[bridge] for bridge in plan.bridges})
    e1, e2 = np.eye(len(plan.nodes))[wiring.node_of], np.eye(len(plan.bridges))[wiring.bridge_of]
    counts, sizes = e1.sum(axis=0)[:, None], e2.sum(axis=0)[:, None]
    duals = null_space(np.vstack([e2.T, null_space(np.hstack([e1, e2]).T).T]))
    agreed = np.hstack([e2 / np.sqrt(sizes.T), 0 * duals]) / np.sqrt(plan.rho)
    dual = np.hstack([0 * e2, duals]) / np.sqrt(plan.rho)
    start = np.vstack([agreed, dual]) * np.sqrt(plan.rho)
    own = node_update(0, e1.T @ (agreed - dual), counts, plan.rho)
    offers = offer(e1 @ own, agreed, dual, plan.relaxation)
    agreed = e2 @ (e2.T @ offers / sizes)
    after = np.vstack([agreed, offers - agreed]) * np.sqrt(plan.rho)
    np.testing.assert_allclose(start @ start.T @ after, after, atol=1e-10)
    return start.T @ after, own


def radius(step):
    return np.abs(np.linalg.eigvals(step)).max()


@pytest.mark.parametrize("name", GRAPHS)
def test_every_exchange_contracts_the_error(name):
    assert np.linalg.norm(iteration(plan_of(name))[0], 2) < 1


@pytest.mark.parametrize("name", ["complete", "star", "dense"])
def test_the_stated_rate_holds_with_few_bridges(name):
    plan = plan_of(name)
    assert np.linalg.norm(iteration(plan)[0], 2) <= 1 / (1 + plan.delta)


@pytest.mark.parametrize("name", ["grid", "ring", "path"])
def test_the_stated_rate_fails_on_sparse_graphs(name):
    plan = plan_of(name)
    assert np.linalg.norm(iteration(plan)[0], 2) > 1 / (1 + plan.delta)


def test_on_a_path_it_fails_in_the_long_run_and_for_the_squared_norm():
    plan = plan_of("path")
    assert radius(iteration(plan)[0]) ** 2 > 1 / (1 + plan.delta)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_primal_bound_holds_for_squared_norms_only(name):
    gain = np.linalg.norm(iteration(plan_of(name))[1], 2)
    assert gain**2 <= 1 / (2 * CURVATURE) + 1e-12
    assert gain > 1 / (2 * CURVATURE)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_plan_has_the_rho_that_maximises_delta(name):
    plan = plan_of(name)
    counts = [len(plan.bridges_of(node)) for node in plan.nodes]
    least, most = min(counts), max(counts)

    def slack(point):
        delta, rho, mu, nu = point
        spread = nu * CURVATURE**2 / (rho * (nu - 1) * least) + mu * rho * most
        return np.array([2 * CURVATURE / spread, least / (nu * most), (mu - 1) / mu]) - delta

    best = minimize(
        lambda point: -point[0],
        [0.01, 0.7, 3, 3],
        method="SLSQP",
        bounds=[(0, 1), (1e-3, 100), (1.001, 100), (1.001, 100)],
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert best.x[0] == pytest.approx(plan.delta, rel=1e-6)
    assert best.x[1] == pytest.approx(plan.rho_opt, rel=1e-3)
