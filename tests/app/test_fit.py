"""`error_db`, `fit` and `missing` reach every kind of answer, and a poor fit is warned of once."""

import json
import logging
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import cbdsbl
from cbdsbl.agents.feeds.data_file import DataFileFeed
from cbdsbl.agents.node.fit_log import FitLog
from cbdsbl.cli.evaluate import evaluate
from cbdsbl.cli.export import export
from cbdsbl.cli.simulate import simulate
from cbdsbl.coordinator.report import report_from_results
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.results.files import read_result
from cbdsbl.formats.results.fit import FitTotals, warn_of_poor_fit
from cbdsbl.formats.streams.estimates import skipped_line
from cbdsbl.problems.generated import generate_problem
from support import harness

FIELDS = "error_db", "fit", "poor_frames", "missing"
ESTIMATE = cbdsbl.Estimate(
    0, np.ones(30), np.ones(30, bool), np.ones(30), np.ones(30), 1.0, "complete", (), 1, True, 1, 1
)


def spoilt(nodes=6, frames=None):
    """Node 1 measures only noise, and node 2 loses two measurements of each frame."""
    problem = generate_problem(nodes=nodes, n=30, m=20, k=3, graph="complete", frames=frames)
    broken, lossy = (
        problem.nodes[site].y if frames is None else problem.nodes[site].frames for site in "12"
    )
    broken[...] = np.random.default_rng(0).normal(size=broken.shape) * broken.std()
    lossy[..., :2] = np.nan
    return problem


def fit_warnings(caplog):
    return [text for text in caplog.messages if "poor" in text]


@pytest.mark.parametrize("solve", [cbdsbl.solve_centralized, cbdsbl.simulate])
def test_a_solution_judges_each_node_and_warns_once(solve, caplog):
    found = solve(*harness.arrays_of(spoilt()))
    assert list(found.fit) == ["good", "poor", "good", "good", "good", "good"]
    assert list(found.missing) == [0, 0, 2, 0, 0, 0] and found.status == "complete"
    assert found.error_db[1] > -6.1 > np.delete(found.error_db, 1).max()
    (warning,) = fit_warnings(caplog)
    assert "at node 1," in warning and "broken sensor" in warning


def test_run_warns_once_for_all_its_processes(tmp_path):
    write_problem(tmp_path, *spoilt(nodes=4))
    done = harness.cbdsbl("run", tmp_path, "--out", tmp_path / "out")
    assert done.stderr.count("poor") == 1 and "at node 1," in done.stderr
    assert "Fit poor" in done.stdout and done.returncode == 0


@pytest.mark.parametrize("masked", [False, True])
def test_the_report_agrees_with_the_files(tmp_path, masked, caplog):
    write_problem(tmp_path, *spoilt(frames=3))
    out = tmp_path / "out"
    simulate.__wrapped__(tmp_path, out, Settings(masked=masked))
    assert len(fit_warnings(caplog)) == 1
    report = json.loads((out / "report.json").read_text())
    nodes = report["nodes"]
    assert (report["status"], report["fit"], nodes["0"]["fit"]) == ("complete", "poor", "good")
    fits = list(read_result(out / "1.npz").fit)
    assert (nodes["1"]["poor_frames"], nodes["2"]["missing"]) == (fits.count("poor"), 6)
    ratios = 10 ** (np.array([read_result(out / f"{site}.npz").error_db for site in nodes]) / 10)
    assert [n["error_db"] for n in nodes.values()] == pytest.approx(10 * np.log10(ratios.mean(1)))
    assert report["error_db"] == pytest.approx(10 * np.log10(ratios.mean()))

    (out / "report.json").unlink()
    evaluate(out)
    again = json.loads((out / "report.json").read_text())
    assert all(again["nodes"][s][name] == nodes[s][name] for s in nodes for name in FIELDS)

    export(out, tmp_path / "all.mat")
    table = loadmat(tmp_path / "all.mat", simplify_cells=True)
    assert list(table["fit"][:, 1]) == fits and list(table["missing"][:, 2]) == [2] * 3
    np.testing.assert_allclose(table["error_db"], 10 * np.log10(ratios.T))
    assert f"poor in {fits.count('poor')} frames, at 1" in caplog.text


def test_stream_lines_and_the_report_of_a_stream(cluster):
    problem = generate_problem(nodes=2, n=30, m=25, k=2, graph="complete", frames=4)
    data = problem.nodes["0"]
    write_problem(cluster.problem, *problem)
    np.savez(cluster.problem / "nodes/0.npz", phi=data.phi, noise_var=data.noise_var)
    hub = cluster.coordinator("--bridges=0", "--redundancy=0", "--frame-timeout=60")
    cluster.bridge("0")
    cluster.node("1")
    frames = data.frames.tolist()
    frames[0][3] = None
    frames[1:3] = [[1.0] * 25] * 2  # the sensor is stuck, while the other sees a signal
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    node = cluster.node("0", "--input", "-", **pipes)
    node.stdin.write("\n".join(json.dumps({"y": y}) for y in frames))
    node.stdin.close()
    lines = [json.loads(text, parse_constant=pytest.fail) for text in node.stdout]
    node.ends()
    hub.ends()
    assert [line["missing"] for line in lines] == [1, 0, 0, 0]
    assert [line["fit"] for line in lines] == ["good", "poor", "poor", "good"]
    assert lines[0]["error_db"] < -15
    assert json.loads(skipped_line(0, None)).keys() == lines[0].keys()
    account = cluster.report()["nodes"]["0"]
    assert (account["poor_frames"], account["missing"], account["fit"]) == (2, 1, "good")
    assert node.log.count("poor fit") == node.log.count("fits again") == 1


def test_a_wavering_stream_floods_nothing(caplog):
    caplog.set_level(logging.INFO, "cbdsbl")
    fit_log = FitLog("Node a")
    for second in range(100):
        fit_log.add(replace(ESTIMATE, frame=second, fit=["poor", "good"][second % 2]), second)
    assert [text.split(".")[0] for text in caplog.messages] == [
        "Node a has a poor fit in frame 0 (1 so far)",
        "Node a fits again in frame 1",
        "Node a has a poor fit in frame 60 (31 so far)",
        "Node a fits again in frame 61",
    ]


@pytest.mark.parametrize(
    ("fits", "frames", "words"),
    [
        ("poor poor poor", 3, ["all 3 nodes", "not sparse", "m is too small"]),
        ("poor poor good", 2, ["2 of 3 nodes", "not sparse", "shifted rows"]),
        ("good poor good", 1, ["node 1,", "wrong Φ or seed", "noise_var"]),
        ("poor", 1, ["node 0.", "not sparse", "broken sensor"]),
        ("good good", 2, ["2 frames"]),
    ],
)
def test_the_warning_says_where(fits, frames, words, caplog):
    warn_of_poor_fit({"0": "good"})
    warn_of_poor_fit({str(site): fit for site, fit in enumerate(fits.split())}, frames)
    (warning,) = caplog.messages
    assert all(word in warning for word in words), warning


def test_a_node_resumes_from_a_file_that_has_no_fit():
    data = spoilt(frames=4).nodes["0"]
    first = DataFileFeed("0", data)
    first.start(7)
    first.take(ESTIMATE)
    old = read_result(replace(first.result(), error_db=None, fit=None, missing=None).to_bytes())
    assert "fit" not in report_from_results({"0": old}, {})
    feed = DataFileFeed("0", data, old)
    assert len(feed.start(7)) == 1
    feed.take(replace(ESTIMATE, error_db=-10.0, fit="good", missing=2))
    feed.take(replace(ESTIMATE, error_db=0.0, fit="poor", missing=1))
    result = read_result(feed.result().to_bytes())
    assert list(result.fit) == ["", "good", "poor", ""]
    account = report_from_results({"0": result}, {})["nodes"]["0"]
    assert [account[name] for name in FIELDS] == [pytest.approx(10 * np.log10(0.55)), "good", 1, 3]
    with pytest.raises(InputError, match="not a result"):
        read_result(replace(result, fit=result.fit[:2]).to_bytes())


@pytest.mark.parametrize("error_db", [np.nan, np.inf, -np.inf])
def test_totals_stay_finite(error_db):
    totals = FitTotals()
    totals.add(error_db, "good", 0)
    assert -1000 <= totals.error_db <= 0


def test_a_solution_is_made_with_the_first_releases_arguments():
    assert cbdsbl.Solution(["0"], *[np.ones((1, 1))] * 5, "complete", True, 1, 0, 0).fit.size == 0
