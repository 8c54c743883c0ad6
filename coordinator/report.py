"""report.json: what happened in a run, from the nodes' own accounts."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.coordinator.evaluation import score
from cbdsbl.coordinator.machine import CoordinatorMachine
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.results.files import REPORT_FORMAT, STATUSES, NodeResult, worst
from cbdsbl.formats.results.fit import POOR, FitTotals, fit_of
from cbdsbl.protocol.messages import Fit, Register
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.metrics import decibels

Report = dict[str, Any]


def build_report(
    machine: CoordinatorMachine, results: Mapping[str, NodeResult], truth: Mapping[str, Array]
) -> Report:
    plan = machine.plan
    nodes, sites = {}, Counter[str]()
    agents = machine.overview(machine.ended).agents
    # A served network outlives its coordinator, so a node that is still at work is not lost.
    at_work = {a.site for a in agents if a.role == "node" and a.state in ("running", "isolated")}
    for site in machine.membership.sites:
        entry = machine.registry.get(("node", site))
        latest = entry.latest if entry else None
        if latest and machine.settings.serve and site in at_work:
            latest = latest._replace(finished=True)
        nodes[site] = _account(latest, results.get(site))
        if site in machine.rejected and site not in results:
            nodes[site]["status"] = "rejected"
        progress = entry and entry.latest.progress
        for bridge, sent, received in progress.traffic if progress else ():
            sites.update({site: sent, bridge: received})
    report = {
        "version": REPORT_FORMAT,
        "run": machine.run,
        **_totals(nodes),
        "method": machine.config.method,
        "masked": bool(machine.config.masked),
        **({"budget": machine.settings.budget} if machine.settings.budget else {}),
        **({} if machine.config.grid is None else {"locating": True}),
        **({"served": True} if machine.settings.serve and _only_streams(machine) else {}),
        "rho": machine.config.rho,
        "tol": machine.config.tol,
        "bridges": plan.bridges,
        "standby": plan.standby,
        "lost_bridges": [a.site for a in agents if a.role == "bridge" and a.state == "lost"],
        "n": machine.config.n,
        "bytes": sites.total(),
        "coordinator_bytes": machine.traffic,
        **_measurement_total(nodes),
        "seconds": round(machine.ended - machine.started, 4),
        "bytes_sent": dict(sites),
        "nodes": nodes,
    }
    return with_scores(report, results, truth)


def report_from_results(
    results: Mapping[str, NodeResult], truth: Mapping[str, Array], expected: Iterable[str] = ()
) -> Report:
    """What can be told from saved results alone. An `expected` node that has none is lost."""
    nodes = {site: _account(None, results.get(site)) for site in in_order({*results, *expected})}
    return with_scores({"version": REPORT_FORMAT, **_totals(nodes), "nodes": nodes}, results, truth)


def with_scores(
    report: Report, results: Mapping[str, NodeResult], truth: Mapping[str, Array]
) -> Report:
    if truth:
        scores = score(results, truth)
        for site, own in scores.pop("nodes").items():
            report["nodes"][site] |= own
        report |= scores | {"sparse_truth": not any(np.mean(x != 0) > 0.9 for x in truth.values())}
    return report


def with_fit(report: Report, results: Mapping[str, NodeResult]) -> Report:
    """Fill in what a coordinator of the first release left out, from its nodes' files."""
    for site, result in results.items():
        if "fit" not in (account := report["nodes"][site]):
            account |= _fit_account(result.fit_totals())
    report |= _overall_fit(report["nodes"])
    return report


def note_truth(report: Report, folder: Path | None) -> None:
    """Record where a scored run's truth is, so that its page can draw it."""
    if folder and "nmse_db" in report:
        report["truth"] = str(folder.resolve())


def _only_streams(machine: CoordinatorMachine) -> bool:
    profiles = [entry.latest.profile for entry in machine.registry.nodes().values()]
    return all(profile is None or profile.frames is None for profile in profiles)


def _totals(nodes: Mapping[str, Report]) -> Report:
    accounts = nodes.values()
    return {
        "status": "complete" if all(a["status"] == "complete" for a in accounts) else "degraded",
        "converged": all(a["converged"] for a in accounts if "converged" in a),
        "iterations": max(a.get("iterations", 0) for a in accounts),
        "exchanges": max(a.get("exchanges", 0) for a in accounts),
        **_overall_fit(nodes),
    }


def _measurement_total(nodes: Mapping[str, Report]) -> Report:
    """Left out if a node of the first release took part, since it does not say."""
    sizes = [a.get("measurement_bytes") for a in nodes.values() if a.get("iterations")]
    return {} if None in sizes else {"measurement_bytes": sum(filter(None, sizes))}


def _overall_fit(nodes: Mapping[str, Report]) -> Report:
    if not (judged := [account for account in nodes.values() if "fit" in account]):
        return {}
    return {
        "error_db": decibels(sum(10 ** (a["error_db"] / 10) for a in judged) / len(judged)),
        "fit": fit_of(any(a["fit"] == POOR for a in judged)),
    }


def _fit_account(totals: Fit | FitTotals | None) -> Report:
    if totals is None or not totals.frames:
        return {}
    return {
        "error_db": totals.error_db,
        "fit": fit_of(2 * totals.poor_frames > totals.frames),
        "poor_frames": totals.poor_frames,
        "missing": totals.missing,
    }


def _account(latest: Register | None, result: NodeResult | None) -> Report:
    if latest is None or latest.progress is None or latest.profile is None:
        return {"status": "lost"} if result is None else _account_of_file(result)
    progress = latest.progress
    frames = {status: count for status, count in progress.statuses if status in STATUSES}
    if (left := (latest.profile.frames or 0) - sum(frames.values())) > 0:
        frames["unfinished"] = left
    account = {
        "status": worst(frames) if latest.finished else "lost",
        "frames": frames,
        "events": progress.events,
        "nodes": progress.fewest_nodes,
        "converged": not progress.unconverged,
        "iterations": progress.iterations,
        "exchanges": progress.exchanges,
        "bytes": sum(link.sent + link.received for link in progress.traffic),
        "computing_seconds": round(progress.computing, 6),
        "waiting_seconds": round(progress.waiting, 6),
        "dropped_messages": progress.dropped,
        "m": latest.profile.rows,
        **_fit_account(progress.fit),
    }
    if progress.rejected:
        account["rejected_inputs"] = progress.rejected
    if progress.measured is not None:
        account["measurement_bytes"] = 4 * progress.measured
    if not latest.finished and result is not None and "unfinished" not in result.status:
        account |= _account_of_file(result)  # it was cut off only from the coordinator
    return account


def _account_of_file(result: NodeResult) -> Report:
    solved = result.status != "unfinished"
    events = {event for text in np.ravel(result.events) for event in str(text).split(",") if event}
    return {
        "status": worst(np.ravel(result.status)),
        "frames": dict(Counter(map(str, np.ravel(result.status)))),
        "events": sorted(events),
        "nodes": int(result.nodes[solved].min()) if solved.any() else 0,
        "converged": bool(result.converged[solved].all()),
        "iterations": int(result.iterations.sum()),
        "exchanges": int(result.exchanges.sum()),
        **_fit_account(result.fit_totals()),
    }
