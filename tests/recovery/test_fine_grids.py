"""Columns that their neighbours resemble: bearings, and positions."""

import numpy as np
import pytest

import cbdsbl
from cbdsbl.recovery.sensor import prepare, with_weaker
from cbdsbl.simulation.scenes import draw_arrays, observe
from testbed.arrays import FINE, peaks_right
from testbed.solving import in_lockstep

noise_known_or_not = pytest.mark.parametrize("known", [True, False], ids=["known", "learnt"])
PLACES = np.mgrid[:24, :20].reshape(2, -1).T / 10


def heard(rng, phi, sources, snapshots, noise_var):
    x = np.zeros((len(phi), phi.shape[-1], snapshots), complex)
    x[:, sources] = np.exp(2j * np.pi * rng.random(x[:, sources].shape))
    return observe(rng, phi[None], x[None], noise_var).y[0]


def rings_around_places(radius):
    """Four rings of 9 antennas, beyond the corners of the grid."""
    turn = np.exp(2j * np.pi * np.arange(9) / 9)
    antennas = np.array([-1 - 1j, 3.3 - 1j, 3.3 + 3j, -1 + 3j])[:, None] + radius * turn
    return np.exp(4j * np.pi * abs(antennas[..., None] - PLACES @ [1, 1j])) / 3


@noise_known_or_not
@pytest.mark.parametrize(("grid", "slack"), [(FINE[::10], 1), (FINE, 10)], ids=["usual", "fine"])
def test_weak_sources_peak_in_the_support(rng, known, grid, slack):
    scene = draw_arrays(rng, snr=0, trials=3, snapshots=50, grid=grid)
    found = in_lockstep(scene, known).found
    assert peaks_right((found.gamma * found.support)[:, 0], scene.support, slack) > 60


@noise_known_or_not
def test_close_positions_are_found_at_the_edge_too(rng, known):
    phi, sources = rings_around_places(0.7), [0, 16 * 20 + 9]
    y = heard(rng, phi, sources, 30, 0.1)
    solution = cbdsbl.simulate(phi, y, noise_var=0.1 if known else None)
    assert solution.converged
    for gamma in solution.gamma * solution.support:
        distance = np.linalg.norm(PLACES[:, None] - PLACES[sources], axis=-1)
        assert (gamma @ (distance < 0.25) > 0.3 * gamma.sum()).all()


def test_noise_alone_has_no_bearing(rng):
    scene = draw_arrays(rng, trials=4, snapshots=20)
    scene = observe(rng, scene.phi, 0 * scene.x, 1.0)
    assert in_lockstep(scene, True).found.support.any(axis=(1, 2)).sum() <= 1


def test_a_small_array_does_not_resolve_close_positions():
    phi = rings_around_places(0.1)
    assert not prepare(phi, phi[..., :1], None, True).resolved.any()


def test_a_column_collects_the_weaker_ones_in_its_beam(rng):
    phi = rings_around_places(0.7)[0]
    ratio = rng.random(len(PLACES)) * (rng.random(len(PLACES)) < 0.5)
    pairs = abs(phi.conj().T @ phi) ** 2 * (ratio <= ratio[:, None])
    assert np.allclose(with_weaker(ratio, prepare(phi, phi[:, :1], None, True)), pairs @ ratio)
