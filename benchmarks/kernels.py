"""The solver's kernels.

The E-step is timed against one m×m×n matrix product. It needs the triangular routines of the
OpenBLAS in NumPy's wheels, and is slower with another BLAS. The other rows show how one sensor's
solve grows with n.
"""

import tracemalloc
from copy import copy
from functools import partial

import numpy as np

from benchmarks.figures import Figure, Results, published
from benchmarks.timing import race
from cbdsbl.recovery.config import DEFAULT_MAX_ITER, SolverConfig
from cbdsbl.recovery.estep import correlate, whitener
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.methods import METHODS, make_learner
from cbdsbl.recovery.msbl import fuse, solve_msbl
from cbdsbl.simulation.scenes import draw_scene

GROWTH_ROWS, WIDTHS = 128, (1_000, 10_000)


def e_step(m: int = 512, n: int = 4096) -> Figure:
    rng = np.random.default_rng(0)
    phi, y, _, _, noise_var = (field[0] for field in draw_scene(rng, nodes=1, m=m, n=n))
    phi, y = phi[0].copy(), y[0]
    gamma, square, out = rng.uniform(0.01, 1, n), rng.standard_normal((m, m)), np.empty((m, n))
    step, product = race(
        lambda: correlate(phi, y, whitener(phi, gamma, noise_var)),
        lambda: np.matmul(square, phi, out=out),
        rounds=31,
    )
    name = f"E-step against one matrix product, m={m}, n={n}"
    detail = f"{1e3 * step:.1f} ms against {1e3 * product:.1f} ms"
    return Figure(name, step / product, most=1.5, detail=detail)


def first_iteration(learner: Learner) -> None:
    """The dearest one, since nothing is pruned yet."""
    fuse(copy(learner))


def growth(m: int = GROWTH_ROWS) -> list[Figure]:
    iterations, peaks = [], []
    for n in WIDTHS:
        scene = draw_scene(np.random.default_rng(0), nodes=1, m=m, n=n, k=10, snapshots=10)
        phi, y, _, _, noise_var = (field[0] for field in scene)
        config = SolverConfig(
            METHODS["fast"], METHODS["fast"].tol, DEFAULT_MAX_ITER, True, False, m, n, 1
        )
        learner = make_learner(phi, y, noise_var, config)
        iterations.append(partial(first_iteration, learner))
        tracemalloc.start()
        solve_msbl(list(phi), list(y), list(noise_var), config)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    narrow, wide = race(*iterations, rounds=51)
    where = f"n={WIDTHS[1]:,} against n={WIDTHS[0]:,}, m={m}"
    times = f"{1e3 * wide:.2f} ms against {1e3 * narrow:.2f} ms"
    sizes = f"{peaks[1] / 1e6:.1f} MB against {peaks[0] / 1e6:.1f} MB"
    return [
        Figure(f"Time per iteration, {where}", wide / narrow, most=12, detail=times),
        Figure(f"Peak memory of a solve, {where}", peaks[1] / peaks[0], most=12, detail=sizes),
    ]


def run() -> Results:
    return published(e_step(), *growth())
