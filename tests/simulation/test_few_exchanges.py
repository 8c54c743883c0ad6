"""Frames end when their answer stands, and lose nothing by it."""

import numpy as np
import pytest

from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.simulation.scenes import draw_scene, observe
from cbdsbl.simulation.simulator import Fault, Simulation
from testbed.signals import shaped, steady_spectrum
from testbed.solving import (
    as_problem,
    error_db,
    in_lockstep,
    in_simulator,
    results_db,
    stacked,
    truth_of,
)

TO_THE_END = {"tol": 1e-4, "max_iter": 40}


def test_a_cold_sparse_frame_stops_once_its_support_explains_y(rng):
    scene = draw_scene(rng, n=100, m=24, k=8, trials=9)
    early, late = in_lockstep(scene, True), in_lockstep(scene, True, **TO_THE_END)
    assert np.median(early.iterations) <= 11 < late.iterations.min()
    assert error_db(early.found.x, scene.x) < error_db(late.found.x, scene.x) + 0.1


def test_no_index_joins_while_the_stop_spreads(rng):
    """With so little noise, γ is still falling fast when the answer stands."""
    scene = draw_scene(rng, nodes=3, n=32, m=16, k=2, snr=50, trials=100)
    exact = (in_lockstep(scene, True).found.support == scene.support).all(axis=(1, 2))
    assert exact.sum() >= 95


def test_a_weak_index_beside_strong_ones_is_waited_for(rng):
    scene = draw_scene(rng, n=100, m=24, k=8, trials=9)
    weak = scene.support[:, 0].argmax(axis=-1)
    scene.x[np.arange(9), :, weak] /= 10
    scene = observe(rng, scene.phi, scene.x, scene.noise_var[0, 0])
    assert in_lockstep(scene, True).found.support[np.arange(9), :, weak].all()


@pytest.mark.parametrize(("graph", "most"), [("complete", 2), ("ring", 8)])
def test_a_compressible_stream_starts_from_its_usual_spectrum(rng, graph, most):
    problem = as_problem(steady_spectrum(rng, 12), graph=graph)
    warm, cold = in_simulator(problem), in_simulator(problem, cold_start=True)
    assert np.median(stacked(warm, problem, "exchanges")) <= most
    assert results_db(warm, problem) < results_db(cold, problem) + 0.3


def test_a_spectrum_that_moves_starts_cold(rng):
    problem = as_problem(shaped(rng, "bump", 16), graph="complete")
    warm, cold = in_simulator(problem), in_simulator(problem, cold_start=True)
    assert np.median(stacked(warm, problem, "exchanges")) > 16
    assert results_db(warm, problem) < results_db(cold, problem) + 1


def test_a_fitted_encoder_finds_tones_that_hop(rng):
    time = np.arange(128)[:, None] + 0.5
    tones = [rng.choice(range(1, 128), 3, replace=False) for _ in range(10)]
    frames = [np.cos(np.pi * time * each / 128) @ rng.normal(size=(3, 6)) for each in tones]
    samples = np.concatenate(frames) + 0.03 * rng.normal(size=(1280, 6))
    whole, start = (Recording(list("abcdef"), each) for each in (samples, samples[:384]))
    problem = compress_recording(whole, frame=128, m=48, basis="dct", calibration=start)
    warm, cold = in_simulator(problem), in_simulator(problem, cold_start=True)
    assert results_db(warm, problem) < results_db(cold, problem) + 3


@pytest.mark.parametrize("masked", [False, True])
def test_a_node_that_lost_its_memory_takes_the_others_to_a_cold_start_once(rng, masked):
    problem = as_problem(steady_spectrum(rng, 10), graph="complete")
    run = Simulation(problem.graph, problem.nodes, Settings(masked=masked))
    watch = run.network.on_step

    def forget(name, machine):
        frame = machine.connections.frame if name == ("node", "3") and machine.plan else None
        if frame and (frame.number, frame.solver.iteration) == (4, 0):
            machine.memory = None
        watch(name, machine)

    run.network.on_step = forget
    results = run.run().results
    exchanges = results["0"].exchanges
    assert exchanges[4] > 16 and np.median(exchanges[5:]) == 2
    assert set(stacked(results, problem, "status").ravel()) == {"complete"}
    assert results_db(results, problem) < results_db(in_simulator(problem), problem) + 0.3


def test_a_node_that_is_restarted_reads_the_spectra_that_it_missed(rng):
    problem = as_problem(steady_spectrum(rng, 30), graph="complete")
    settings = Settings(frame_rate=1)
    calm = Simulation(problem.graph, problem.nodes, settings)
    usual = calm.run().results["7"]
    kill = Fault("kill", (("node", "7"),), calm.network.messages // 2, 12)
    found = Simulation(problem.graph, problem.nodes, settings, faults=[kill]).run().results["7"]
    late, truth = found.status == "late", truth_of(problem)[:, 7:]
    assert late.sum() >= 5
    errors = [error_db(each.x[late, None], truth[late]) for each in (found, usual)]
    assert errors[0] < errors[1] + 1.5
