"""The public Python API."""

import asyncio
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import cbdsbl
from cbdsbl.problems.generated import generate_problem
from support.harness import arrays_of

ROOT = Path(__file__).parents[2]
PROBLEM = generate_problem(nodes=4, m=16)
PHI, Y, NOISE = arrays_of(PROBLEM)
X = np.array(list(PROBLEM.truth.values()))


@pytest.mark.parametrize("solve", ["solve_centralized", "simulate", "run_cluster"])
def test_each_call_recovers_the_signals_even_inside_a_running_loop(solve):
    async def notebook():
        return getattr(cbdsbl, solve)(PHI, Y, NOISE)

    found = asyncio.run(notebook())
    assert (found.sites, found.status, found.converged) == (list("0123"), "complete", True)
    np.testing.assert_array_equal(found.support, X != 0)
    np.testing.assert_allclose(found.x, X, atol=0.1)
    np.testing.assert_allclose(found.noise_var, NOISE)
    assert found.std.shape == found.gamma.shape == X.shape


@pytest.mark.parametrize("topology", ["ring", nx.path_graph(4), [(0, 1), (1, "2"), (2, 3), (3, 3)]])
def test_a_topology_comes_in_several_forms(topology):
    found = cbdsbl.simulate(PHI, Y, NOISE[0], topology, method="paper")
    np.testing.assert_allclose(found.x, X, atol=0.1)


def test_nodes_may_have_names_and_share_one_phi():
    y = {name: PHI[0] @ x for name, x in zip("abcd", X, strict=True)}
    found = cbdsbl.solve_centralized(PHI[0], y, 1e-6)
    assert found.sites == list("abcd")
    np.testing.assert_allclose(found.x, X, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cbdsbl.simulate(PHI[:3], Y), "phi has 0, 1, 2"),
        (lambda: cbdsbl.simulate(PHI, Y[:, :3]), "Node 0: y has shape"),
        (lambda: cbdsbl.simulate(PHI, 3), "one entry per node"),
        (lambda: cbdsbl.simulate(PHI, Y, -1.0), "noise_var must be"),
        (lambda: cbdsbl.simulate(PHI, Y, topology=[(0, 1), (2, 3)]), "disconnected"),
        (lambda: cbdsbl.simulate(PHI, Y, topology=[(0, 1), (1, 2)]), "data for 3"),
        (lambda: cbdsbl.solve_centralized(PHI, Y, method="best"), "paper or fast"),
    ],
)
def test_bad_arguments_are_explained(call, words):
    with pytest.raises(cbdsbl.InputError, match=words):
        call()


@pytest.mark.parametrize(
    ("name", "wrong", "remedy"),
    [
        ("solve_centralized", "maxiter", "Did you mean 'max_iter'?"),
        ("solve_centralized", "noise_variance", "Did you mean 'noise_var'?"),
        ("solve_centralized", "frames", "It takes phi, y, noise_var, method, max_iter, tol, "),
        ("simulate", "mask", "Did you mean 'masked'?"),
        ("simulate", "frame", "Did you mean 'frames'?"),
        ("simulate", "TOL", "Did you mean 'tol'?"),
        ("run_cluster", "metod", "Did you mean 'method'?"),
        ("BlockingNode", "key", "Did you mean 'keys'?"),
    ],
)
def test_an_unknown_option_is_named_with_the_nearest(name, wrong, remedy):
    arguments = ("a", PHI[0], "tcp://127.0.0.1:1") if name == "BlockingNode" else (PHI, Y)
    with pytest.raises(TypeError, match=re.escape(f"{name}() has no option '{wrong}'. {remedy}")):
        getattr(cbdsbl, name)(*arguments, **{wrong: 1})


@pytest.mark.parametrize("idle", [{"masked": True}, {"mode": "track"}, {"rho": 2, "serve": True}])
def test_a_fusion_centre_warns_that_the_networks_options_do_nothing(idle, recwarn):
    plain = cbdsbl.solve_centralized(PHI, Y, NOISE, method="fast", tol=0.02)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"{', '.join(idle)} do(es)? nothing") as caught:
        found = cbdsbl.solve_centralized(PHI, Y, NOISE, method="fast", **idle)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(found.x, plain.x)


def test_the_public_names_are_the_documented_ones():
    page = (ROOT / "docs/commands.md").read_text()
    assert sorted(re.findall(r"^\| `cbdsbl\.(\w+)", page, re.MULTILINE)) == sorted(cbdsbl.__all__)
    assert all(getattr(cbdsbl, name).__name__ == name for name in cbdsbl.__all__)


def test_the_readme_example_runs():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], scope)
    np.testing.assert_array_equal(scope["found"].support, scope["x"] != 0)


@pytest.mark.parametrize("mode", ["lockstep", "track"])
def test_a_stream_of_frames(mode):
    rng = np.random.default_rng(0)
    phi, x = rng.normal(size=(3, 15, 30)), np.zeros((3, 6, 30))
    x[..., [4, 21]] = rng.uniform(1, 2, (3, 6, 2))
    found = cbdsbl.simulate(phi, x @ phi.mT, 1e-6, frames=True, mode=mode, frame_rate=20)
    np.testing.assert_allclose(found.x, x, atol=0.01)
    assert found.gamma_age.shape == found.fit.shape == (3, 6)
    assert found.gamma_age[:, -1].any() == (mode == "track")
