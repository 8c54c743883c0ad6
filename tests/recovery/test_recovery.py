"""The mathematics, against the paper's formulas written out naively."""

import numpy as np
import pytest

from cbdsbl.encoding.projection import projection, splitmix64
from cbdsbl.recovery.bases import analyse, sensing_matrix, synthesise
from cbdsbl.recovery.config import SolverConfig
from cbdsbl.recovery.consensus import node_update, offer
from cbdsbl.recovery.estep import posterior
from cbdsbl.recovery.methods import METHODS
from cbdsbl.recovery.metrics import decibels, nmse, nser, support_aware_lmmse
from cbdsbl.recovery.msbl import solve_msbl
from cbdsbl.simulation.scenes import draw_scene

real_and_complex = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
BRIDGES_OF = {0: "a", 1: "ab", 2: "ab", 3: "bc", 4: "bc", 5: "c"}


def one_scene(seed, **options):
    return [field[0] for field in draw_scene(np.random.default_rng(seed), **options)]


def naive_posterior(phi, y, gamma, noise_var):
    sigma = np.linalg.inv(phi.conj().T @ phi / noise_var + np.diag(1 / gamma))
    return sigma @ phi.conj().T @ y / noise_var, np.diag(sigma).real


def naive_msbl(phis, ys, noise_vars, iterations):
    gamma = np.full(phis[0].shape[1], 1e-3)
    for _ in range(iterations):
        moments = []
        for phi, y, noise_var in zip(phis, ys, noise_vars, strict=True):
            mean, variance = naive_posterior(phi, y, gamma, noise_var)
            moments.append(variance + (abs(mean) ** 2).mean(axis=1))
        gamma = np.mean(moments, axis=0)
    return gamma


class Admm:
    """Nodes and bridges that average fixed proposals."""

    def __init__(self, rho, relaxation):
        self.rho, self.relaxation = rho, relaxation
        self.proposals = np.random.default_rng(0).random((len(BRIDGES_OF), 4))
        self.agreed = {b: np.zeros(4) for b in "abc"}
        self.duals = {(j, b): np.zeros(4) for j in BRIDGES_OF for b in BRIDGES_OF[j]}

    def exchange(self, nodes):
        own, offers = [], {}
        for j in nodes:
            pull = sum(self.agreed[b] - self.duals[j, b] for b in BRIDGES_OF[j])
            own.append(node_update(self.proposals[j], pull, len(BRIDGES_OF[j]), self.rho))
            for b in BRIDGES_OF[j]:
                offers[j, b] = offer(own[-1], self.agreed[b], self.duals[j, b], self.relaxation)
        for b in self.agreed:
            self.agreed[b] = np.mean([offers[j, b] for j in nodes if (j, b) in offers], axis=0)
        self.duals = {(j, b): sent - self.agreed[b] for (j, b), sent in offers.items()}
        return np.array(own)


@real_and_complex
@pytest.mark.parametrize(
    ("m", "n", "snapshots"), [(1, 5, 1), (10, 50, 3), (40, 30, 1), (150, 200, 2)]
)
def test_e_step_matches_the_paper(m, n, snapshots, is_complex):
    phi, y, *_ = one_scene(1, nodes=2, m=m, n=n, snapshots=snapshots, is_complex=is_complex)
    gamma = np.random.default_rng(2).uniform(0.01, 2, n)
    mean, variance = posterior(phi, y, gamma, np.array([[0.01], [0.3]]))
    for j, noise_var in enumerate([0.01, 0.3]):
        expected_mean, expected_variance = naive_posterior(phi[j], y[j], gamma, noise_var)
        np.testing.assert_allclose(mean[j], expected_mean, atol=1e-9)
        np.testing.assert_allclose(variance[j], expected_variance, atol=1e-9)


@real_and_complex
@pytest.mark.parametrize("snapshots", [1, 3])
@pytest.mark.parametrize("rows", [[12] * 6, [8, 12, 10, 12, 9, 8]], ids=["same m", "own m"])
@pytest.mark.parametrize("iterations", [1, 60])
def test_msbl_matches_the_paper(iterations, rows, snapshots, is_complex):
    phi, y, _, _, noise = one_scene(
        3, nodes=6, n=30, m=12, k=3, snapshots=snapshots, is_complex=is_complex
    )
    phis, ys = ([values[j, :m] for j, m in enumerate(rows)] for values in (phi, y))
    noise_vars = list(noise * np.linspace(1, 2, 6))
    config = SolverConfig(METHODS["paper"], 0, iterations, False, False, np.mean(rows), 30, 6)
    fused = solve_msbl(phis, ys, noise_vars, config)

    gamma = naive_msbl(phis, ys, noise_vars, iterations)
    assert len(fused.changes) == iterations and not fused.converged
    for sensor, phi_j, y_j, noise_var in zip(fused.sensors, phis, ys, noise_vars, strict=True):
        np.testing.assert_allclose(sensor.gamma, gamma, rtol=1e-7)
        kept = sensor.support
        mean, variance = naive_posterior(phi_j[:, kept], y_j, gamma[kept], noise_var)
        np.testing.assert_allclose(sensor.x[kept], mean, atol=1e-8)
        np.testing.assert_allclose(sensor.std[kept], np.sqrt(variance), atol=1e-8)
        assert not sensor.x[~kept].any()


@real_and_complex
@pytest.mark.parametrize("method", ["paper", "fast"])
def test_msbl_finds_the_support_and_nears_the_bound(method, is_complex):
    phi, y, x, support, noise = one_scene(4, is_complex=is_complex)
    config = SolverConfig(METHODS[method], METHODS[method].tol, 500, True, False, 10, 50, 10)
    fused = solve_msbl(list(phi), list(y), list(noise), config)
    found = np.array([sensor.x for sensor in fused.sensors])
    bound = support_aware_lmmse(phi, y, support * 1.0, noise)
    found_db, bound_db = (decibels(nmse(e[..., 0], x[..., 0]).mean()) for e in (found, bound))
    assert fused.converged
    assert all((sensor.support == support[0]).all() for sensor in fused.sensors)
    assert found_db < bound_db + 1


@pytest.mark.parametrize(("rho", "relaxation"), [(0.5, 1), (3, 1), (2, 1.6)])
def test_bridge_admm_reaches_the_mean_also_after_a_node_is_lost(rho, relaxation):
    admm = Admm(rho, relaxation)
    for nodes in ([0, 1, 2, 3, 4, 5], [0, 2, 3, 4, 5]):
        for _ in range(600):
            own = admm.exchange(nodes)
        assert abs(own - admm.proposals[nodes].mean(axis=0)).max() < 1e-9


def test_bridge_admm_takes_the_papers_steps():
    rho = 1.3
    admm = Admm(rho, relaxation=1)
    linked = np.array([[b in bridges for b in "abc"] for bridges in BRIDGES_OF.values()])[..., None]
    bridge, multiplier = np.zeros((3, 4)), np.zeros((6, 3, 4))
    for _ in range(5):
        pull = (linked * (rho * bridge - multiplier)).sum(axis=1)
        node = (2 * admm.proposals + pull) / (2 + rho * linked.sum(axis=1))
        bridge = (
            (linked * (rho * node[:, None] + multiplier)).sum(axis=0) / rho / linked.sum(axis=0)
        )
        multiplier += linked * rho * (node[:, None] - bridge)
        np.testing.assert_allclose(admm.exchange(BRIDGES_OF), node)


@pytest.mark.parametrize("unit", [1, 1j, 1e-200, 1e200])
def test_nmse_is_free_of_units(unit):
    truth, estimate = np.array([[3.0, 4], [0, 0]]), np.array([[3.0, 3], [1, 1]])
    np.testing.assert_allclose(nmse(estimate * unit, truth * unit), [1 / 25, np.nan])


def test_nser_counts_missed_and_false_indices():
    truth = np.array([True, True, False, False])
    assert nser(np.array([truth, [True, False, True, True]]), truth).tolist() == [0, 1.5]


def test_decibels_stay_finite():
    assert decibels(0.01) == pytest.approx(-20)
    assert np.isfinite(decibels(0))


@real_and_complex
def test_the_bound_is_lmmse_on_the_true_columns(is_complex):
    phi, y, _, support, noise = one_scene(5, nodes=1, snr=10, is_complex=is_complex)
    bound, kept = support_aware_lmmse(phi, y, support * 1.0, noise)[0], support[0]
    expected, _ = naive_posterior(phi[0][:, kept], y[0], np.ones(5), noise[0])
    np.testing.assert_allclose(bound[kept], expected)
    assert not bound[~kept].any()


@pytest.mark.parametrize("basis", ["dct", "dft", "identity"])
def test_bases_are_orthonormal_and_phi_measures_the_signal(basis):
    signal, projector = np.random.default_rng(6).standard_normal(32), projection(1, 8, 32)
    x = analyse(signal, basis)
    assert np.linalg.norm(x) == pytest.approx(np.linalg.norm(signal))
    np.testing.assert_allclose(synthesise(x, basis), signal)
    np.testing.assert_allclose(sensing_matrix(projector, basis) @ x, projector @ signal)


def test_a_tone_is_one_coefficient():
    time = np.arange(32)
    tones = {
        "dct": np.cos(np.pi * 3 * (time + 0.5) / 32),
        "dft": np.exp(2j * np.pi * 3 * time / 32),
    }
    for basis, tone in tones.items():
        assert np.flatnonzero(abs(analyse(tone, basis)) > 1e-9).tolist() == [3]


def test_splitmix64_gives_its_published_outputs():
    assert splitmix64(0, 2).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]
