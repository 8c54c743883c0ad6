"""The paper's rivals succeed where they should, and agree with plain textbook versions."""

from itertools import islice

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

from cbdsbl.simulation.scenes import draw_scene
from cbdsbl.study.rivals import RIVALS, dcsamp, drl1, drl2, drlasso, stopping, turbobcs

TOLD_K = [name for name, rival in RIVALS.items() if "k" in rival.told.split("; ")]


def network(trials=6, nodes=10, **settings):
    rng = np.random.default_rng(5)
    links = np.triu(rng.random((trials, nodes, nodes)) < 0.8, 1)
    return draw_scene(rng, trials=trials, nodes=nodes, **settings), links | links.swapaxes(1, 2)


def least_squares(phi, y, chosen):
    x = np.zeros(phi.shape[1])
    x[chosen] = np.linalg.lstsq(phi[:, chosen], y, rcond=None)[0]
    return x, y - phi @ x


def plain_omp(phi, y, k):
    chosen, remainder = [], y
    for _ in range(k):
        chosen.append(np.abs(phi.T @ remainder).argmax())
        _, remainder = least_squares(phi, y, chosen)
    return chosen


def plain_subspace_pursuit(phi, y, k):
    chosen = np.abs(phi.T @ y).argsort()[-k:]
    while True:
        _, remainder = least_squares(phi, y, chosen)
        x, _ = least_squares(phi, y, np.union1d(chosen, np.abs(phi.T @ remainder).argsort()[-k:]))
        proposal = np.abs(x).argsort()[-k:]
        if np.linalg.norm(least_squares(phi, y, proposal)[1]) >= np.linalg.norm(remainder):
            return chosen
        chosen = proposal


@pytest.mark.parametrize("name", RIVALS)
def test_recovers_an_easy_scene_without_seeing_the_truth(name):
    scene, adjacency = network(m=25, k=4, snr=40)
    blind = scene._replace(x=None, support=None)
    rival = RIVALS[name]
    x, support = rival.solve(blind, adjacency, 4 if name in TOLD_K else None, rival.candidates[0])
    assert (support == scene.support).all()
    np.testing.assert_allclose(x, scene.x[..., 0], atol=0.05)


@pytest.mark.parametrize("name", RIVALS)
def test_cooperation_beats_working_alone(name):
    scene, adjacency = network(m=12, k=5)
    rival = RIVALS[name]
    _, together = rival.solve(scene, adjacency, 5, rival.candidates[0])
    first_node = scene._make(field[:, :1] for field in scene)
    _, alone = rival.solve(first_node, adjacency[:, :1, :1], 5, rival.candidates[0])
    assert (together != scene.support).mean() < (alone != scene.support).mean() / 4


@pytest.mark.parametrize(
    ("name", "plain"), [("DCOMP", plain_omp), ("DCSP", plain_subspace_pursuit)]
)
def test_one_node_is_the_plain_pursuit(name, plain):
    scene, adjacency = network(trials=20, nodes=1, m=16, k=5, snr=15)
    for variant in RIVALS[name].candidates:
        _, support = RIVALS[name].solve(scene, adjacency, 5, variant)
        for phi, y, found in zip(scene.phi[:, 0], scene.y[:, 0, :, 0], support[:, 0], strict=True):
            assert set(np.flatnonzero(found)) == set(plain(phi, y, 5))


def test_drl1_reaches_a_stationary_point_of_its_objective():
    scene, adjacency = network(m=20, k=4, snr=20)
    penalty, smoothing = 3, 2
    *_, (x, _) = drl1.iterate(scene, adjacency, penalty, smoothing)
    epsilon = smoothing * np.sqrt(np.square(scene.y).sum(axis=2).mean(axis=1) / 50)
    weights = penalty * scene.noise_var[:, :1] / (np.abs(x).mean(axis=1) + epsilon)
    pull = (scene.phi.swapaxes(2, 3) @ (scene.y - scene.phi @ x[..., None]))[..., 0]
    subgradient = pull / weights[:, None]
    assert np.abs(subgradient).max() < 1.05
    np.testing.assert_allclose(subgradient[x != 0], np.sign(x[x != 0]), atol=0.05)


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize(("nodes", "m", "k"), [(1, 1, 2), (3, 4, 30), (2, 7, 5), (2, 50, 30)])
def test_extreme_sizes_give_finite_repeatable_answers(name, nodes, m, k):
    scene, adjacency = network(trials=2, nodes=nodes, m=m, k=k, snr=40)
    rival = RIVALS[name]
    for parameters in rival.candidates:
        x, support = rival.solve(scene, adjacency, k, parameters)
        assert x.shape == support.shape == (2, nodes, 50)
        assert np.isfinite(x).all()
        assert name not in TOLD_K or (support.sum(axis=-1) == k).all()
    np.testing.assert_array_equal(x, rival.solve(scene, adjacency, k, parameters)[0])


def test_a_ridge_carries_dcsp_through_a_square_fit():
    scene, adjacency = network(trials=150, nodes=10, m=10, k=5, snr=15)
    plain, steadied = (
        (rival.solve(scene, adjacency, 5, rival.candidates[0])[1] == scene.support).all(axis=(1, 2))
        for rival in (RIVALS["DCSP"], RIVALS["DCSP+"])
    )
    assert plain.mean() < 0.9 < steadied.mean()


def test_bytes_on_a_path_of_three_match_a_count_by_hand():
    scene, _ = network(trials=1, nodes=3, m=25, k=2, snr=40)
    path = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]]], dtype=bool)
    vector, ballots = 4 * 50 * 4, 6 * (1 + 4)  # over four directed links; from each to both others
    found = {name: rival.run(scene, path, 2, rival.candidates[0]) for name, rival in RIVALS.items()}

    def until_stopped(name, each):
        (iterations,) = found[name].iterations
        return iterations * each + (iterations - 1) * 4 * 4  # a sum goes up the path, and down

    expected = {
        "DCOMP+": 2 * (vector + ballots),
        "DCSP": 2 * (vector + 2 * ballots + 4 * 4) + 4 * 4 * (1 + 4),  # the first vote is right
        "DRL-1": 4 * 4 + until_stopped("DRL-1", vector),
        "DRL-2": 4 * 4 + until_stopped("DRL-2", vector),
        "DR-LASSO": 4 * 4 + until_stopped("DR-LASSO", 3 * vector),  # (2/3)³ < 0.3
        "DCS-AMP": until_stopped("DCS-AMP", vector),
    }
    for name, sent in expected.items():
        assert found[name].sent == [sent]


@pytest.mark.parametrize("name", [name for name in RIVALS if name not in TOLD_K])
def test_the_stopping_rule_saves_bytes_and_costs_no_accuracy(name, monkeypatch):
    scene, adjacency = network(m=15, k=5)
    stopped = RIVALS[name].run(scene, adjacency, 5, RIVALS[name].candidates[0])
    monkeypatch.setattr(stopping, "TOLERANCE", 0)
    whole = RIVALS[name].run(scene, adjacency, 5, RIVALS[name].candidates[0])
    errors = [np.square(each.x - scene.x[..., 0]).sum() for each in (stopped, whole)]
    assert errors[0] < 1.02 * errors[1] and stopped.sent.sum() < 0.6 * whole.sent.sum()


@pytest.mark.parametrize("name", RIVALS)
def test_a_trial_costs_the_same_in_any_batch_and_a_lone_node_sends_nothing(name):
    scene, adjacency = network(trials=4, nodes=4, m=12, k=5)
    rival = RIVALS[name]
    whole = rival.run(scene, adjacency, 5, rival.candidates[0])
    for t in range(4):
        one = scene._make(field[t : t + 1] for field in scene)
        found = rival.run(one, adjacency[t : t + 1], 5, rival.candidates[0])
        assert (found.sent, found.iterations) == (whole.sent[t], whole.iterations[t])
    lone = scene._make(field[:, :1] for field in scene)
    assert not rival.run(lone, adjacency[:, :1, :1], 5, rival.candidates[0]).sent.any()


def test_drl2_reaches_a_stationary_point_of_its_objective():
    scene, adjacency = network(m=20, k=4, snr=20)
    penalty, smoothing = 3, 1
    *_, (x, _) = drl2.iterate(scene, adjacency, penalty, smoothing)
    epsilon = smoothing * np.square(scene.y).sum(axis=2).mean(axis=1) / 50
    weights = penalty * scene.noise_var[:, :1] / (np.square(x).mean(axis=1) + epsilon)
    pull = (scene.phi.swapaxes(2, 3) @ (scene.y - scene.phi @ x[..., None]))[..., 0]
    np.testing.assert_allclose(pull, weights[:, None] * x, atol=1e-5)


def test_drlasso_reaches_the_optimum_that_celer_finds():
    from celer import GroupLasso

    nodes, m, n, penalty = 5, 14, 50, 1
    scene, _ = network(trials=3, nodes=nodes, m=m, k=4, snr=20)
    path = np.abs(np.subtract.outer(range(nodes), range(nodes))) == 1
    xs = [x for x, _ in islice(drlasso.iterate(scene, np.array([path] * 3), penalty), 1000)]
    found, studied = xs[-1], xs[drlasso.ITERATIONS - 1]
    weight = penalty * np.sqrt(nodes * scene.noise_var[0, 0])
    rows = [list(range(i, nodes * n, n)) for i in range(n)]
    for t in range(3):
        phi, y = block_diag(*scene.phi[t]), scene.y[t].ravel()
        library = GroupLasso(rows, alpha=weight / len(y), fit_intercept=False, tol=1e-12)
        best = library.fit(phi, y).coef_.reshape(nodes, n)
        np.testing.assert_allclose(found[t], best, atol=1e-5)
        reached, least = (
            np.square(y - phi @ x.ravel()).sum() / 2 + weight * np.linalg.norm(x, axis=0).sum()
            for x in (studied[t], best)
        )
        assert reached < 1.001 * least


def state_evolution(rate, rows_per_column, noise_var):
    """The MSE of Bayes-optimal AMP after each iteration, for Bernoulli-N(0, 1) entries."""
    seen, width = np.linspace(-10, 10, 20001, retstep=True)
    mse = rate
    while True:
        tau = noise_var + mse / rows_per_column
        on = rate * norm.pdf(seen, scale=np.sqrt(1 + tau))
        off = (1 - rate) * norm.pdf(seen, scale=np.sqrt(tau))
        mse = rate - width * np.sum((on * seen / (1 + tau)) ** 2 / (on + off))
        yield mse


def test_dcsamp_on_one_large_node_follows_state_evolution():
    n, m, k = 2000, 1000, 200
    scene, _ = network(trials=6, nodes=1, n=n, m=m, k=k, snr=20, values="gaussian")
    undamped = dcsamp.iterate(scene, dcsamp.Tuning(step=1, rate=k / n, learning=0))
    predicted = state_evolution(k / n, m / n, scene.noise_var[0, 0])
    gaps = [
        10 * np.log10(np.square(next(undamped)[0] - scene.x[..., 0]).mean() / next(predicted))
        for _ in range(12)
    ]
    assert np.abs(gaps).max() < 1  # dB, while the error falls by 20 dB


def plain_sbl(phi, y, noise_var, rate, gamma, steps):
    """Tipping's EM in its n × n form, with the prior exp(−rate·γ / 2) on each variance."""
    for _ in range(steps):
        covariance = np.linalg.inv(phi.T @ phi / noise_var + np.diag(1 / gamma))
        x = covariance @ phi.T @ y / noise_var
        moment = x**2 + np.diag(covariance)
        gamma = (np.sqrt(1 + 4 * rate * moment) - 1) / (2 * rate)
    return x, gamma


@pytest.mark.parametrize("rate", [0.01, 1])
def test_turbobcs_on_one_node_is_sparse_bayesian_learning(rate):
    scene, _ = network(trials=3, nodes=1, m=20, k=4, snr=20)
    *_, (x, activity, _) = turbobcs.iterate(scene, turbobcs.CANDIDATES[0]._replace(rate=rate))
    steps = turbobcs.EXCHANGES * turbobcs.EM_STEPS
    for t in range(3):
        phi, y = scene.phi[t, 0], scene.y[t, 0, :, 0]
        power = y @ y / 50
        plain = plain_sbl(phi, y, scene.noise_var[t, 0], rate / power, np.full(50, power), steps)
        np.testing.assert_allclose([x[t, 0], activity[t, 0] ** 2 * power], plain, atol=1e-8)
