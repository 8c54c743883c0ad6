"""All that a result folder tells about one run, whichever of its files are there."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from cbdsbl.coordinator.evaluation import score
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.report import Report, report_from_results, with_fit, with_scores
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.problem.folder import find_truth
from cbdsbl.formats.results import files
from cbdsbl.formats.results.files import PLAN_FORMAT, UNSOLVED, NodeResult
from cbdsbl.formats.storage import Array, read_json
from cbdsbl.report.verdict import troubled_nodes


@dataclass
class Record:
    name: str
    report: Report
    plan: Plan | None
    results: dict[str, NodeResult]
    notes: list[str]  # what is missing or was left out
    truth: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def troubled(self) -> list[str]:
        return troubled_nodes(self.report)

    @cached_property
    def solved(self) -> list[str]:
        """The nodes whose result file holds a solved frame."""
        return [site for site, result in self.results.items() if solved_frames(result).any()]


def solved_frames(result: NodeResult) -> Array:
    return ~np.isin(np.ravel(result.status), UNSOLVED)


def read_record(out: Path, truth: Path | None = None) -> Record:
    found = files.results_in(out)
    report, path, notes = files.read_report(out / "report.json"), out / "plan.json", []
    plan = Plan.from_json(read_json(path, PLAN_FORMAT)) if path.exists() else None
    if not (found or report):
        raise InputError(f"{out} holds no results or report.json. Give the --out folder of a run.")
    run = report.get("run") if report else files.newest_run(out, found)
    results = {site: found[site] for site in in_order(found) if run in (None, found[site].run)}
    if others := in_order(found.keys() - results.keys()):
        notes.append(f"Left out, as results of another run: {listed(others)}.")
    if not report:
        report = report_from_results(results, {}, plan.nodes if plan else ())
        took_part = max(int(result.nodes.max(initial=0)) for result in results.values())
        if took_part > len(results):
            report["status"] = "degraded"
            notes.append(f"{took_part} nodes took part, and the folder has {len(results)} of them.")
    if strangers := in_order(results.keys() - report["nodes"].keys()):
        raise InputError(f"The report has no node {listed(strangers)}. Name each result <id>.npz.")
    if "method" not in report:
        notes.append("The coordinator left no report, so this page rests on the nodes' own files.")
    record = Record(out.resolve().name, report, plan, results, notes)
    if truth:
        record.truth = _truth_for(truth, results)
    elif "truth" in report and results:
        record.truth = _recorded_truth(record)
    with_scores(with_fit(report, results), results, record.truth)
    if record.truth and (unscored := report["nodes"].keys() - (results.keys() & record.truth)):
        notes.append(f"The scores leave out {listed(in_order(unscored))}: no result, or no truth.")
    return record


def _truth_for(folder: Path, results: dict[str, NodeResult]) -> dict[str, Array]:
    return {site: x for site, x in find_truth(folder, results).items() if site in results}


def _recorded_truth(record: Record) -> dict[str, Array]:
    """The truth that the run was scored against, unless it has gone or gives another score."""
    with suppress(InputError):
        truth = _truth_for(Path(record.report["truth"]), record.results)
        now, then = score(record.results, truth)["nmse_db"], record.report.get("nmse_db")
        if now == then or (None not in (now, then) and math.isclose(now, then or 0, abs_tol=1e-6)):
            return truth
    record.notes.append("The run's truth has moved or no longer fits. Give it with --truth.")
    return {}
