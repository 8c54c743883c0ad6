"""Unknown noise.

Ten nodes with n = 50, m = 10 and k = 5 solve 100 trials with the noise given and with it learnt, by
both methods, at 15 to 40 dB. The five hard scenes have only four nodes, or m = n, or correlated
rows of Φ. Coverage is the share of nonzero values within 1.96 `std` of their estimates.
"""

from itertools import product

import numpy as np

from benchmarks.figures import Figure, Results, Row, published
from cbdsbl.recovery.metrics import nser
from cbdsbl.simulation.scenes import Scene, Values, draw_scene
from testbed.noise import HARD, noisy_scene
from testbed.solving import error_db, in_lockstep, in_parallel, noise_label

METHODS: tuple[str, ...] = ("fast", "paper")
VALUES: tuple[Values, ...] = ("rademacher", "gaussian")
COVERAGE_SEEDS = 4


def coverage(scene: Scene, known: bool, method: str = "fast") -> float:
    found, x = in_lockstep(scene, known, method=method).found, scene.x[..., 0]
    return float(100 * (abs(found.x[..., 0] - x) <= 1.96 * found.std)[x != 0].mean())


def mean_coverage(method: str, snr: int, known: bool, trials: int) -> float:
    generators = (np.random.default_rng([snr, seed]) for seed in range(COVERAGE_SEEDS))
    scenes = (noisy_scene(rng, snr=snr, trials=trials) for rng in generators)
    return float(np.mean([coverage(scene, known, method) for scene in scenes]))


def measure(method: str, values: Values, snr: int, trials: int) -> list[float]:
    """Both costs in dB, and NSER with unknown noise."""
    scene = draw_scene(np.random.default_rng(snr), snr=snr, values=values, trials=trials)
    errors = []
    for precondition, known in ((False, True), (True, True), (True, False)):
        found = in_lockstep(scene, known, method=method, precondition=precondition).found
        errors.append(error_db(found.x, scene.x))
    return [*np.diff(errors), nser(found.support, scene.support).mean()]


def known_and_not(name: str, trials: int) -> list[float]:
    draw, multiple = HARD[name]
    scene = draw(np.random.default_rng(0), trials=multiple * trials)
    return [error_db(in_lockstep(scene, known).found.x, scene.x) for known in (True, False)]


def run(trials: int = 100) -> Results:
    errors = list(in_parallel(known_and_not, product(HARD, [trials])))
    for name, (known, learnt) in zip(HARD, errors, strict=True):
        detail = f"NMSE {learnt:.2f} dB against {known:.2f} dB"
        yield Figure(
            f"Cost of unknown noise, {name}", learnt - known, " dB", most=1.5, detail=detail
        )
    snrs = 15, 20, 30, 40
    cells = list(product(METHODS, VALUES, snrs, [trials]))
    rows = np.array(list(in_parallel(measure, cells)))
    for cell, row in zip(cells, rows, strict=True):
        print(*cell[:-1], *(f"{value:7.3f}" for value in row))
    yield Figure("Largest cost of preconditioning", rows[:, 0].max(), " dB", most=0.2)
    yield from published(
        Figure("Largest cost of unknown noise", rows[:, 1].max(), " dB", most=1),
        Figure("The same in the hard scenes", np.diff(errors).max(), " dB"),
    )
    yield Figure("Largest NSER with unknown noise", rows[:, 2].max(), "", most=0.05)
    cases = list(product(METHODS, snrs, (True, False), [trials]))
    covered = list(in_parallel(mean_coverage, cases))
    for (method, snr, given, _), share in zip(cases, covered, strict=True):
        print(f"{method}, {snr} dB, {noise_label(given)}: intervals cover {share:.1f}%")
    yield Figure("Least coverage of 95% intervals", min(covered), "%", least=93)
    yield Figure("Most coverage of 95% intervals", max(covered), "%", most=97)
    yield Row("Coverage", {"Measured": f"{min(covered):.1f}% to {max(covered):.1f}%"})
