"""Frames of snapshots, F×m×T, through every way into a node and out of it."""

import csv
import json
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import cbdsbl
from cbdsbl.agents.feeds.data_file import DataFileFeed
from cbdsbl.agents.feeds.stream_runner import _BACKLOG_VALUES, _Accepted, _Backlog
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.problem.node_data import check_node_data, read_node_data
from cbdsbl.formats.results.export import tabulate
from cbdsbl.formats.results.files import read_result, read_results
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import read_problem
from cbdsbl.recovery.bases import synthesise
from cbdsbl.simulation.simulator import Simulation
from support.commands import command
from support.harness import error_db
from support.mosquitto import Mosquitto

F, N, M, T = 3, 24, 10, 6
MODES = "lockstep", "track"


def draw(**options):
    shape = {"nodes": 3, "n": N, "m": M, "k": 2, "frames": F, "snapshots": T, "graph": "complete"}
    return generate_problem(**shape | options)


def solved(problem):
    return Simulation(problem.graph, problem.nodes, Settings()).run().results


def assert_recovered(x, truth):
    assert np.shape(x) == np.shape(truth)
    assert error_db(np.ravel(x), np.ravel(truth)) < -20


@pytest.mark.parametrize(
    ("solve", "mode", "snapshots"),
    [(cbdsbl.simulate, mode, count) for mode in MODES for count in (T, 200)]
    + [(cbdsbl.run_cluster, "track", T)],
)
def test_arrays(solve, mode, snapshots):
    problem = draw(snapshots=snapshots, is_complex=True)
    phi, y = ([getattr(d, name) for d in problem.nodes.values()] for name in ("phi", "frames"))
    found, truth = solve(phi, y, frames=True, mode=mode), np.array(list(problem.truth.values()))
    assert_recovered(found.x, truth)
    assert found.support.shape == (3, F, N) and found.support[truth.any(axis=-1)].all()
    assert found.fit.shape == (3, F)


def test_one_snapshot_keeps_its_axis_and_changes_nothing():
    nodes = draw(snapshots=1).nodes.values()
    phi, y = [data.phi for data in nodes], np.array([data.frames for data in nodes])
    flat, deep = (cbdsbl.simulate(phi, each, frames=True).x for each in (y, y[..., None]))
    np.testing.assert_array_equal(deep, flat[..., None])


def test_from_generate_to_the_report(tmp_path):
    problem, out = tmp_path / "problem", tmp_path / "out"
    sizes = f"--nodes=3 --n={N} --m={M} --k=2 --frames={F} --snapshots={T}"
    command("generate", problem, *sizes.split())
    command("run", problem, "--out", out)
    report = json.loads(command("evaluate", out, "--truth", problem, "--json"))
    assert report["nmse_db"] < -20 and report["nser"] == 0 and report["sparse_truth"]
    assert report["measurement_bytes"] == 4 * 3 * F * M * T
    x = read_results(out)["1"].x
    assert_recovered(x, read_problem(problem).truth["1"])

    command("export", out, "--out", tmp_path / "x.csv")
    header, *rows = csv.reader((tmp_path / "x.csv").read_text().splitlines())
    assert header == ["frame", "snapshot", "index", "0", "1", "2", "status"]
    assert len(rows) == x.size
    assert all(float(row[4]) == x[int(row[0]), int(row[2]), int(row[1])] for row in rows)
    command("export", out, "--out", tmp_path / "x.mat")
    saved = loadmat(tmp_path / "x.mat")
    assert (saved["n"], saved["snapshots"], saved["fit"].shape) == (N, T, (F, 3))
    np.testing.assert_array_equal(saved["x"][:, 1].reshape(F, T, N), x.swapaxes(1, 2))
    command("report", out)
    assert "At node 0, frame 0: 2 of 24" in (out / "report.html").read_text()


@pytest.mark.parametrize("mode", MODES)
def test_a_pipe_a_broker_and_a_program_share_a_network(cluster, mode):
    """The frames differ in T, from each other and between the nodes."""
    problem, broker = draw(is_complex=True), Mosquitto(cluster)
    write_problem(cluster.problem, *problem)
    counts = {"0": (T, 4, T), "1": (T, T, 3), "2": (5, T, T)}

    def frames(site, whole):
        return [frame[:, :count] for frame, count in zip(whole, counts[site], strict=True)]

    def payloads(site):
        for number, y in enumerate(frames(site, problem.nodes[site].frames)):
            yield json.dumps({"frame": number, "y": y.real.tolist(), "y_imag": y.imag.tolist()})

    cluster.coordinator(f"--mode={mode}", "--bridges=0", "--redundancy=0", "--frame-timeout=20")
    cluster.bridge("0")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    piped = cluster.node("0", "--input", "-", **pipes)
    broker.start()
    try:
        client, data = broker.client("out/#"), problem.nodes["2"]
        cluster.node("1", "--input", broker.url("in/1"), "--output", broker.url("out/1"))
        broker.retained("out/1/status")
        found = {"0": [], "1": [], "2": []}
        with cbdsbl.BlockingNode("2", data.phi, cluster.address, noise_var=data.noise_var) as node:
            inputs = zip(payloads("0"), payloads("1"), frames("2", data.frames), strict=True)
            for number, (line, message, y) in enumerate(inputs):
                print('{"frame": 0, "y": [[1, 2], [3]]}' * (not number), file=piped.stdin)
                print(line, file=piped.stdin, flush=True)
                client.publish("in/1", message)
                found["2"].append(node.recover(y).x)
                found["0"].append(x_of(json.loads(piped.stdout.readline())))
                found["1"].append(x_of(client.estimates("out/1", number)[-1]))
    finally:
        broker.close()
    for site, estimates in found.items():
        for x, truth in zip(estimates, frames(site, problem.truth[site]), strict=True):
            assert_recovered(x, truth)
    assert "the rows of y differ in length" in piped.log


def x_of(estimate):
    values = np.array(estimate["values"]) + 1j * np.array(estimate["values_imag"])
    x = np.zeros((N, values.shape[1]), complex)
    x[estimate["support"]] = values
    return x


@pytest.mark.parametrize(
    ("frames", "snapshots", "versions"), [(F, 1, (1, 1)), (None, T, (1, 1)), (F, T, (3, 2))]
)
def test_only_frames_of_snapshots_need_the_new_versions(tmp_path, frames, snapshots, versions):
    problem = draw(frames=frames, snapshots=snapshots)
    write_problem(tmp_path, *problem)
    (tmp_path / "0.npz").write_bytes(solved(problem)["0"].to_bytes())
    files = tmp_path / "nodes" / "0.npz", tmp_path / "0.npz"
    assert tuple(np.load(path)["version"] for path in files) == versions
    assert read_result(files[1]).x.shape == read_node_data(files[0]).x_shape


def test_matlab_files_and_folders(tmp_path):
    data = draw().nodes["0"]
    savemat(tmp_path / "0.mat", {"phi": data.phi, "frames": data.frames})
    np.savetxt(tmp_path / "phi.csv", data.phi, delimiter=",")
    np.save(tmp_path / "frames.npy", np.asfortranarray(data.frames))
    for path in tmp_path / "0.mat", tmp_path:
        np.testing.assert_array_equal(read_node_data(path).frames, data.frames)


def test_a_signal_gets_each_frames_mean_and_a_restart_keeps_it():
    problem = draw()
    for site, data in problem.nodes.items():
        arrays = {"phi": data.phi, "frames": data.frames, "basis": "dct", "offset": np.arange(F)}
        problem.nodes[site] = check_node_data(arrays, site)
    result = solved(problem)["0"]
    np.testing.assert_allclose(result.signal[2, :, 4], synthesise(result.x[2, :, 4], "dct") + 2)
    restarted = DataFileFeed("0", problem.nodes["0"], result)
    assert len(restarted.start(result.run)) == F
    np.testing.assert_array_equal(restarted.result().signal, result.signal)


def test_an_export_leaves_empty_the_snapshots_that_a_node_lacks():
    results = {"a": solved(draw())["0"], "b": solved(draw(snapshots=1))["0"]}
    fewer = tabulate(results).values[1].reshape(F, T, N)
    np.testing.assert_array_equal(fewer[:, 0], results["b"].x)
    assert np.isnan(fewer[:, 1:]).all()


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"frames": np.ones((F, T, M))}, f"F×{M}×T"),
        ({"frames": np.ones((F, M, T, 2))}, f"F×{M}×T"),
        ({"frames": np.ones((F, M, 0))}, f"F×{M}×T"),
        ({"frames": [np.ones((M, T)), np.ones((M, 2))]}, "differ in length"),
        ({"y": np.ones((F, M, T))}, "frames=True"),
        ({"frames": np.ones((F, M, T)), "times": np.ones((F, M, T)), "version": 2}, "no snapshots"),
        (
            {"frames": np.ones((300, 1, 1000)), "phi": np.ones((1, 1000))},
            "result .* limit",
        ),
    ],
)
def test_wrong_shapes(arrays, words):
    with pytest.raises(InputError, match=words):
        check_node_data({"phi": np.ones((M, N)), **arrays}, "Node 0")


def test_the_backlog_holds_fewer_frames_when_they_are_large():
    backlog, y = _Backlog(), np.empty((8, _BACKLOG_VALUES // 32))
    while not backlog.full():
        backlog.put_nowait(_Accepted(backlog.qsize(), y, None))
    assert backlog.qsize() == 4 and backlog.get_nowait().number == 0 and not backlog.full()
