"""A user's program for the first release: every public name, argument and field. Never edit it.

python program.py SCRATCH_FOLDER COORDINATOR_ADDRESS
"""

import asyncio
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np

import cbdsbl
from cbdsbl import (
    BlockingNode,
    Bridge,
    Encoder,
    Estimate,
    InputError,
    Node,
    SetupError,
    Solution,
    UnreachableError,
    run_cluster,
    simulate,
    solve_centralized,
)

FOLDER, ADDRESS = Path(sys.argv[1]), sys.argv[2]
ENCODERS = [Encoder(seed=seed, basis="dct", n=24, m=14) for seed in range(3)]
X = np.zeros((3, 24))
X[:, [3, 10]] = [[1, -2], [2, 1], [-1, 1.5]]
PHI = np.array([encoder.phi for encoder in ENCODERS])
Y = np.array([each.encode(samples=each.decode(x=x)) for each, x in zip(ENCODERS, X, strict=True)])
NOISE = 1e-6


def check(solution, sites=("0", "1", "2"), x=X):
    assert isinstance(solution, Solution) and solution.sites == list(sites)
    np.testing.assert_allclose(solution.x, x, atol=0.02)
    np.testing.assert_array_equal(solution.support, X != 0)
    assert solution.gamma.shape == solution.std.shape == X.shape
    assert solution.noise_var.shape == (3,)
    assert solution.status == "complete" and solution.converged and solution.iterations > 0
    return solution


def one_call():
    solver = {"method": "paper", "max_iter": 400, "tol": 1e-3, "precondition": False}
    centre = check(solve_centralized(phi=PHI, y=Y, noise_var=NOISE, **solver))
    assert centre.exchanges == centre.bytes == 0
    check(solve_centralized(PHI, Y))
    check(solve_centralized(PHI[0], X @ PHI[0].T, [NOISE] * 3, method="fast"))
    snapshots = X[..., None] * [1, 1j]
    check(solve_centralized(list(PHI), PHI @ snapshots, NOISE), x=snapshots)
    lossy = Y.copy()
    lossy[0, 0] = np.nan
    by_id = [dict(zip("abc", each, strict=True)) for each in (PHI, lossy, [NOISE] * 3)]
    check(simulate(*by_id, nx.path_graph("abc")), sites="abc")

    links = [(0, "hub"), (1, "hub"), (2, "hub")]
    network = {
        "admm_iter": 2, "rho": 1.0, "bridges": ["hub"], "bridge_only": ["hub"], "redundancy": 0,
        "peer_timeout": 30, "round_timeout": 60, "masked": True, "allow_exposed": True,
    }  # fmt: skip
    for solve in (simulate, run_cluster):
        found = check(solve(phi=PHI, y=Y, noise_var=NOISE, topology=links, **solver, **network))
        assert found.exchanges > 0 and found.bytes > 0
    for topology in ("ring", "line", "grid", "star", "complete", "geo", "er:0.9", FOLDER / "t.txt"):
        check(simulate(PHI, Y, NOISE, topology))


def encoder():
    first = ENCODERS[0]
    assert (first.seed, first.basis, first.n, first.m) == (0, "dct", 24, 14)
    first.save(path=FOLDER / "node.npz", noise_var=NOISE)
    np.testing.assert_array_equal(np.load(FOLDER / "node.npz")["phi"], first.phi)


async def embedded():
    common = {"coordinator": ADDRESS, "keys": None, "insecure": False, "wait": 60}

    def without_a_loop():
        with BlockingNode(id=2, phi=PHI[2], noise_var=NOISE, **common) as node:
            return node.recover(y=Y[2], frame=5)

    async def in_this_loop(j):
        async with Node(id=j, phi=PHI[j], noise_var=NOISE, require_masking=False, **common) as node:
            await node.wait_ready()
            node.skip()
            estimate = await node.recover(y=Y[j], frame=5)
        await node.wait_closed()
        return estimate

    async with Bridge(id=0, bind="tcp://127.0.0.1:*", advertise=None, **common) as bridge:
        work = in_this_loop(0), in_this_loop(1), asyncio.to_thread(without_a_loop)
        estimates = await asyncio.gather(*work)
        await bridge.wait_closed()
    for found, x in zip(estimates, X, strict=True):
        assert isinstance(found, Estimate)
        np.testing.assert_allclose(found.x, x, atol=0.02)
        np.testing.assert_array_equal(found.support, x != 0)
        assert found.gamma.shape == found.std.shape == x.shape and np.isclose(
            found.noise_var, NOISE
        )
        assert (found.frame, found.status, found.events, found.nodes) == (5, "complete", (), 3)
        assert found.converged and found.iterations and found.exchanges
        assert isinstance(found.changes, tuple)


def errors():
    def unanswered():
        with BlockingNode(0, PHI[0], ADDRESS, wait=0.2) as node:
            node.recover(Y[0])

    for kind, base, action in (
        (InputError, ValueError, lambda: simulate(PHI, Y[:, 1:])),
        (SetupError, ValueError, lambda: Node(0, PHI[0], "no address")),
        (UnreachableError, ConnectionError, unanswered),
    ):
        try:
            action()
        except base as error:
            assert isinstance(error, kind), error
        else:
            raise AssertionError(f"no {kind.__name__}")


assert all(getattr(cbdsbl, name) for name in cbdsbl.__all__)
(FOLDER / "t.txt").write_text("0 1\n0 2\n1 2\n")
one_call()
encoder()
errors()
options = f"--topology t.txt --bind {ADDRESS} --out out --bridges 0 --redundancy 0"
command = [sys.executable, "-P", "-m", "cbdsbl", "coordinator", *options.split()]
with subprocess.Popen([*command, "--frame-timeout=30", "--wait=60"], cwd=FOLDER) as coordinator:
    try:
        asyncio.run(embedded())
        assert coordinator.wait(60) == 0
    finally:
        coordinator.kill()
print("All of it works.")
