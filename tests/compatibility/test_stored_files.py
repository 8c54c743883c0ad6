"""What each release stored opens whole. make_stored_files.py says where the files came from."""

import json
import shutil
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from cbdsbl import Encoder
from cbdsbl.coordinator.plan import Plan
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.results.files import read_report, read_results
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.protocol.keys import bundle_path, load_security
from support.commands import command
from testbed.release import COMMITS

STORED = Path(__file__).parent / "stored"
each_run = pytest.mark.parametrize(
    ("stored", "name"),
    [(STORED / commit, name) for commit in COMMITS for name in ("plain", "snapshots", "frames")]
    + [(STORED / "29cf3df", name) for name in ("timed", "raw", "fitted", "tracked")],
    ids=lambda each: Path(each).name,
)


@pytest.fixture(params=COMMITS)
def stored(request):
    return STORED / request.param


def assert_holds_every_array(opened, path):
    with np.load(path) as arrays:
        assert arrays["version"] == (2 if "times" in arrays else 1)
        for name in set(arrays) - {"version"}:
            np.testing.assert_array_equal(getattr(opened, name), arrays[name], f"{path} {name}")


@each_run
def test_a_problem_folder_opens_and_is_solved(stored, name, tmp_path):
    folder = stored / "problems" / name
    for path in (folder / "nodes").iterdir():
        assert_holds_every_array(read_node_data(path), path)
    command("simulate", folder, "--out", tmp_path)
    report = read_report(tmp_path / "report.json")
    assert report["status"] == "complete" and len(report["nodes"]) == 4
    assert report["nmse_db"] < -25


@pytest.mark.parametrize("form", ["unversioned.npz", "matlab.mat", "npy", "csv"])
def test_node_data_opens_in_each_form(stored, form):
    opened = read_node_data(stored / "node_forms" / form)
    assert_holds_every_array(opened, stored / "problems/plain/nodes/0.npz")


@pytest.mark.parametrize("ending", ["csv", "graphml", "json"])
def test_a_topology_opens_in_each_form(stored, ending):
    graph = read_topology(stored / f"topologies/topology.{ending}")
    assert sorted(map(sorted, graph.edges)) == list(map(list, combinations("0123", 2)))


@pytest.mark.parametrize("basis", ["dct", "dft", "identity"])
def test_an_encoders_seed_gives_the_matrix_that_it_gave(stored, basis):
    path = stored / f"encoders/{basis}.npz"
    opened = read_node_data(path, stream=True)
    assert_holds_every_array(opened, path)
    np.testing.assert_allclose(Encoder(7, basis, 16, 6).phi, opened.phi, atol=1e-13)


@each_run
def test_results_plan_and_report_open_whole(stored, name):
    folder = stored / "results" / name
    results = read_results(folder)
    assert len(results) == 4
    for site, result in results.items():
        assert_holds_every_array(result, folder / f"{site}.npz")
    plan, report = (json.loads((folder / f"{n}.json").read_text()) for n in ("plan", "report"))
    for saved, opened in (
        (plan, Plan.from_json(plan).to_json()),
        (report, read_report(folder / "report.json")),
    ):
        assert saved["version"] == 1
        assert all(opened[key] == saved[key] for key in saved.keys() - {"version"})


def test_results_are_scored_exported_and_drawn(stored, tmp_path):
    out, truth = shutil.copytree(stored / "results/frames", tmp_path / "out"), "problems/frames"
    then = json.loads((out / "report.json").read_text())
    now = json.loads(command("evaluate", out, "--truth", stored / truth, "--json"))
    assert now["nmse_db"] == pytest.approx(then["nmse_db"]) and now["bytes"] == then["bytes"]
    command("export", out, "--out", tmp_path / "export.csv")
    assert (tmp_path / "export.csv").read_text() == (stored / "export.csv").read_text()
    command("report", out)
    assert f"{-then['nmse_db']:.1f} dB" in (out / "report.html").read_text(encoding="utf-8")


def test_times_and_the_order_of_channels_are_exported(tmp_path):
    stored = STORED / "29cf3df"
    command("export", stored / "results/timed", "--out", tmp_path / "export.csv")
    assert (tmp_path / "export.csv").read_text() == (stored / "timed_export.csv").read_text()


@pytest.mark.parametrize("site", [None, *"0123"])
def test_a_key_bundle_opens_whole(stored, site):
    path = bundle_path(stored / "test_only_keys", site)
    bundle, saved = load_security(path, site, False).bundle, json.loads(path.read_text())
    assert saved.pop("version") == 1
    assert {name: getattr(bundle, name) for name in saved} == saved
