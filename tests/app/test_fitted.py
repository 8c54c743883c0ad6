"""Fitted encoders, and the bases for spikes and edges, from samples to the recovered signal."""

import numpy as np
import pytest

from cbdsbl import Encoder, InputError, solve_centralized
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import BASES
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.bases import analyse, synthesise
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.simulation.simulator import Simulation

N, M, NODES = 128, 40, 10
DECAYING = 1 / (2 + np.arange(N))


def draw(spectrum, frames, seed):
    """DCT coefficients, nodes×frames×N."""
    return np.random.default_rng(seed).normal(size=(NODES, frames, N)) * spectrum


def as_samples(x, basis="dct"):
    return synthesise(x, basis).reshape(len(x), -1).T


def recover(spectrum, x):
    calibration = as_samples(draw(spectrum, 4, seed=0))
    encoders = [Encoder.fit(calibration, "dct", N, M, seed) for seed in range(NODES)]
    y = [each.encode(synthesise(own, "dct")) for each, own in zip(encoders, x, strict=True)]
    return solve_centralized([each.phi for each in encoders], y)


@pytest.mark.parametrize("order", [1, -1])
def test_a_fitted_encoder_nears_the_best_m_and_knows_its_error(order):
    spectrum = DECAYING[::order]
    x = draw(spectrum, 1, seed=1)[:, 0]
    found, ranks = recover(spectrum, x), np.arange(N)[::order]
    error = decibels(nmse(found.x, x).mean())
    # Giving up 15% of the strongest coefficients of this spectrum costs 1 dB by itself.
    assert error < decibels(nmse(x * (ranks < M), x).mean()) + 2
    assert decibels(nmse(found.x * (ranks < M // 2), x * (ranks < M // 2)).mean()) < -30
    assert abs(np.median(found.error_db) - error) < 4 and (found.fit == "good").all()


@pytest.mark.parametrize("spectrum", [DECAYING, (np.arange(N) < 8) + 1e-3])
def test_a_tone_that_the_calibration_lacks_is_found(spectrum):
    x = draw(spectrum, 1, seed=1)[:, 0]
    x[:, 90] = 1
    found = recover(spectrum, x)
    assert found.support[:, 90].all() and np.median(abs(found.x[:, 90] - 1)) < 0.2


def test_a_direct_coefficient_comes_back_though_no_other_node_has_it():
    x = draw(DECAYING, 1, seed=1)[:, 0]
    x[:, 20:30], x[0, 20:30] = 0, 0.1
    np.testing.assert_allclose(recover(DECAYING, x).x[0, 20:30], 0.1, rtol=0.01)


def test_weak_tones_beside_strong_ones_are_measured_directly():
    tones = [9, 30, 51, 77, 101]
    spectrum = np.full(N, 1e-4)
    spectrum[tones] = 1, 1, 1, 0.01, 0.01
    phi = Encoder.fit(as_samples(draw(spectrum, 1, seed=0)), "dct", N, 6).phi
    assert abs(phi[:5]).argmax(axis=1).tolist() == tones


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("m", [1, 2, 13, 32, 40])
@pytest.mark.parametrize("basis", BASES)
def test_a_fitted_phi_explains_y_and_wastes_no_row(basis, m, unit):
    walk = (np.random.default_rng(0).normal(size=(96, 2)) @ [1, unit]).cumsum()
    encoder, samples = Encoder.fit(walk[:64], basis, 32, m, seed=3), walk[64:]
    y = encoder.encode(samples)
    np.testing.assert_allclose(encoder.phi @ analyse(samples, basis), y, atol=1e-11)
    assert y.dtype == samples.dtype and np.linalg.matrix_rank(encoder.phi, 1e-9) == min(m, 32)


def test_half_a_frame_shows_a_spectrum():
    tone = np.cos(np.pi * 40 * (np.arange(N // 2) + 0.5) / N)
    assert 40 in abs(Encoder.fit(tone, "dct", N, 4).phi[:3]).argmax(axis=1)


@pytest.mark.parametrize(
    ("calibration", "basis", "cause"),
    [
        (np.arange(15), "dct", "15 samples a channel.*at least 16"),
        (np.arange(31), "wavelet", "at least 32"),
        (np.ones((64, 2, 2)), "dct", "a row per sample"),
        ([], "dct", "a row per sample"),
        (np.full(64, 3.0), "dct", "flat"),
        ([np.nan, *range(63)], "dct", "NaN"),
        (["a"] * 64, "dct", "not numeric"),
    ],
)
def test_an_unusable_calibration_is_explained(calibration, basis, cause):
    with pytest.raises(InputError, match=cause):
        Encoder.fit(calibration, basis, 32, 8)


@pytest.mark.parametrize("n", [8, 24, 56, 256])
def test_the_wavelet_basis_is_orthonormal(n):
    psi = synthesise(np.eye(n), "wavelet")
    np.testing.assert_allclose(psi @ psi.T, np.eye(n), atol=1e-12)
    np.testing.assert_allclose(analyse(psi, "wavelet"), np.eye(n), atol=1e-12)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("basis", ["wavelet", "identity"])
def test_nodes_give_a_sparse_recording_back(basis, fitted):
    x = draw(np.isin(np.arange(N), [9, 20, 41, 100]), 2, seed=0)[:4]
    samples = as_samples(x, basis) + (20 if basis == "wavelet" else 0)
    recording = Recording(list("abcd"), samples)
    calibration = recording if fitted else None
    problem = compress_recording(recording, frame=N, m=M, basis=basis, calibration=calibration)
    np.testing.assert_allclose(list(problem.truth.values()), x, atol=1e-12)
    results = Simulation(problem.graph, problem.nodes, Settings()).run().results
    signals = [results[site].signal.ravel() for site in "abcd"]
    np.testing.assert_allclose(signals, samples.T, atol=0.02)
