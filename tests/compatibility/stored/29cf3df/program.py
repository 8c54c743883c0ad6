"""A user's program for 29cf3df: the names, arguments and fields that it added. Never edit it.

python program.py SCRATCH_FOLDER COORDINATOR_ADDRESS
"""

import asyncio
import subprocess
import sys
from pathlib import Path

import numpy as np

from cbdsbl import (
    Assessment,
    BlockingNode,
    Bridge,
    Encoder,
    Node,
    assess,
    run_cluster,
    simulate,
    solve_centralized,
)

FOLDER, ADDRESS = Path(sys.argv[1]), sys.argv[2]
RNG = np.random.default_rng(0)
X = np.zeros((2, 24))
X[:, [3, 10]] = [[1, -2], [2, 1]]
PHI = RNG.normal(size=(2, 14, 24))
Y = np.einsum("jmn,jn->jm", PHI, X)
NOISE = 1e-6


def one_call():
    lossy = Y.copy()
    lossy[0, 0] = np.nan
    found = solve_centralized(PHI, lossy, NOISE)
    assert list(found.fit) == ["good"] * 2 and list(found.missing) == [1, 0]
    assert (found.error_db < -20).all() and not found.gamma_age.any()
    stream = np.stack([Y] * 3, axis=1)
    track = {"mode": "track", "budget": 1e6, "frame_rate": 50, "frame_timeout": 30}
    for solve, options in (simulate, {"mode": "lockstep"}), (simulate, track), (run_cluster, track):
        found = solve(PHI, stream, NOISE, frames=True, **options)
        np.testing.assert_allclose(found.x, np.stack([X] * 3, axis=1), atol=0.02)
        for field in found.error_db, found.fit, found.missing, found.gamma_age:
            assert field.shape == (2, 3)


def recordings():
    samples = np.cumsum(RNG.normal(size=(128, 2)), axis=0)
    for raw in False, True:
        found = assess(samples, frame=16, m=[8], basis="dct", target=-10, seed=1, raw=raw)
        assert isinstance(found, Assessment) and isinstance(found.advice, str)
        assert found.rows[0].keys() >= {"method", "basis", "frame", "m", "nmse_db", "bytes"}
        assert found.recommended in [None, *found.rows]
        assert all(isinstance(note, str) for note in found.notes)
    encoder = Encoder.fit(calibration=samples, basis="dct", n=16, m=6, seed=1)
    assert encoder.phi.shape == (6, 16) and "#define" in encoder.c_header()


async def embedded():
    common = {"coordinator": ADDRESS, "wait": 60, "state": FOLDER / "state"}

    def without_a_loop():
        with BlockingNode(1, PHI[1], noise_var=NOISE, **common) as node:
            return node.recover(Y[1], frame=0, timestamp=12.5)

    async def in_this_loop():
        async with Node(0, PHI[0], noise_var=NOISE, **common) as node:
            await node.wait_ready()
            assert node.mode == "track"
            return await node.recover(Y[0], frame=0, timestamp=12.5)

    async with Bridge(0, "tcp://127.0.0.1:*", **common):
        estimates = await asyncio.gather(in_this_loop(), asyncio.to_thread(without_a_loop))
    for found, x in zip(estimates, X, strict=True):
        np.testing.assert_allclose(found.x, x, atol=0.02)
        assert (found.fit, found.missing, found.timestamp) == ("good", 0, 12.5)
        assert found.error_db < -20 and (found.gamma_age is None or found.gamma_age >= 0)


one_call()
recordings()
(FOLDER / "t.txt").write_text("0 1\n")
options = f"--topology t.txt --bind {ADDRESS} --out out --bridges 0 --redundancy 0 --mode track"
command = [sys.executable, "-P", "-m", "cbdsbl", "coordinator", *options.split()]
with subprocess.Popen([*command, "--frame-timeout=30", "--wait=60"], cwd=FOLDER) as coordinator:
    try:
        asyncio.run(embedded())
    finally:
        coordinator.kill()
print("All of it works.")
