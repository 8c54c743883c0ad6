"""`assess` measures every method on the same frames, and its advice follows the figures."""

import json
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.fft import dct, idct

import cbdsbl
from cbdsbl.assessment.advice import advise
from cbdsbl.assessment.choices import Choice, make_choices
from cbdsbl.assessment.comparison import assess_recording
from cbdsbl.assessment.methods import METHODS, Row
from cbdsbl.assessment.runs import Runs, lockstep
from cbdsbl.assessment.sampling import MOST_CHANNELS, take_sample
from cbdsbl.cli.assess import _next_commands
from cbdsbl.cli.shared.reading import Reading
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.formats.text.tables import Hints
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.bases import synthesise
from cbdsbl.simulation.simulator import Simulation
from cbdsbl.study.sweep import local_workers
from support.harness import cbdsbl as command

N = 64
QUICK = {"frame": N, "m": 12, "basis": "dct"}


def from_spectra(x):
    """Frames × n × channels of DCT coefficients, as samples × channels."""
    return np.concatenate(idct(x, axis=1, norm="ortho"))


def hopping(frames=8, channels=8):
    rng = np.random.default_rng(0)
    x = 0.005 * rng.normal(size=(frames, N, channels))
    for spectrum in x:
        spectrum[rng.choice(np.arange(1, N), 5, replace=False)] = rng.normal(size=(5, channels))
    return from_spectra(x)


def lasting(frames, channels=8):
    """Five tones, of which one moves every 20 frames."""
    rng = np.random.default_rng(0)
    x, tones = 0.005 * rng.normal(size=(frames, N, channels)), rng.permutation(np.arange(1, N))
    for frame, spectrum in enumerate(x):
        spectrum[tones[frame // 20 :][:5]] = rng.normal(size=(5, channels))
    return from_spectra(x)


def smooth(frames=8, channels=4):
    return np.random.default_rng(0).normal(size=(frames * N, channels)).cumsum(axis=0)


def recording_of(samples):
    return Recording([str(j) for j in range(samples.shape[1])], samples)


def by_method(found):
    return {row["method"]: row for row in found.rows}


def test_hopping_tones_call_for_the_network_and_the_server_is_priced():
    samples = hopping()
    found = cbdsbl.assess(samples, **QUICK)
    rows = by_method(found)
    assert list(rows) == list(METHODS)
    assert found.recommended == rows["network"] and found.advice.startswith("Use cbdsbl")
    assert rows["server"]["bytes"] == 4 * 12 * 8 * 8 and "it takes 3.1 kB" in found.advice
    assert rows["alone"]["bytes"] == 0

    problem = compress_recording(recording_of(samples), frame=N, m=12)
    whole = Simulation(problem.graph, problem.nodes, Settings()).run().report
    assert rows["network"]["bytes"] == pytest.approx(whole["bytes"], rel=0.1)


@pytest.mark.parametrize("method", ["network", "fitted"])
def test_lockstep_is_priced_as_a_stream(method):
    recording = recording_of(smooth(frames=60))
    sample = take_sample(recording, [choice := Choice("dct", N, 12)])
    calibration = sample.calibration if method == "fitted" else None
    played = lockstep(sample._replace(picked=np.array([20, 35, 50])), choice, 0, False, calibration)
    problem = compress_recording(recording, frame=N, m=12, calibration=calibration)
    whole = Simulation(problem.graph, problem.nodes, Settings()).run().report
    assert 4 * 60 * played.bytes_each == pytest.approx(whole["bytes"], rel=0.3)
    assert method == "fitted" or played.bytes_each < played.first_bytes / 2


def test_workers_give_the_same_assessment():
    arguments = recording_of(smooth(frames=4, channels=2)), N, [6, 12], "dct", -20, 0
    with local_workers(1) as workers:
        assert assess_recording(*arguments, workers=workers) == assess_recording(*arguments)


def test_lasting_tones_call_for_track_mode_priced_as_a_whole_run(tmp_path):
    np.save(tmp_path / "tones.npy", samples := lasting(60))
    done = command(
        "assess", tmp_path / "tones.npy", "--frame=64", "--m=12", "--basis=dct", "--json"
    )
    assert "warning" not in done.stderr
    found = json.loads(done.stdout)
    track = found["recommended"]
    assert track["method"] == "track" and found["advice"].startswith(
        "Use cbdsbl, with --mode track"
    )
    assert "--mode track" in found["next"][1]

    problem = compress_recording(recording_of(samples), frame=N, m=12)
    whole = Simulation(problem.graph, problem.nodes, Settings(mode="track", frame_rate=10))
    report = whole.run(problem.truth).report
    assert track["bytes"] == pytest.approx(report["bytes"], rel=0.1)
    assert track["nmse_db"] == pytest.approx(report["nmse_db"], abs=2)


def test_the_start_and_each_gap_between_runs_are_paid_once():
    runs = Runs.before(np.array([2, 20, 22]), 4)
    assert list(runs.places) == [0, 1, 2, 17, 18, 19, 20, 21, 22]
    traffic = np.array([900, 50, 10, 700, 60, 10, 10, 20, 30])
    assert runs.whole_traffic(traffic, 109) == 1790 + 100 * 20


def test_smooth_signals_call_for_downsampling_scored_after_the_calibration():
    samples = smooth()
    samples[: 2 * N] += np.random.default_rng(1).normal(size=(2 * N, 4)) * 100
    found = cbdsbl.assess(samples, **QUICK)
    assert found.advice.startswith("Downsample")
    energy = dct(samples[2 * N :].reshape(6, N, 4), axis=1, norm="ortho") ** 2
    lost = energy[:, 12:].sum(axis=1) / energy[:, 1:].sum(axis=1)
    assert found.recommended["nmse_db"] == pytest.approx(10 * np.log10(lost.mean()), abs=0.01)


def test_a_steady_band_calls_for_the_fitted_encoder():
    x = np.random.default_rng(0).normal(size=(8, N, 4))
    x[:, np.r_[:40, 50:N]] *= 0.01
    assert cbdsbl.assess(from_spectra(x), **QUICK).recommended["method"] == "fitted"


def test_one_channel_needs_no_network():
    found = cbdsbl.assess(hopping(channels=1)[:, 0], frame=N, m=32, basis="dct")
    assert "alone" in found.advice and by_method(found)["network"]["bytes"] == 0


def test_noise_is_not_worth_compressing_and_complex_values_count_double():
    noise = np.random.default_rng(0).normal(size=(4 * 20, 4)).view(complex)
    found = cbdsbl.assess(noise, frame=20, m=4)
    assert found.recommended is None and found.advice.startswith("Do not compress")
    assert by_method(found)["server"]["bytes"] == 8 * 4 * 2 * 4


@pytest.mark.parametrize(
    ("basis", "signal"),
    [
        ("dft", 3 + np.sin(2 * np.pi * 9 * np.arange(4 * N) / N)),
        ("identity", 1.0 * (np.arange(4 * N) % 37 == 0)),
        ("wavelet", np.tile(synthesise(np.eye(N)[9], "wavelet"), 4)),
    ],
)
def test_the_second_default_basis_is_the_sparsest(basis, signal):
    tried = [choice.basis for choice in make_choices(signal[:, None], N, 8, None)]
    assert tried == ["dct", basis]


def test_flat_channels_and_a_flat_start_are_left_out():
    samples = smooth(channels=3)
    samples[:, 1], samples[: 3 * N] = 7, 7
    found = cbdsbl.assess(samples, **QUICK)
    assert "first 256 samples" in found.notes[0] and found.notes[1] == "Left out as flat: 1."
    assert np.isfinite([row["nmse_db"] for row in found.rows]).all()


def test_the_work_does_not_grow_with_the_recording():
    def sample(frames, channels):
        ramp = np.arange(frames * 256.0)[:, None] * np.ones(channels)
        return take_sample(recording_of(ramp), make_choices(ramp, None, None, None))

    short, long = sample(40, 20), sample(400, 60)
    assert len(short.picked) == len(long.picked) and short.long_runs == long.long_runs
    scored = long.frames_of(long.picked, 256).samples
    assert scored.min() >= len(long.calibration.samples) == 100 * 256
    assert scored.max() > 300 * 256 and scored.shape[1] == MOST_CHANNELS
    assert "16 of 60 channels" in long.notes[0]


@pytest.mark.parametrize(
    ("errors", "method", "m"),
    [  # network, track, fitted, alone, downsample, server; by m
        ({16: (-25, -25, -3, -8, 0, -25), 32: (-30, -30, -9, -29, -1, -30)}, "network", 16),
        ({16: (-5, -5, -3, -2, 0, -5), 32: (-30, -30, -9, -29, -1, -30)}, "alone", 32),
        ({16: (-13, -13, -21, -14, -19, -13)}, "downsample", 16),
        ({16: (-12, -12, -3, -2, 0, -22)}, "server", 16),
        ({16: (-13, -9, -3, -4, 0, -13), 32: (-15, -15, -9, -14, -1, -15)}, "network", 16),
    ],
)
def test_the_simplest_method_near_the_best_wins_at_the_least_m_that_will_do(errors, method, m):
    rows = [
        Row(name, "dct", 256, kept, error, 1000)
        for kept, each in errors.items()
        for name, error in zip(METHODS, each, strict=True)
    ]
    chosen, text = advise(rows, target=-20, channels=8, raw_bytes=1000)
    assert (chosen.method, chosen.m) == (method, m)
    assert ("afford 32 of every 256" in text) == (method == "network")
    assert ("misses the target" in text) == (chosen.nmse_db > -20)


@pytest.mark.parametrize(
    ("error", "sent", "method"),
    [(-23, 400, "track"), (-23, 600, "network"), (-21, 40, "network"), (-29, 2000, "track")],
)
def test_track_mode_must_halve_the_traffic_or_the_error(error, sent, method):
    figures = (-25, 1000), (error, sent), (-3, 1000), (-8, 0), (0, 500), (-25, 500)
    rows = [Row(name, "dct", 256, 16, *each) for name, each in zip(METHODS, figures, strict=True)]
    chosen, text = advise(rows, target=-20, channels=8, raw_bytes=1000)
    assert chosen.method == method
    assert ("A server saves no traffic" in text) == (chosen.bytes <= 500)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (smooth()[:100], {"frame": N}, "needs two frames of 64"),
        (smooth().T, {}, "transpose"),
        (smooth(), {"frame": N, "m": [8, N]}, "--m 64 is not below --frame 64"),
        (smooth(), {"m": 2.5}, "whole numbers"),
        (smooth(), {"basis": ["dct", "haar"]}, "'haar' is unknown"),
        (smooth(), {"target": 20}, "below 0 dB"),
        (smooth(), {"seed": -1}, "--seed"),
        (np.ones((512, 3)), {}, "Every channel is flat"),
        (np.full((512, 3), np.nan), {}, "NaN"),
        (np.ones((8, 8, 8)), {}, "samples × channels"),
    ],
)
def test_bad_input_is_explained(samples, options, message):
    with pytest.raises(cbdsbl.InputError, match=message):
        cbdsbl.assess(samples, **options)


def test_the_command_prints_only_json_writes_a_page_and_names_a_command_that_works(tmp_path):
    path, page = tmp_path / "my <b>tones.txt", tmp_path / "page.html"
    np.savetxt(path, hopping(frames=4), delimiter="|")
    options = ["--frame", "64", "--m", "6,12", "--basis", "dct", "--delimiter", "|"]
    done = command("assess", path, *options, "--json", "--out", page)
    assert done.returncode == 0 and "Trying" in done.stderr
    printed = json.loads(done.stdout)
    assert [list(row) for row in printed["rows"]] == [list(Row._fields)] * 12
    html = page.read_text(encoding="utf-8")
    assert html.count("<img") == 4 and "&lt;b&gt;tones" in html and "<b>" not in html

    compress = shlex.split(printed["next"][0].replace("--out=problem", ""))
    assert compress[:2] == ["cbdsbl", "compress"] and {"--m=12", "--delimiter=|"} <= set(compress)
    assert command(*compress[1:], "--out", tmp_path / "problem").returncode == 0


def test_ctrl_c_ends_the_command_while_large_jobs_wait_for_a_worker(cluster, tmp_path):
    np.save(tmp_path / "smooth.npy", smooth(frames=100, channels=8))
    running = cluster.start("assess", tmp_path / "smooth.npy", "--m=8,16,24,32,48,64")
    running.says("Trying")
    running.send_signal(signal.SIGINT)
    running.ends(130)


def test_the_command_ends_in_advice_and_what_to_run(tmp_path):
    np.save(tmp_path / "smooth.npy", smooth())
    done = command("assess", tmp_path / "smooth.npy", "--frame=64", "--m=12", "--basis=dct")
    assert "\nDownsample" in done.stdout and "cbdsbl assess" in done.stdout.splitlines()[-1]
    refused = command("assess", tmp_path / "smooth.npy", "--m", "many")
    assert refused.returncode == 2 and "whole numbers" in refused.stderr


def test_the_error_is_given_in_each_channels_own_unit():
    samples = smooth(channels=3) * [1000, 1, 0.01] + 20
    recording = Recording(["z", "b", "a"], samples)  # not in the order of their ids
    signal = assess_recording(recording, N, 12, "dct", -20, 0).signal
    assert signal["row"]["method"] == "downsample"
    x = dct(samples.reshape(8, N, 3), axis=1, norm="ortho")
    x[:, 12:] = 0
    kept = from_spectra(x)
    rms = np.sqrt(np.mean((kept - samples)[2 * N :] ** 2, axis=0))
    assert [own["rms_error"] for own in signal["channels"]] == pytest.approx(rms)
    for stretch in signal["stretches"]:
        at = slice(stretch["start"], stretch["start"] + N), "zba".index(stretch["channel"])
        np.testing.assert_allclose([stretch["true"], stretch["recovered"]], [samples[at], kept[at]])


def test_a_figure_of_the_fitted_encoder_says_so():
    errors = -5, -5, -21, -4, -20, -5
    rows = [Row(name, "dct", 256, 16, e, 1000) for name, e in zip(METHODS, errors, strict=True)]
    text = advise(rows, target=-20, channels=8, raw_bytes=1000).text
    assert text.startswith("Downsample") and text.count("fitted") == 1
    assert "cbdsbl gives -21.0 dB (with a fitted encoder)" in text


def test_advice_to_use_a_server_is_not_followed_by_a_network():
    row = Row("server", "dct", 256, 16, -25, 1000)._asdict()
    found = cbdsbl.Assessment([row], "", row, [])
    (line,) = _next_commands(found, Path("a.csv"), Reading(None, Hints()), -20, 0, False)
    assert line == "cbdsbl assess a.csv --frame=256 --m=8,12,16 --basis=dct"
