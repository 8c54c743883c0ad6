"""Sensors that hear each index at a level of their own."""

import numpy as np
import pytest

import cbdsbl
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.protocol.codec import decode
from cbdsbl.protocol.messages import OWN_LEVELS, Average
from cbdsbl.recovery.own_levels import least_mean_offer, offer_of
from cbdsbl.recovery.sensor import prepare
from cbdsbl.simulation.scenes import observe
from cbdsbl.simulation.simulator import Fault, Simulation
from testbed.levels import alone, bound_db, draw_levels, together
from testbed.solving import error_db

noise_known_or_not = pytest.mark.parametrize("known", [True, False], ids=["known", "learnt"])


@noise_known_or_not
@pytest.mark.parametrize(
    ("k", "spread", "snapshots"), [(10, 15, 256), (10, 0, 256), (6, 15, 16), (4, 0, 16)]
)
def test_the_network_nears_the_bound(rng, k, spread, snapshots, known):
    scene, powers = draw_levels(rng, k, spread, snapshots, trials=4)
    outcome = together(scene, known)
    assert outcome.error_db < bound_db(scene, powers) + 0.6
    assert outcome.false <= 0.5


def test_the_network_does_no_harm(rng):
    scene, _ = draw_levels(rng, 10, 15, 256, trials=2)
    assert together(scene, False).error_db < alone(scene, False) + 0.3


@pytest.mark.parametrize(
    "options", [{"masked": True, "topology": "complete"}, {"topology": "ring"}]
)
@pytest.mark.parametrize("snapshots", [16, 256])
def test_own_levels_work_masked_and_on_a_ring(rng, snapshots, options):
    scene, powers = draw_levels(rng, 6, 15, snapshots, trials=2)
    assert together(scene, True, **options).error_db < bound_db(scene, powers) + 0.6


@pytest.mark.parametrize("snapshots", [16, 256])
def test_nor_when_each_node_has_a_tail_of_its_own(rng, snapshots):
    powers = 1e3 / np.arange(1, 65) ** 2 * 10 ** rng.standard_normal((2, 6, 64))
    x = rng.standard_normal((2, 6, 64, snapshots)) * np.sqrt(powers)[..., None]
    scene = observe(rng, rng.standard_normal((2, 6, 16, 64)), x, 1.0)
    assert together(scene, False).error_db < alone(scene, False) + 0.3


def test_real_data_and_other_sizes(rng):
    scene, powers = draw_levels(rng, 8, 15, 64, 2, nodes=4, n=100, m=14, is_complex=False)
    assert together(scene, False).error_db < bound_db(scene, powers) + 0.6


@noise_known_or_not
def test_a_node_knows_of_a_source_that_only_one_other_hears(rng, known):
    scene, _ = draw_levels(rng, 3, 0, 256)
    hidden = np.flatnonzero(scene.support)[0]
    scene.x[0, 1:, hidden] = 0
    scene = observe(rng, scene.phi, scene.x, 1.0)
    found = cbdsbl.simulate(scene.phi[0], scene.y[0], 1.0 if known else None, "ring")
    assert found.support[:, hidden].all()
    energy = (abs(found.x[:, hidden]) ** 2).mean(axis=-1)
    assert energy[1:].max() < energy[0] / 100


def simulation_of(scene, method="fast", **options):
    sites = [str(j) for j in range(8)]
    nodes = {s: NodeData(phi, y) for s, phi, y in zip(sites, scene.phi[0], scene.y[0], strict=True)}
    return Simulation(make_graph("er:0.8", sites, 0), nodes, Settings(method=method), **options)


def averages_of(scene, method="fast"):
    """Each with its place among all messages."""
    wire = []
    simulation_of(scene, method, tap=lambda *sent: wire.append(decode(sent[-1]))).run()
    return [(place, sent) for place, sent in enumerate(wire) if isinstance(sent, Average)]


def test_the_papers_method_keeps_to_the_shared_gamma(rng):
    scene, _ = draw_levels(rng, 4, 15, 16, n=24)
    assert averages_of(scene)[-1][1].flags & OWN_LEVELS
    assert not any(sent.flags & OWN_LEVELS for _, sent in averages_of(scene, "paper"))


@pytest.mark.parametrize("role", ["node", "bridge"])
@pytest.mark.parametrize("snapshots", [16, 256])
def test_a_loss_just_as_own_levels_are_taken_up(rng, snapshots, role):
    scene, powers = draw_levels(rng, 4, 15, snapshots)
    moment = next(place for place, sent in averages_of(scene) if sent.flags & OWN_LEVELS)
    plan = Settings().plan(make_graph("er:0.8", [str(j) for j in range(8)], 0))
    victim = plan.bridges[0]
    fault = Fault("kill", [(role, victim)], moment + 1)
    results = simulation_of(scene, faults=[fault]).run(until=1e4).results
    left = [j for j in range(8) if (role, victim) != ("node", str(j))]
    found = np.array([[results[str(j)].x for j in left]])
    rest = scene._replace(
        **{name: getattr(scene, name)[:, left] for name in ("phi", "x", "y", "noise_var")}
    )
    assert error_db(found, rest.x) < bound_db(rest, powers[:, left]) + 1


def test_the_threshold_gives_its_false_alarms(rng):
    evidence = np.maximum(rng.standard_normal((200_000, 8)), 0) ** 2 / 2
    passed = offer_of(evidence).mean(axis=1) > least_mean_offer(8, 0.005)
    assert 0.003 < passed.mean() < 0.006


def test_an_iteration_sees_m_columns_with_the_covariance_of_all_snapshots(rng):
    phi, y = (
        rng.standard_normal((6, 20)),
        rng.standard_normal((6, 500)) * np.exp(1j * rng.random(500)),
    )
    sensor = prepare(phi, y, None, True)
    assert sensor.y.shape == (6, 6) and sensor.snapshots == 1000
    samples = sensor.samples
    assert np.allclose(sensor.y @ sensor.y.conj().T / 6, samples @ samples.conj().T / 500)
