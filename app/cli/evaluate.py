"""`cbdsbl evaluate`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import ResultsDir, Truth, flag
from cbdsbl.cli.shared.output import summarise
from cbdsbl.coordinator.report import Report, report_from_results, with_fit, with_scores
from cbdsbl.errors import InputError, counted, listed, log
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.problem.folder import find_truth
from cbdsbl.formats.results import files
from cbdsbl.formats.results.files import PLAN_FORMAT, NodeResult
from cbdsbl.formats.storage import read_json, write_atomically, write_json

Results = Mapping[str, NodeResult]


def evaluate(
    out: ResultsDir,
    truth: Truth = None,
    as_json: Annotated[bool, flag("--json", "Print the report as JSON.")] = False,
) -> None:
    """Report on saved results, and score them against the truth."""
    found, path = files.read_results(out), out / "report.json"
    saved = files.read_report(path)
    run = _choose_run(out, found, saved.get("run"))
    results = {site: found[site] for site in in_order(found) if found[site].run == run}
    true_x = find_truth(truth, results) if truth else {}
    same_run = saved.get("run") == run
    if same_run and "method" in saved:  # the coordinator's, which knows more than the files do
        report = saved
        if strangers := in_order(results.keys() - report["nodes"].keys()):
            raise InputError(f"{path} has no node {listed(strangers)}. Name each result <id>.npz.")
    else:
        expected = {*_planned_nodes(out), *true_x, *(saved["nodes"] if same_run else ())}
        report = _report_of_files(run, results, expected)
        if same_run and _still_holds(saved, report):
            report = saved
    report = with_scores(with_fit(report, results), results, true_x)
    if true_x and (unscored := in_order(report["nodes"].keys() - (results.keys() & true_x))):
        log.warning("The scores leave out %s, for lack of a result or a truth", listed(unscored))
    try:
        if saved and not same_run:
            _set_aside(path)
        if true_x or report is not saved:
            write_json(path, report)
    except InputError as error:  # a read-only folder can still be scored
        log.warning("%s", error)
    if as_json:
        print(json.dumps(report, indent=1))
    else:
        summarise(report, out)


def _choose_run(out: Path, found: Results, reported: int | None) -> int:
    """The run that the folder's report is about, or else that of the newest file."""
    runs = {result.run for result in found.values()}
    run = reported if reported is not None and reported in runs else files.newest_run(out, found)
    if others := [f"{site}.npz" for site in in_order(found) if found[site].run != run]:
        log.warning(
            "Left out, as results of another run: %s. Evaluate them in a folder of their own.",
            listed(others),
        )
    return run


def _planned_nodes(out: Path) -> list[str]:
    path = out / "plan.json"
    nodes = read_json(path, PLAN_FORMAT).get("nodes") if path.exists() else []
    if not isinstance(nodes, list):
        raise InputError(f"{path} is not a plan of cbdsbl. Move it out of the way.")
    return list(map(str, nodes))


def _report_of_files(run: int, results: Results, expected: set[str]) -> Report:
    report = {"run": run, **report_from_results(results, {})}
    report["nodes"] |= {site: {"status": "lost"} for site in in_order(expected - results.keys())}
    took_part = max(int(result.nodes.max(initial=0)) for result in results.values())
    if took_part > len(report["nodes"]):
        held = counted(len(results), "result")
        log.warning("%d nodes took part, and the folder has %s", took_part, held)
    if max(took_part, len(report["nodes"])) > len(results):
        report["status"] = "degraded"
    return report


def _still_holds(saved: Report, fresh: Report) -> bool:
    """Whether an earlier evaluation saw the same results, so that its scores can stay."""
    return saved["status"] == fresh["status"] and all(
        account.items() <= saved["nodes"].get(site, {}).items()
        for site, account in fresh["nodes"].items()
    )


def _set_aside(path: Path) -> None:
    number = 1
    while (kept := path.with_name(f"report.{number}.json")).exists():
        number += 1
    write_atomically(kept, path.read_bytes())
    log.warning("%s was about another run, and is kept as %s", path, kept.name)
