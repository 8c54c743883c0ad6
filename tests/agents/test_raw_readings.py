"""Raw readings: from payloads to windows, through the solver, and through real nodes."""

import inspect
import json
import math
import subprocess
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from cbdsbl import InputError, assess
from cbdsbl.agents.node.raw import system_of, window_of
from cbdsbl.agents.runtime import credentials
from cbdsbl.cli.node import node_options
from cbdsbl.cli.shared.listening import Listening
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.cli.shared.streaming import Streams, raw_data
from cbdsbl.formats.problem.node_data import NodeData, raw_readings, read_node_data
from cbdsbl.formats.problem.pieces import write_in_pieces
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.formats.results.files import read_result
from cbdsbl.formats.streams.payloads import Received
from cbdsbl.formats.streams.raw_windows import MOST_EMPTY
from cbdsbl.problems.recorded import compress_recording, compressor
from cbdsbl.recovery.bases import analyse, synthesise
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.readings import basis_at, measure, period, whole_x
from cbdsbl.simulation.simulator import Simulation
from support.harness import make_problem, until
from testbed.readings import (
    MODES,
    SAMPLES,
    draw_times,
    error_db,
    errors,
    on_change,
    sampled,
    slow,
    tones,
)
from testbed.readings import play as play_log

T = 1_700_000_000  # a window of 10 s starts here
FIRST = T // 10


def decoder(payload="json", **options):
    return payload_options(payload=payload, window=10.0, raw=True, **options)(20)


def stamped(seconds, value):
    return json.dumps({"timestamp": T + seconds, "value": value})


def plain(frames):
    return [(frame.number - FIRST, frame.y.tolist()) for frame in frames]


def play(readings):
    to = decoder()
    frames = [each for reading in readings for each in to.feed(stamped(*reading).encode(), 0)]
    return plain(frames + to.expire(math.inf)), to


def test_a_window_keeps_every_reading_at_its_own_time():
    frames, to = play([(1.25, 5), (1.125, 4), (1.25, 6), (1.25, 5), (3, None), (9.875, 7)])
    assert frames == [(0, [(2.25, 4), (2.5, 5), (2.5, 6), (19.75, 7)])]
    assert to.dropped == {"repeated": 1}


def test_seldom_readings_all_count_and_empty_windows_get_the_last():
    frames, to = play([(5, 1), (41, 2), (55, None), (1002, 3)])
    assert frames[:6] == [
        (0, [(10, 1)]), (1, [(-10, 1)]), (2, [(-30, 1)]), (3, [(-50, 1)]),
        (4, [(-70, 1), (2, 2)]), (5, [(-18, 2)]),
    ]  # fmt: skip
    assert [number for number, _ in frames[5:]] == [*range(5, 5 + MOST_EMPTY), 100]
    assert frames[-1] == (100, [(-1918, 2), (4, 3)]) and not to.dropped


def test_a_wild_time_or_value_is_left_out():
    frames, to = play([(1, 1), (10**6, 9), (2, 2)])
    assert frames == [(0, [(2, 1), (4, 2)])] and to.dropped == {"stray": 1}
    with pytest.raises(InputError, match="below"):
        to.feed(stamped(30, 1e300).encode(), 0)


def test_silence_closes_an_empty_window_only_if_no_reading_can_still_come():
    bare, clocked = decoder("frame"), decoder()
    bare.feed(Received(b"21", T + 5), 5)
    clocked.feed(Received(stamped(5, 21).encode(), T + 5.01), 5)
    assert bare.held == clocked.held == 1
    assert plain(bare.expire(22)) == [(0, [(10, 21)]), (1, [(-10, 21)])]
    assert plain(clocked.expire(22)) == [(0, [(10, 21)])]
    assert bare.held == clocked.held == 0
    clocked.feed(Received(stamped(15, 22).encode(), T + 23), 23)
    assert plain(clocked.expire(math.inf)) == [(1, [(-10, 21), (10, 22)])]


@pytest.mark.parametrize("basis", ["dct", "dft"])
@pytest.mark.parametrize("count", [2, 9, 500])
def test_the_rows_are_exact_between_samples_and_blind_to_the_offset(basis, count):
    random, n = np.random.default_rng(count), 16
    samples, times = random.normal(size=n), np.sort(random.random(count)) * n
    x = analyse(samples, basis)
    assert np.allclose(x, analyse(samples[None], basis)[0], rtol=0, atol=1e-13)
    assert np.allclose(synthesise(x, basis), samples, rtol=0, atol=1e-13)
    assert np.allclose(basis_at(np.arange(n), n, basis) @ x, samples)
    x[~measure(times, times, n, basis)[0].any(axis=0)] = 0
    values = 101_325 + basis_at(times, n, basis) @ x
    phi, y = measure(times, values, n, basis)
    assert len(phi) <= 2 * n and np.allclose(phi @ x, y[:, 0])
    found = synthesise(whole_x(x, times, values, basis), basis)
    assert np.allclose(found - 101_325, synthesise(x, basis))


def test_a_clock_is_found_despite_jitter_and_missed_readings_and_not_in_random_times():
    random = np.random.default_rng(0)
    for _ in range(20):
        ticks = np.sort(random.choice(50, 40, replace=False))
        assert period(5 * ticks + 0.1 * random.normal(size=40)) == pytest.approx(5, rel=0.01)
        assert period(np.sort(random.random(40)) * 250) == 1


def test_shared_tones_are_15_db_better_than_interpolation_in_both_modes():
    random = np.random.default_rng(1)
    signal, times = tones(random), draw_times(random, SAMPLES // 4, even=False)[:, :3]
    lockstep, track, lines = errors(times, *sampled(signal, times, random))
    assert max(lockstep, track) < lines - 15


def walks(random, steps=False):
    moves = random.normal(size=(4, 6 * 64))
    if steps:
        moves *= np.where(random.random(moves.shape) < 0.1, 1, 0.01)
    return 21 + moves.cumsum(axis=1)


@pytest.mark.parametrize("settings", MODES, ids=["lockstep", "track"])
@pytest.mark.parametrize("kind", ["walk", "steps", "on change"])
def test_rough_signals_get_straight_lines_and_a_true_claim(kind, settings):
    random = np.random.default_rng(3)
    samples = walks(random, steps=kind == "steps")
    times = [
        on_change(each, 2) if kind == "on change" else np.arange(0, len(each), 3)
        for each in samples
    ]
    found = play_log(samples, times, 64, settings)
    assert found.behind_db < 0.5 and (found.filled_by == "lines").mean() > 0.8
    assert max(found.honesty()) < 20  # percent of 24 windows or fewer; benchmarks have hundreds


def solved_by_hand(y, basis, prior):
    """The posterior mean under this prior, with unit noise."""
    data = raw_data(len(prior), basis)
    phi, columns = system_of(data, y)
    x = prior[:, None] * phi.conj().T
    x = x @ np.linalg.solve(phi @ x + np.eye(len(phi)), columns)
    one, zeros = np.ones(1), np.zeros(len(prior))
    blank = Recovered._make([0 * one] * len(Recovered._fields))
    scaled = prior * (abs(phi) ** 2).sum(axis=0)
    return data, blank._replace(
        x=x, support=prior > 0, std=zeros, error_db=-60 * one, prior=scaled, prior_noise=one
    )


@pytest.mark.parametrize("basis", ["dct", "dft"])
def test_the_claim_is_the_error_of_solving_again_without_each_reading(basis):
    random, n, m = np.random.default_rng(4), 32, 25
    prior = 1e4 * np.isin(np.arange(n), [9, 14, 18, 23])
    times = np.sort(random.random(m)) * n
    values = 1e5 + (basis_at(times, n, basis) @ np.sqrt(prior)).real + random.normal(size=m)
    y, misses = raw_readings(times, values), []
    for out in range(m):
        rest = np.delete(y, out)
        x = solved_by_hand(rest, basis, prior)[1].x[:, 0]
        x = whole_x(x, rest["time"], rest["value"], basis)
        misses.append(abs(basis_at(times[[out]], n, basis) @ x - values[out]) ** 2)
    data, found = solved_by_hand(y, basis, prior)
    window = window_of(found, data, y)
    error = n * np.mean(misses) * math.exp(2.58 / math.sqrt(m))
    assert window.filled_by == "solver"
    share = error / (error + np.sum(abs(window.x[1:]) ** 2))
    assert window.verdict.error_db == pytest.approx(10 * np.log10(share), abs=1e-3)


def test_lines_start_from_the_last_reading_of_a_files_frame_before():
    times, frames = np.array([[0.0, 4], [4, 7]]), np.array([[-2.0, 2], [-1.5, 1.5]])
    data = replace(raw_data(8, "dct"), times=times, frames=frames, offset=np.array([2, 13.5]))
    y = data.measurements(1)
    assert len(data.measurements(0)) == 2 and len(system_of(data, y)[1]) == 1
    window = window_of(solved_by_hand(y, "dct", np.zeros(8))[1], data, y)
    assert synthesise(window.x, "dct") + 13.5 == pytest.approx(np.arange(8, 16))
    assert (window.filled_by, window.missing) == ("lines", 6)


@pytest.mark.parametrize("m", [32, 4])
def test_a_slow_signal_at_even_times_is_not_taken_for_its_aliases(m):
    random = np.random.default_rng(1)
    signal, times = slow(random), draw_times(random, m, even=True)[:, :2]
    lockstep, track, lines = errors(times, *sampled(signal, times, random))
    assert max(lockstep, track) < lines + 5 < 0


@pytest.mark.parametrize("settings", MODES, ids=["lockstep", "track"])
def test_the_number_of_readings_may_change_with_every_window(settings, monkeypatch):
    random = np.random.default_rng(2)
    signal, counts = tones(random), [[64, 40, 90, 64, 50]] * 3 + [[64, 1, 16, 600, 30]]

    def measurements(data, frame):
        j = int(data.label)
        times = np.sort(random.random(counts[j][frame])) * SAMPLES
        values = signal(times + frame * SAMPLES)[:, j] + 0.02 * random.normal(size=len(times))
        return raw_readings(times, values)

    monkeypatch.setattr(NodeData, "measurements", measurements)
    blank = replace(raw_data(SAMPLES, "dct"), frames=np.zeros((5, 1)))
    nodes = {site: replace(blank, label=site) for site in "0123"}
    found = Simulation(nx.complete_graph(list(nodes)), nodes, settings).run().results["3"]
    truth = signal(np.arange(5 * SAMPLES))[:, 3].reshape(5, -1)
    assert found.fit.tolist() == ["good", "poor", "good", "good", "good"]
    assert found.filled_by.tolist() == ["solver", "lines", "solver", "solver", "solver"]
    assert read_result(found.to_bytes()).filled_by.tolist() == found.filled_by.tolist()
    assert found.missing[1] == SAMPLES - 1
    assert all(error_db(found.signal[frame], truth[frame]) < -25 for frame in (0, 2, 3, 4))


def test_compress_keeps_samples_alike_whole_or_in_pieces(tmp_path):
    recording = Recording(["a", "b"], 21 + np.random.default_rng(0).normal(size=(96, 2)))
    options = {"frame": 32, "m": 8, "basis": "dct", "graph": "complete", "seed": 0, "raw": True}
    compress = compressor(recording.as_source(), calibration=None, **options)
    write_in_pieces(tmp_path, [compress(0, 32), compress(32, 96)], 3, False)
    data = read_node_data(tmp_path / "nodes" / "b.npz")
    assert np.array_equal(data.times, compress_recording(recording, **options).nodes["b"].times)
    kept = np.take_along_axis(recording.samples[:, 1].reshape(3, 32), data.times.astype(int), 1)
    assert np.allclose(data.frames + data.offset[:, None], kept)
    assert len({tuple(times) for times in data.times}) == 3
    with pytest.raises(InputError, match="--raw in place of --data"):
        read_node_data(tmp_path / "nodes" / "b.npz", stream=True)


def test_another_programs_times_are_not_taken_for_raw_readings(tmp_path):
    np.savez(tmp_path / "0.npz", phi=np.eye(2), frames=np.ones((3, 2)), times=np.arange(3))
    assert read_node_data(tmp_path / "0.npz").times is None


def test_assess_advises_interpolation_for_a_drift_and_the_solver_for_tones():
    random, times = np.random.default_rng(0), np.arange(128)
    options = {"frame": 64, "m": 24, "basis": "dct", "raw": True}
    drift = assess(np.sin(times[:, None] / 40 + np.arange(2)), **options)
    assert drift.recommended["method"] == "interpolate" and "Interpolate" in drift.advice
    rows = assess(tones(random, 64)(times), **options).rows
    found = {row["method"]: row["nmse_db"] for row in rows}
    assert max(found["network"], found["track"], found["server"]) < found["interpolate"] - 15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"samples": None}, "--raw needs --samples"),
        ({"basis": "wavelet"}, "Use dct or dft"),
        ({"data": "phi.npz"}, "no --data"),
        ({"streams": None}, "Give --input"),
        ({"make_decoder": None}, "Add --raw"),
        ({"make_decoder": None, "samples": None}, "needs --data"),
    ],
)
def test_options_that_do_not_fit_are_named(options, words):
    usual = {"streams": Streams("-", "-"), "samples": 8, "locating": None, "listening": Listening()}
    usual["make_decoder"] = payload_options(window=1.0, raw=True)
    with pytest.raises(InputError, match=words):
        inspect.unwrap(node_options)(**usual | options).start(credentials("a", "tcp://127.0.0.1:1"))


def start_hubs(cluster, mode):
    make_problem(cluster.problem, nodes=2, graph="er:1")
    cluster.coordinator("--bridge-only=1", "--bridges=1", "--redundancy=0", f"--mode={mode}")
    cluster.bridge("1")


def start_node(cluster, *options, **more):
    who = "--id=0", "--coordinator", cluster.address
    return cluster.start("node", *who, "--raw", "--samples=20", *options, **more)


def test_a_steady_bare_number_comes_back_through_a_pipe(cluster):
    start_hubs(cluster, "track")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    node = start_node(cluster, "--window=3600", "--basis=dft", "--input=-", **pipes)
    lines = node.communicate("21\n21.0\n21 °C\n", timeout=60)[0].splitlines()
    node.ends()
    answer = json.loads(lines[0])
    assert answer["signal"] == pytest.approx([21] * 20, abs=1e-12) and answer["support"] == [0]
    assert list(answer)[-2:] == ["timestamp", "filled_by"] and answer["filled_by"] == "lines"
    assert "signal_imag" not in answer and answer["timestamp"] == 3600 * answer["frame"]


def test_an_open_window_outlives_a_killed_node(cluster, broker):
    broker.start()
    start_hubs(cluster, "lockstep")
    client = broker.client("out")
    options = "--window=1000", "--payload=json", "--input", broker.url("in")
    node = start_node(cluster, *options, "--output", broker.url("out"))
    node.says("Connected to")
    for seconds in (0, 500, 1010, 1110, 1210):
        client.publish("in", stamped(seconds, 21))
    until(lambda: client.heard("out"), "the first window")
    node.kill()
    node.wait()
    for seconds in (1310, 2010, 2110):
        client.publish("in", stamped(seconds, 21))
    start_node(cluster, *options, "--output", broker.url("out"))
    answer = client.estimates("out", T // 1000 + 1)[-1]
    assert answer["missing"] == 20 - 4 and answer["signal"] == pytest.approx([21] * 20)
