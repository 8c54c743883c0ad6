"""Raw readings: from payloads to windows, through the solver, and through real nodes."""

import json
import math
import subprocess
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from cbdsbl import InputError, assess
from cbdsbl.cli.node import node
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.cli.shared.streaming import Streams, raw_data
from cbdsbl.formats.problem.node_data import NodeData, raw_readings, read_node_data
from cbdsbl.formats.problem.pieces import write_in_pieces
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.formats.streams.payloads import Received
from cbdsbl.formats.streams.raw_windows import MOST_EMPTY
from cbdsbl.problems.recorded import compress_recording, compressor
from cbdsbl.recovery.bases import analyse, synthesise
from cbdsbl.recovery.readings import basis_at, measure, period, whole_x
from cbdsbl.simulation.simulator import Simulation
from support.harness import make_problem, until
from testbed.readings import MODES, SAMPLES, draw_times, error_db, errors, sampled, slow, tones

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
    usual = {"who": None, "streams": Streams("-", "-"), "samples": 8}
    usual["make_decoder"] = payload_options(window=1.0, raw=True)
    with pytest.raises(InputError, match=words):
        node.__wrapped__.__wrapped__.__wrapped__(**usual | options)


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
