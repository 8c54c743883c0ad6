"""Each quicker way gives what the plain one does."""

import subprocess
import sys
import weakref

import numpy as np
import pytest

from cbdsbl.recovery.estep import correlate, has_few_columns, posterior, whitener
from cbdsbl.recovery.noise import residual_of, residual_under
from cbdsbl.recovery.sensor import prepare


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("noise_var", [10.0, 1e-5])
def test_few_columns_are_fitted_as_many_are(batch, imaginary, noise_var):
    rng = np.random.default_rng(0)
    real, other = rng.normal(size=(2, *batch, 48, 12))
    phi = real + imaginary * other
    phi[..., 1] = phi[..., 0]
    gamma = rng.random((*batch, 12)) * (np.arange(12) != 5)
    y = (phi * gamma[..., None, :]) @ rng.normal(size=(12, 2))
    y += noise_var**0.5 * rng.normal(size=y.shape)
    y[..., 7, 0] = np.nan
    sensor = prepare(phi, y, np.full(batch, noise_var), True)
    assert has_few_columns(sensor.phi)

    white = whitener(sensor.phi, gamma, sensor.noise_var)
    q, s = correlate(sensor.phi, sensor.y, white)
    mean, variance = posterior(sensor.phi, sensor.y, gamma, sensor.noise_var)
    np.testing.assert_allclose(mean, gamma[..., None] * q, atol=1e-7)
    np.testing.assert_allclose(variance, gamma * (1 - gamma * s), rtol=1e-5)
    plain = residual_of(sensor, white, sensor.noise_var)
    np.testing.assert_allclose(residual_under(sensor, gamma, sensor.noise_var), plain, rtol=1e-6)


@pytest.mark.parametrize("precondition", [False, True])
def test_a_scaled_matrix_is_kept_just_as_long_as_its_source(precondition):
    phi, y = np.random.default_rng(0).normal(size=(64, 256)), np.ones((64, 1))
    scaled = weakref.ref(prepare(phi, y, None, precondition).phi)
    assert prepare(phi, 2 * y, None, precondition).phi is scaled()
    del phi
    assert scaled() is None


def test_direct_indices_are_found_wherever_their_rows_are():
    phi = np.random.default_rng(0).normal(size=(6, 10))
    assert not prepare(phi, np.ones((6, 1)), None, True).direct.any()
    phi[:, :2], phi[:2] = 0, 0
    phi[[0, 1], [0, 1]] = 1
    for rows in (phi, phi[::-1]):
        assert np.flatnonzero(prepare(rows, np.ones((6, 1)), None, True).direct).tolist() == [0, 1]


def test_the_signal_of_a_files_frames_needs_no_scipy():
    code = (
        "import sys, numpy; from cbdsbl.recovery.bases import synthesise;"
        "synthesise(numpy.ones((150, 256)), 'dct'); sys.exit('scipy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", code], check=True)
