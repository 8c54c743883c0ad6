"""Other solvers.

`solve_centralized` is timed beside MNE-Python's γ-MAP (m = 256, n = 2048, k = 60, 10 snapshots) and
celer's `GroupLasso` (10 sensors, m = 40, n = 256, k = 20), by the median of three seeds. For equal
NMSE, each solver gets the fewest iterations that bring it within 0.1 dB of the poorer of the two
best errors. A solve of ours that is cut that short may search for the missing indices, and so take
longer than with the defaults. λ is chosen with the truth in hand, and only that fit is timed.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from celer import GroupLasso
from mne.inverse_sparse._gamma_map import _gamma_map_opt
from scipy.sparse import block_diag

from benchmarks.figures import Figure, Results, published
from benchmarks.timing import race
from cbdsbl.api import solve_centralized
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.simulation.scenes import draw_scene

Solver = Callable[[], Array]

SEEDS = range(3)
EQUAL = 0.1  # dB within which two errors count as equal
LIMITS = range(1, 13)  # of iterations; both solvers have passed their best by then
MNE_UPDATES = (1, 2)  # MacKay's, and the convex bound's
LAMBDAS = np.geomspace(0.1, 1e-3, 7)  # as shares of the least λ that gives x = 0


def error(solver: Solver, x: Array) -> float:
    return decibels(float(nmse(solver().ravel(), x.ravel())))


def ours(phi: Array, y: Array, noise_var: Array, limit: int | None = None) -> Array:
    if limit is None:
        return solve_centralized(phi, y, noise_var).x
    return solve_centralized(phi, y, noise_var, max_iter=limit).x


def gamma_map(phi: Array, y: Array, noise_var: Array, **options: float) -> Array:
    x = np.zeros((phi.shape[-1], y.shape[-1]))
    found, active = _gamma_map_opt(y[0], phi[0], float(noise_var[0]), verbose="error", **options)
    x[active] = found
    return x


def errors(solvers: Iterable[Solver], x: Array) -> dict[Solver, float]:
    return {solver: error(solver, x) for solver in solvers}


def against_mne(seed: int) -> list[tuple[float, float]]:
    """Seconds and NMSE of ours and MNE's: stopped at an equal error, then at their defaults."""
    rng = np.random.default_rng(seed)
    scene = draw_scene(rng, nodes=1, m=256, n=2048, k=60, snapshots=10, values="gaussian")
    phi, y, x, _, noise_var = (field[0] for field in scene)
    own, peer = partial(ours, phi, y, noise_var), partial(gamma_map, phi, y, noise_var)
    # An iteration limit chosen with the truth in hand is at least as good as any tolerance.
    ladders = [
        errors((partial(own, limit) for limit in LIMITS), x),
        errors((partial(peer, maxit=i, update_mode=u) for i in LIMITS for u in MNE_UPDATES), x),
    ]
    goal = max(min(ladder.values()) for ladder in ladders) + EQUAL
    solvers = [next(s for s, reached in ladder.items() if reached <= goal) for ladder in ladders]
    seconds = race(*solvers, rounds=5) + race(own, peer, rounds=1)
    return list(zip(seconds, errors([*solvers, own, peer], x).values(), strict=True))


def against_celer(seed: int, m: int = 40, n: int = 256, k: int = 20) -> list[tuple[float, float]]:
    """Seconds and NMSE of ours and of one fit at the best λ, on ten sensors with their own Φ."""
    scene = draw_scene(np.random.default_rng(seed), m=m, n=n, k=k, values="gaussian")
    phi, y, x, _, noise_var = (field[0] for field in scene)
    nodes = len(phi)
    by_index = np.arange(nodes * n).reshape(nodes, n).T.ravel()  # a group's columns side by side
    sparse = block_diag(list(phi), format="csc")[:, by_index]
    dense, stacked = sparse.toarray(order="F"), y.ravel()
    most = np.linalg.norm((stacked @ dense).reshape(n, nodes), axis=1).max() / len(stacked)

    def fit(design: object, share: float) -> Array:
        model = GroupLasso(groups=nodes, alpha=share * most, fit_intercept=False)
        return np.asarray(model.fit(design, stacked).coef_).reshape(n, nodes).T

    best = min(LAMBDAS, key=lambda share: error(partial(fit, sparse, share), x))
    solvers = [partial(ours, phi, y, noise_var), *(partial(fit, d, best) for d in (sparse, dense))]
    own, *peers = zip(race(*solvers, rounds=3), errors(solvers, x).values(), strict=True)
    return [own, min(peers)]


def compare(name: str, trials: Array, least: float | None = None) -> Figure:
    """From (seed, solver, [seconds, NMSE]), with ours first."""
    ratios = trials[:, 1, 0] / trials[:, 0, 0]
    own, peer = (f"{1e3 * t:.0f} ms at {db:.2f} dB" for t, db in np.median(trials, axis=0))
    detail = f"{own} against {peer}; {ratios.min():.2f}× to {ratios.max():.2f}× over the seeds"
    return Figure(name, float(np.median(ratios)), least=least, detail=detail)


def run() -> Results:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of iteration limits, which are set on purpose
        mne = np.array([against_mne(seed) for seed in SEEDS])
        celer = np.array([against_celer(seed) for seed in SEEDS])
    return published(
        compare("Faster than γ-MAP, each stopped at equal NMSE", mne[:, :2], least=7),
        compare("Faster than γ-MAP, our defaults against its best stop", mne[:, [2, 1]], least=4),
        compare("Faster than γ-MAP, each with its defaults", mne[:, 2:]),
        compare("Faster than GroupLasso at its best λ", celer),
    )
