"""The page of a run."""

import json
import re
import shutil
from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest

from cbdsbl.cli.report import report
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.problems.generated import generate_problem
from cbdsbl.report.document import render
from cbdsbl.report.frames import errors, signals, waterfall
from cbdsbl.report.record import read_record
from cbdsbl.report.traffic import compare_traffic
from support.harness import cbdsbl, make_problem

MARKUP = "<b>$^_{$&"


def solve(folder):
    done = cbdsbl("simulate", folder / "problem", "--out", folder / "out")
    assert done.returncode == 0, done.stderr
    return folder / "out"


def page_of(out, **options):
    """The HTML, and the text of each figure."""
    report(out, **options)
    page = (out / "report.html").read_text()
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    return page, ["".join(ElementTree.fromstring(b64decode(i)).itertext()) for i in images]


def test_a_page_escapes_ids_and_finds_the_truth_while_it_fits(tmp_path):
    graph, nodes, truth = generate_problem(nodes=3, frames=2)
    nodes[MARKUP], truth[MARKUP] = nodes.pop("0"), truth.pop("0")
    write_problem(tmp_path / "problem", nx.relabel_nodes(graph, {"0": MARKUP}), nodes, truth)
    page, figures = page_of(out := solve(tmp_path))
    assert len(figures) == 7 and MARKUP in figures[4] and "true" in figures[1]
    assert '<header class="good"' in page and "<h1>Complete</h1>" in page
    assert "&lt;b&gt;" in page and not re.search(r"<b>\$|<script|https?:", page)

    make_problem(tmp_path / "other", nodes=3, frames=2, seed=1)
    (tmp_path / "other/truth/1.npy").replace(tmp_path / "problem/truth/1.npy")
    page, figures = page_of(out)
    assert "no longer fits" in page and "true" not in figures[1]


def test_missing_files_never_look_whole(tmp_path):
    make_problem(tmp_path / "problem", nodes=4, m=20)
    saved = json.loads(((out := solve(tmp_path)) / "report.json").read_text())
    (out / "report.json").unlink()
    (out / "2.npz").unlink()
    page, figures = page_of(out, truth=tmp_path / "problem")
    assert "<h1>Degraded" in page and "1 node lost: 2" in page and "lost node" in figures[3]
    (out / "plan.json").unlink()
    assert "<h1>Degraded" in page_of(out)[0]

    for path in out.glob("*.npz"):  # as with private nodes
        path.unlink()
    with pytest.raises(InputError, match="no results"):
        report(out)
    (out / "report.json").write_text(json.dumps(saved | {"lost_bridges": ["1"]}))
    page, figures = page_of(out)
    assert "1 bridge lost: 1" in page and '<header class="warn"' in page and len(figures) == 1
    sizes = [bar.size for bar in compare_traffic(read_record(out))[0] if not bar.is_run]
    assert sizes == [4 * 4 * 20, 4 * 4 * saved["n"]]
    (out / "report.json").write_text(json.dumps(saved | {"bytes": "many"}))
    with pytest.raises(InputError, match="not as cbdsbl wrote it"):
        report(out)


@pytest.mark.parametrize("basis", ["dct", "dft"])
def test_a_recording_is_drawn_in_its_own_units(basis, tmp_path):
    samples = 20 + np.random.default_rng(0).normal(size=(64, 2)).cumsum(axis=0)
    np.save(tmp_path / "log.npy", samples)
    options = "--frame=32", "--m=16", f"--basis={basis}", "--out", tmp_path / "problem"
    assert cbdsbl("compress", tmp_path / "log.npy", *options).returncode == 0
    record = read_record(solve(tmp_path))
    frames = samples.T.reshape(4, 32)
    found = np.concatenate([result.signal for result in record.results.values()])
    varying = frames - frames.mean(axis=1, keepdims=True)
    ranked = np.argsort((abs(found - frames) ** 2).sum(axis=1) / (varying**2).sum(axis=1))
    drawn = [axes.lines[0].get_ydata() for axes in signals(record)[0].axes]
    np.testing.assert_allclose(drawn, frames[ranked[[0, 2, 3]]])  # best, median and worst
    sizes = [bar.size for bar in compare_traffic(record)[0] if not bar.is_run]
    assert sizes == [record.report["measurement_bytes"], 4 * samples.size]


@pytest.mark.parametrize("with_truth", [True, False])
def test_a_run_that_recovers_nothing_says_that_it_failed_and_why(with_truth, tmp_path):
    np.save(tmp_path / "log.npy", np.random.default_rng(0).normal(size=(128, 4)))
    options = "--frame=64", "--m=6", "--basis=identity", "--out", tmp_path / "problem"
    assert cbdsbl("compress", tmp_path / "log.npy", *options).returncode == 0
    if not with_truth:
        shutil.rmtree(tmp_path / "problem/truth")
    done = cbdsbl("simulate", tmp_path / "problem", "--out", out := tmp_path / "out")
    assert done.returncode == 0 and done.stdout.startswith("Failed: 4 nodes, 2 frames")
    assert json.loads((out / "report.json").read_text())["status"] == "complete"
    page, _ = page_of(out)
    assert '<header class="failed"' in page and "<dd>identity</dd>" in page
    for text in (done.stdout, page):
        assert "m = 6 is too small for n = 64" in text
        assert f"The {'true' if with_truth else 'estimated'} error is" in text


def test_a_long_run_with_gaps_keeps_its_worst_frame_on_a_small_page(tmp_path):
    make_problem(tmp_path / "problem", nodes=2, frames=2)
    record, count = read_record(solve(tmp_path)), 20_000
    record.truth, rng = {}, np.random.default_rng(0)
    for site, result in record.results.items():
        status, error_db = np.full(count, "complete"), rng.uniform(-30, -20, count)
        status[5000:6000], error_db[12_345] = "skipped", -1
        x = rng.normal(size=(count, result.x.shape[1]))
        arrays = {"x": x, "gamma": x**2, "support": x > 1, "status": status, "error_db": error_db}
        record.results[site] = replace(result, **arrays)
    assert np.nanmax(errors(record)[0].axes[0].lines[0].get_ydata()) == pytest.approx(-1)
    assert "frame 12345" in signals(record)[0].axes[-1].get_title()
    assert "Unsolved frames" in waterfall(record)[1]
    assert len(render(record)) < 2_000_000
