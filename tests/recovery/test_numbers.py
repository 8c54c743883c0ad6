"""Awkward numbers, for both methods, on a network and at a fusion centre."""

import logging
import os
from functools import partial

import numpy as np
import pytest

import cbdsbl
from cbdsbl.coordinator.settings import Settings
from cbdsbl.recovery.bases import sensing_matrix
from cbdsbl.recovery.metrics import nser
from cbdsbl.simulation.lockstep import FusionCentre, learner_for, solve_trials
from cbdsbl.simulation.scenes import draw_scene
from support.harness import error_db

NODES, N = 6, 30
SEED = int(os.environ.get("TEST_SEED", 0))  # the tests that use `many` hold on any


@pytest.fixture(params=["fast", "paper", "fast centre", "paper centre"])
def solve(request):
    method, *centre = request.param.split()
    return partial(cbdsbl.solve_centralized if centre else cbdsbl.simulate, method=method)


noise_known_or_not = pytest.mark.parametrize("known", [True, False], ids=["known", "learnt"])


def scene(**options):
    options = {"nodes": NODES, "n": N, "m": 14, "k": 3, **options}
    phi, y, x, _, noise = (np.array(f[0]) for f in draw_scene(np.random.default_rng(3), **options))
    return (phi, y, x, noise) if y.shape[-1] > 1 else (phi, y[..., 0], x[..., 0], noise)


def assert_recovered(found, x, db=-25):
    np.testing.assert_array_equal(found.support, x.reshape(*x.shape[:2], -1).any(axis=-1))
    assert error_db(found.x.reshape(len(x), -1), x.reshape(len(x), -1)) < db
    assert np.isfinite(found.std).all() and found.converged


def many(settings, known=True, **options):
    drawn = draw_scene(np.random.default_rng(SEED), **options)
    return drawn, solve_trials(learner_for(drawn, settings, known), FusionCentre()).found


@noise_known_or_not
def test_units_change_nothing_but_the_scale(solve, known):
    phi, y, x, noise = scene()
    unit, phi_unit = np.logspace(-12, 12, NODES)[:, None], np.logspace(9, -9, NODES)[:, None]
    columns = phi_unit * np.random.default_rng(0).permutation(np.logspace(-4, 4, N))
    plain = solve(phi, y, noise if known else None)
    scaled = solve(phi * columns[:, None], y * unit, noise * unit[:, 0] ** 2 if known else None)
    assert_recovered(plain, x)
    np.testing.assert_array_equal(scaled.support, plain.support)
    np.testing.assert_allclose(scaled.x * columns / unit, plain.x, atol=1e-3)
    np.testing.assert_allclose(scaled.std * columns / unit, plain.std, rtol=0.02)


@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize(
    ("values", "snr"), [("rademacher", 15), ("gaussian", 15), ("gaussian", 30)]
)
def test_preconditioning_costs_little_on_equal_nodes(method, values, snr):
    errors = []
    for precondition in (True, False):
        settings = Settings(method=method, precondition=precondition)
        drawn, found = many(settings, values=values, snr=snr, trials=25)
        errors.append(error_db(found.x[..., 0], drawn.x[..., 0]))
    assert errors[0] < errors[1] + 0.2


@noise_known_or_not
def test_zero_columns_stay_out(solve, known):
    phi, y, x, noise = scene()
    unused = np.flatnonzero(x[0] == 0)
    phi[:, :, unused[:3]] = phi[0, :, unused[3]] = 0
    assert_recovered(solve(phi, y, noise if known else None), x)


@pytest.mark.parametrize("difference", [0, 1e-6, 0.03])
def test_twin_columns_share_their_coefficient(solve, difference):
    phi, y, x, noise = scene()
    used, twin = np.flatnonzero(x[0])[0], np.flatnonzero(x[0] == 0)[0]
    phi[..., twin] = phi[..., used] + difference * phi[..., twin]
    found = solve(phi, y, noise).x
    found[:, used] += found[:, twin]
    found[:, twin] = 0
    assert error_db(found, x) < -25


@noise_known_or_not
@pytest.mark.parametrize("dtype", [np.int8, np.uint8, bool, np.float32])
def test_narrow_types_give_the_float64_answer(solve, dtype, known):
    phi, _, x, _ = scene(m=18)
    phi = (phi > 0 if dtype in (bool, np.uint8) else np.round(30 * phi)).astype(dtype)
    y = np.einsum("jmn,jn->jm", phi.astype(float), x)
    found = solve(
        phi, y.astype(np.float32 if dtype is np.float32 else np.int16), 0 if known else None
    )
    assert_recovered(found, x, db=-50)


@noise_known_or_not
@pytest.mark.parametrize(
    "shape",
    [{"m": 45}, {"nodes": 1, "m": 20}, {"is_complex": True}, {"snapshots": 4, "is_complex": True}],
    ids=["m > n", "one node", "complex", "snapshots"],
)
def test_shapes(solve, shape, known):
    phi, y, x, noise = scene(**shape)
    assert_recovered(solve(phi, y, noise if known else None), x)


@noise_known_or_not
def test_each_node_may_have_its_own_m(solve, known):
    phi, y, x, noise = scene(m=24)
    phis, ys = ([array[j, :m] for j, m in enumerate([8, 24, 12, 10, 16, 20])] for array in (phi, y))
    assert_recovered(solve(phis, ys, noise if known else None), x)


@pytest.mark.parametrize("noise_var", [0, None])
def test_noiseless_data(solve, noise_var):
    phi, _, x, _ = scene()
    assert_recovered(solve(phi, np.einsum("jmn,jn->jm", phi, x), noise_var), x, db=-60)


@pytest.mark.parametrize("noise_var", [0, None])
def test_a_constant_signal_is_one_cosine(solve, noise_var):
    projections, *_ = scene()
    found = solve(sensing_matrix(projections, "dct"), projections @ np.full(N, 7.0), noise_var)
    assert_recovered(found, np.tile(np.eye(N)[0] * 7 * np.sqrt(N), (NODES, 1)), db=-60)


@noise_known_or_not
def test_a_node_whose_y_is_zero_gets_zero_and_harms_nobody(solve, known, request):
    phi, y, x, noise = scene()
    y[2] = x[2] = 0
    found = solve(phi, y, noise if known else None)
    support = x != 0
    support[2] = support[0] & ("paper" not in request.node.name)  # it knows what the others found
    np.testing.assert_array_equal(found.support, support)
    assert not found.x[2].any() and error_db(np.delete(found.x, 2, 0), np.delete(x, 2, 0)) < -25


@noise_known_or_not
@pytest.mark.parametrize("level", [0, 1])
def test_pure_noise_and_silence_have_no_support(solve, known, level):
    phi, y, _, noise = scene(k=0)
    found = solve(phi, level * y, noise if known else None)
    assert not found.support.any() and not found.x.any() and found.converged


def test_a_missing_measurement_drops_its_row(solve, caplog):
    phi, y, x, noise = scene()
    without = solve([phi[0, 1:], *phi[1:]], [y[0, 1:], *y[1:]], noise)
    y[0, 0] = np.nan
    with caplog.at_level(logging.WARNING):
        found = solve(phi, y, noise)
    assert "missing (NaN), the first at y[0]" in caplog.text
    np.testing.assert_allclose(found.x, without.x, atol=1e-3)
    assert_recovered(found, x)


@pytest.mark.parametrize(("name", "value"), [("y", np.inf), ("phi", np.inf), ("phi", np.nan)])
def test_infinity_is_refused_with_its_place(name, value):
    arrays = dict(zip(("phi", "y"), scene(), strict=False))
    arrays[name][4, 2] = value
    with pytest.raises(cbdsbl.InputError, match=rf"Node 4: {name}\[2"):
        cbdsbl.simulate(**arrays)


@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize("snr", [15, 40])
@pytest.mark.parametrize(("values", "m"), [("rademacher", 10), ("gaussian", 14)])
def test_unknown_noise_costs_under_a_decibel(method, snr, values, m):
    errors, options = [], {"snr": snr, "values": values, "m": m}
    trials = 80 if snr < 20 else 20  # supports go wrong often enough to need a larger sample
    for known in (True, False):
        drawn, found = many(Settings(method=method), known, trials=trials, **options)
        errors.append(error_db(found.x[..., 0], drawn.x[..., 0]))
    assert errors[1] < errors[0] + 1
    assert nser(found.support, drawn.support).mean() < 0.05


@noise_known_or_not
@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize("snr", [15, 30])
def test_intervals_cover_95_percent(method, snr, known):
    drawn, found = many(Settings(method=method), known, values="gaussian", snr=snr, trials=80)
    inside = abs(found.x - drawn.x)[..., 0] <= 1.96 * found.std
    assert 0.93 <= inside[drawn.x[..., 0] != 0].mean() <= 0.97


@pytest.mark.parametrize("k", [0, 5])
@pytest.mark.parametrize(("nodes", "snapshots"), [(50, 1), (10, 10), (3, 50)])
def test_many_observations_of_unknown_noise_add_no_false_index(nodes, snapshots, k):
    drawn, found = many(Settings(), False, nodes=nodes, snapshots=snapshots, m=16, k=k, trials=4)
    assert (found.support == drawn.support).all()


@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize(
    "options",
    [{"m": 49}, {"k": 25}, {"m": 51, "snr": 20}, {"nodes": 3}, {"snapshots": 8, "snr": 15}],
    ids=str,
)
def test_unknown_noise_with_a_nearly_square_phi(method, options):
    options = {"n": 50, "m": 50, "k": 10, "trials": 5, **options}
    drawn, learnt = many(Settings(method=method), known=False, **options)
    _, known = many(Settings(method=method), **options)
    assert not nser(learnt.support, drawn.support).any()
    assert np.linalg.norm(learnt.x - drawn.x) < 1.03 * np.linalg.norm(known.x - drawn.x)
