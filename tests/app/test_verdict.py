"""The verdict follows the fit and the error, and not only who was alive."""

import pytest

from cbdsbl.cli.shared.output import summarise
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.problem import read_problem
from cbdsbl.report.verdict import judge
from cbdsbl.simulation.simulator import Simulation
from support.harness import make_problem

GOOD = {"status": "complete", "frames": {"complete": 10}, "fit": "good", "error_db": -20.0}
POOR = GOOD | {"fit": "poor", "error_db": -4.0, "poor_frames": 10}
OLD = {"status": "complete", "frames": {"complete": 10}}
LOST = {"status": "lost"}
ALONE = GOOD | {"status": "alone", "frames": {"alone": 10}}


def report_of(*nodes, **totals):
    whole = all(node["status"] == "complete" for node in nodes)
    return {
        "status": "complete" if whole else "degraded",
        "converged": True,
        **{key: nodes[0][key] for key in ("fit", "error_db", "nmse_db") if key in nodes[0]},
        "nodes": dict(zip("abc", nodes, strict=False)),
        **totals,
    }


@pytest.mark.parametrize(
    "report, headline, tone, reason",
    [
        (report_of(GOOD, GOOD | {"poor_frames": 1}), "Complete", "good", None),
        (report_of(OLD | {"nmse_db": -20.0}), "Complete", "good", None),
        (report_of(OLD), "Complete", "unknown", "error is not known"),
        (report_of(OLD | {"nmse_db": 0.0}), "Failed", "failed", "true error is 0.0 dB"),
        (report_of(POOR, POOR, GOOD), "Failed", "failed", "estimated error is -4.0 dB, 40%"),
        (report_of(POOR | {"m": 4}, n=64), "Failed", "failed", "m = 4 is too small for n = 64"),
        (report_of(GOOD | {"nmse_db": 3.0}), "Failed", "failed", "truth belongs to this run"),
        (report_of(POOR | {"nmse_db": -15.0}), "Complete, poor fit", "warn", "error is small"),
        (report_of(GOOD | {"nmse_db": -5.0}), "Complete, large error", "warn", "-5.0 dB"),
        (report_of(GOOD | {"poor_frames": 3}), "Complete, poor fit", "warn", "poor in 3 of"),
        (report_of(POOR, converged=False), "Failed", "failed", "Raise --max-iter"),
        (report_of(GOOD, GOOD, POOR), "Partly failed", "warn", "1 of 3 nodes: c"),
        (report_of(GOOD, LOST), "Degraded", "warn", "1 node lost: b"),
        (report_of(POOR, LOST), "Failed", "failed", "1 node lost: b"),
        (report_of(GOOD, GOOD | {"status": "rejected"}), "Degraded", "warn", "not be read: b"),
        (report_of(GOOD | {"status": "rejected"}), "Failed", "failed", "No node delivered"),
        (report_of(GOOD, lost_bridges=["x"]), "Complete, with bridges lost", "warn", "lost: x"),
        (report_of(ALONE, budget=100, exchanges=0), "Degraded", "warn", "--budget 100 never paid"),
        (report_of(ALONE, budget=1e6, exchanges=9), "Degraded", "warn", "Under --budget 1000000,"),
        (report_of(GOOD, budget=100, exchanges=9), "Complete", "good", None),
        (report_of(GOOD, converged=False), "Complete, not converged", "warn", "limit"),
        (report_of(OLD | {"frames": {}}), "Failed", "failed", "No frame was solved"),
        (report_of(OLD | {"frames": {"skipped": 3}}, LOST), "Failed", "failed", "No frame"),
    ],
)
def test_a_verdict_gives_its_reason(report, headline, tone, reason):
    verdict = judge(report)
    assert (verdict.headline, verdict.tone) == (headline, tone)
    assert reason in " ".join(verdict.reasons) if reason else not verdict.reasons


def test_a_budget_that_paid_for_no_round_is_blamed_and_the_signal_is_not(tmp_path, caplog):
    make_problem(tmp_path, nodes=3, m=8)
    problem = read_problem(tmp_path)
    settings = Settings(mode="track", budget=100)
    _, report, _ = Simulation(problem.graph, problem.nodes, settings).run(problem.truth)
    reasons = " ".join(judge(report).reasons)
    assert "Recovery failed" in reasons and "--budget 100 never paid for a round" in reasons
    summarise(report, tmp_path)
    assert "--budget 100" in caplog.text and "not sparse" not in reasons + caplog.text
    assert "--budget" not in " ".join(judge(report | {"lost_bridges": ["0"]}).reasons)


def test_a_served_stream_is_judged_by_its_share_of_complete_frames():
    def verdict(**frames):
        own = {"status": "alone", "frames": frames, "error_db": -30, "fit": "good"}
        totals = {"status": "degraded", "converged": True, "error_db": -30, "served": True}
        found = judge(totals | {"nodes": {"a": own, "b": own | {"frames": {"complete": 9}}}})
        return found.headline, found.tone

    assert verdict(alone=2, complete=98) == ("Healthy", "good")
    assert verdict(skipped=2, complete=98) == ("Healthy, with frames dropped", "warn")
    assert verdict(alone=20, complete=80) == verdict() == ("Degraded", "warn")
