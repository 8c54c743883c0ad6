"""The model's benchmarks in small, with margins for their few trials. They hold on any seed."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

from cbdsbl.recovery import constants
from cbdsbl.recovery.metrics import nmse
from cbdsbl.simulation.scenes import draw_arrays, draw_scene
from testbed import arrays, drift, fit, mixed, noise, release, variants
from testbed.constants import TRIED
from testbed.signals import shaped
from testbed.solving import (
    as_problem,
    error_db,
    in_lockstep,
    in_simulator,
    results_db,
    stacked,
    truth_of,
)

SEED = int(os.environ.get("TEST_SEED", 0))
noise_known_or_not = pytest.mark.parametrize("known", [True, False], ids=["known", "learnt"])


def median_loss(found, rival, truth):
    """In the median trial, since one missed index would decide a mean."""
    trials = zip(found[:, None], rival[:, None], truth[:, None], strict=True)
    return np.median([error_db(ours, x) - error_db(theirs, x) for ours, theirs, x in trials])


def test_bearings_are_found_as_well_as_by_the_textbook(rng):
    scene = draw_arrays(rng, trials=7)
    found = in_lockstep(scene).found
    book = np.array(
        [arrays.textbook(*trial, 1e-3)[0] for trial in zip(scene.phi, scene.y, strict=True)]
    )
    assert arrays.peaks_right(found.gamma[:, 0], scene.support, slack=1) > 80
    assert median_loss(found.x, book, scene.x) < 0.5


def test_fast_does_not_stop_early_on_coherent_columns(rng):
    scene = draw_arrays(rng, trials=5)
    fast, paper = (in_lockstep(scene, True, method=name).found.x for name in ("fast", "paper"))
    assert median_loss(fast, paper, scene.x) < 0.5


@pytest.mark.parametrize("name", noise.HARD)
def test_unknown_noise_costs_little_in_hard_scenes(rng, name):
    draw, multiple = noise.HARD[name]
    scene = draw(rng, trials=4 * multiple)
    learnt, known = (in_lockstep(scene, known).found.x for known in (False, True))
    assert median_loss(learnt, known, scene.x) < 1.5


def test_a_smooth_spectrum_helps_wherever_it_lies_and_its_error_is_known(rng):
    scene, errors = shaped(rng, "bump", 6), {}
    problem = as_problem(scene)
    mirrored = as_problem(scene._replace(phi=scene.phi[..., ::-1], x=scene.x[:, :, ::-1]))
    shuffled = variants.vary(problem, "shuffled", "dct")
    for variant, varied in zip(variants.VARIANTS, (problem, mirrored, shuffled), strict=True):
        results = in_simulator(varied)
        errors[variant] = results_db(results, varied)
        true_db = 10 * np.log10(nmse(stacked(results, varied), truth_of(varied)))
        assert np.median(abs(stacked(results, varied, "error_db") - true_db)) < 3
    assert abs(errors["mirrored"] - errors["upright"]) < 0.5
    assert errors["upright"] < errors["shuffled"]


def test_an_answer_says_whether_its_fit_has_a_tail(rng):
    smooth = in_lockstep(shaped(rng, "bump", 6)).found
    sparse = in_lockstep(draw_scene(rng, trials=6), True).found
    assert smooth.compressible.shape == smooth.poor.shape
    assert smooth.compressible.mean() > 0.5 > sparse.compressible.mean()


def test_a_stream_follows_a_lasting_rise_in_its_noise(rng):
    scene = draw_scene(rng, nodes=6, m=20, k=3, trials=14, same_phi=True)
    x = np.broadcast_to(scene.x[0], scene.x.shape) * rng.choice([-1, 1], scene.x.shape)
    deviation = np.where(np.arange(14) < 8, 0.01, 0.1)[:, None, None, None]
    y = scene.phi @ x + deviation * rng.standard_normal(scene.y.shape)
    problem = as_problem(scene._replace(x=x, y=y))
    learnt = stacked(in_simulator(problem), problem, "noise_var")
    assert 0.5 < np.median(learnt[-3:]) / 0.1**2 < 2


@noise_known_or_not
def test_memory_helps_on_a_steady_support(known):
    warm, cold = drift.warm_and_cold_db(10, known, 12)
    assert warm < cold - 1.5
    warm, cold = drift.warm_and_cold_db(5, known, 12)  # where little can be recovered either way
    assert warm < cold


@noise_known_or_not
@pytest.mark.parametrize("kind", fit.MISFITS)
def test_what_does_not_fit_is_poor(kind, known):
    trials = 100 if kind.endswith("one node") else 20  # each gives one wrong answer, or ten
    assert fit.misfit_share(kind, 20, known, trials, SEED) >= 95


@noise_known_or_not
def test_a_healthy_node_is_rarely_poor(known):
    assert fit.healthy_share("Gaussian values", known, 30, SEED) < 3


@pytest.mark.parametrize(
    ("fault", "known", "masked"),
    [
        *((fault, False, False) for fault in fit.FAULTS),
        ("wrong Φ", True, False),
        ("wrong Φ", False, True),
    ],
)
def test_one_wrong_node_does_little_harm(fault, known, masked):
    loss, _ = fit.harm(fault, known, masked, 4 if masked else 10, m=20, seed=SEED)
    assert loss < 1


@noise_known_or_not
def test_a_node_recovers_an_index_that_it_alone_has(known):
    share, _ = fit.extra_index(20, known, 10, SEED)
    assert share >= 90


@noise_known_or_not
def test_a_node_fits_again_after_a_fault(known):
    _, during, after = fit.passing_fault(known, 4, SEED)
    assert during >= 75 and after <= 25


@pytest.mark.needs_history
def test_old_and_new_nodes_learn_the_noise_together(rng):
    if not release.in_history():
        pytest.skip(f"git has no commit {release.COMMIT} here")
    scene = draw_scene(rng, nodes=4, m=20, k=3, trials=8, same_phi=True)
    problem = as_problem(scene, graph="complete")
    assert mixed.on_processes(problem, 2) < results_db(release.simulate(problem), problem) + 1


def test_the_benchmark_tries_every_constant_that_is_marked_tried():
    marked = set()
    for section in Path(constants.__file__).read_text(encoding="utf-8").split("# ----")[1:]:
        comment = "" if "All are tried" in section else r"#.*\b[Tt]ried\b.*\n(?:#.*\n)*"
        marked |= set(re.findall(rf"^{comment}([A-Z_]+) =", section, re.M))
    assert marked == set(TRIED)
