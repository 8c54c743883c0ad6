"""`cbdsbl evaluate` on whole, partial and mixed sets of results."""

import json
import os
from dataclasses import replace

import pytest

from cbdsbl.cli.evaluate import evaluate
from cbdsbl.cli.simulate import simulate
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError
from cbdsbl.formats.results.files import read_result
from support.harness import make_problem


@pytest.fixture
def out(tmp_path):
    make_problem(tmp_path, nodes=3, m=20)
    simulate.__wrapped__(tmp_path, tmp_path / "out", Settings())
    return tmp_path / "out"


def report_in(out, name="report.json"):
    return json.loads((out / name).read_text())


def move_to_another_run(path):
    result = read_result(path)
    path.write_bytes(replace(result, run=result.run + 1).to_bytes())


@pytest.mark.parametrize("truth", [".", "truth"])
def test_scores_are_added_to_the_coordinators_report(out, truth, capsys):
    whole = report_in(out)
    (out / "report.json").write_text(json.dumps({**whole, "nmse_db": None, "note": "mine"}))
    capsys.readouterr()
    evaluate(out, out.parent / truth, as_json=True)
    assert json.loads(capsys.readouterr().out) == report_in(out) == {**whole, "note": "mine"}


@pytest.mark.parametrize("witness", ["plan", "truth", "none"])
def test_a_partial_set_is_degraded_until_the_rest_arrives(out, witness):
    score = report_in(out)["nmse_db"]
    (out / "report.json").unlink()
    (out / "2.npz").rename(out.parent / "2.npz")
    if witness != "plan":
        (out / "plan.json").unlink()
    evaluate(out, out.parent if witness == "truth" else None)
    assert report_in(out)["status"] == "degraded"
    assert report_in(out)["nodes"].get("2") == (None if witness == "none" else {"status": "lost"})
    (out.parent / "2.npz").rename(out / "2.npz")
    evaluate(out, out.parent)
    evaluate(out)
    assert report_in(out)["status"] == "complete"
    assert report_in(out)["nmse_db"] == pytest.approx(score)


def test_results_of_another_run_are_named_and_left_out(out, caplog):
    (out / "report.json").unlink()
    move_to_another_run(out / "1.npz")
    os.utime(out / "1.npz", (0, 0))
    evaluate(out, out.parent)
    assert "another run: 1.npz" in caplog.text and report_in(out)["nodes"]["1"]["status"] == "lost"


def test_the_report_of_another_run_is_kept(out):
    old = report_in(out)
    for path in out.glob("*.npz"):
        move_to_another_run(path)
    evaluate(out)
    assert report_in(out, "report.1.json") == old and report_in(out)["run"] == old["run"] + 1


def test_a_folder_with_no_truth_or_no_results_is_refused(out):
    with pytest.raises(InputError, match="has no truth for 0, 1, 2"):
        evaluate(out, out)
    with pytest.raises(InputError, match="holds no results"):
        evaluate(out.parent)
