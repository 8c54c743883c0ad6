"""Did it work? The one answer that the summary and the page both give, from report.json alone."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from cbdsbl.errors import counted, listed, printable
from cbdsbl.formats.results.files import UNSOLVED
from cbdsbl.formats.results.fit import ARRAY_CAUSES, POOR

Account = Mapping[str, Any]  # a report, or one node's entry in it
Tone = Literal["good", "unknown", "warn", "failed"]

# The limits by which a node judges its own fit: half the energy, and half the amplitude.
FAILED_DB, LARGE_DB = -3.0, -6.0
_MOST_POOR_SHARE = 0.1  # of all frames
_MOST_IMPAIRED_SHARE = 0.1  # of a served node's frames
WITHOUT_RESULT = ("lost", "rejected")
_UNSETTLED = "The iteration limit was reached before γ settled."
_MORE_CREDIT = "Raise it, or give it time to build up with a lower --frame-rate."
_FATES = {"lost": "lost", "rejected": "whose result could not be read"}


@dataclass(frozen=True)
class Verdict:
    headline: str
    tone: Tone
    reasons: list[str]


def judge(report: Account) -> Verdict:
    nodes, faults = report["nodes"], _faults(report)
    if not (solved := sum(map(_solved_frames, nodes.values()))):
        return Verdict("Failed", "failed", ["No frame was solved.", *faults])
    if all(node["status"] in WITHOUT_RESULT for node in nodes.values()):
        return Verdict("Failed", "failed", ["No node delivered its result.", *faults])
    if report.get("locating"):
        return _of_arrays(report, faults)
    error, wrong = error_of(report), [site for site in nodes if has_failed(nodes[site])]
    judged = sum(error_of(node) is not None for node in nodes.values())
    if error is not None and (error > FAILED_DB or 2 * len(wrong) > judged):
        return Verdict("Failed", "failed", [*_why_failed(report, error, wrong), *faults])

    whole, best = _is_whole(report), _word_for_whole(report)
    headline, reasons = best if whole else "Degraded", faults
    doubts = _doubts(report, solved, fit_matters=not wrong)
    if wrong:
        headline = "Partly failed"
        reasons = [f"Recovery failed at {_which(wrong, len(nodes))}.", *reasons]
    elif whole:
        headline += _losses(report)
    headline, reasons = ", ".join([headline, *doubts]), [*reasons, *doubts.values()]
    if error is None:
        reasons.append("The error is not known: there is no truth, and no node estimated its own.")
    if headline != best:
        return Verdict(headline, "warn", reasons)
    return Verdict(headline, "unknown" if error is None else "good", reasons)


def _of_arrays(report: Account, faults: list[str]) -> Verdict:
    """An array's error says only how far it disagrees, and not how far off the talkers are."""
    nodes = report["nodes"]
    headline = _word_for_whole(report) + _losses(report) if _is_whole(report) else "Degraded"
    if poor := [site for site in nodes if nodes[site].get("fit") == POOR]:
        where = f"Most windows disagree with the others' at {_which(poor, len(nodes))}."
        return Verdict(f"{headline}, poor fit", "warn", [f"{where} {ARRAY_CAUSES}", *faults])
    return Verdict(headline, "warn" if faults else "good", faults)


def troubled_nodes(report: Account) -> list[str]:
    """A served stream goes on for months, so it is judged by shares, and not by its worst frame."""

    def is_troubled(node: Account) -> bool:
        if not report.get("served") or node["status"] in WITHOUT_RESULT:
            return bool(node["status"] != "complete")
        frames = Counter[str](node.get("frames", {}))
        return frames["complete"] < (1 - _MOST_IMPAIRED_SHARE) * (frames.total() or 1)

    return [site for site, node in report["nodes"].items() if is_troubled(node)]


def frame_totals(report: Account) -> Counter[str]:
    """Of all nodes, by status."""
    return sum((Counter(node.get("frames", {})) for node in report["nodes"].values()), Counter())


def rejected_inputs(report: Account) -> int:
    return sum(node.get("rejected_inputs", 0) for node in report["nodes"].values())


def _is_whole(report: Account) -> bool:
    return bool(report.get("served") or report["status"] == "complete") and not troubled_nodes(
        report
    )


def _word_for_whole(report: Account) -> str:
    return "Healthy" if report.get("served") else "Complete"


def _losses(report: Account) -> str:
    losses = {
        "bridges lost": report.get("lost_bridges"),
        "frames dropped": frame_totals(report)["skipped"],
        "inputs rejected": rejected_inputs(report),
    }
    named = [words for words, count in losses.items() if count]
    return f", with {' and '.join(named)}" if named else ""


def error_of(account: Account) -> float | None:
    """In dB: against the truth where there is one, and else as the nodes estimate it."""
    error: float | None = account.get("nmse_db")
    return account.get("error_db") if error is None else error


def has_failed(node: Account) -> bool:
    """A poor fit is failure, unless the truth shows that the error is small after all."""
    poor, error = node.get("fit") == POOR, node.get("nmse_db")
    return poor if error is None else bool(error > (LARGE_DB if poor else FAILED_DB))


def frames_of(report: Account) -> int:
    return int(max(sum(node.get("frames", {}).values()) for node in report["nodes"].values()))


def sizes_of(report: Account) -> dict[str, str]:
    """n and m as text, where the report has them. Nodes may differ in m."""
    sizes = {"n": f"{report['n']:,}"} if report.get("n") else {}
    if m := sorted({node["m"] for node in report["nodes"].values() if node.get("m")}):
        sizes["m"] = f"{m[0]:,}" if len(m) == 1 else f"{m[0]:,} to {m[-1]:,}"
    return sizes


def _solved_frames(node: Account) -> int:
    return sum(count for status, count in node.get("frames", {}).items() if status not in UNSOLVED)


def _which(sites: list[str], total: int) -> str:
    if len(sites) == total > 1:
        return f"all {total:,} nodes"
    return f"{len(sites):,} of {counted(total, 'node')}: {_names(sites)}"


def _names(sites: list[str]) -> str:
    return listed([printable(site) for site in sites])


def _error_in_words(report: Account, error: float) -> str:
    kind = "estimated" if report.get("nmse_db") is None else "true"
    share = f"{10 ** (error / 10):.0%} of" if error < 0 else "no less than"
    return f"The {kind} error is {error:.1f} dB, {share} the signal's energy."


def _why_failed(report: Account, error: float, wrong: list[str]) -> list[str]:
    where = f" at {_which(wrong, len(report['nodes']))}" if wrong else ""
    found = f"Recovery failed{where}. {_error_in_words(report, error)}"
    if unpaid_budget(report):
        return [found]  # the budget is named among the faults
    causes = [] if report["converged"] else [f"{_UNSETTLED} Raise --max-iter first."]
    if report.get("fit", POOR) != POOR:
        check = "The nodes found their fit good. Check that the truth belongs to this run."
        return [found, *causes, check]
    m = f"m = {sizes['m']}" if "m" in (sizes := sizes_of(report)) else "m"
    n = f" for n = {sizes['n']}" if "n" in sizes else ""
    return [
        found,
        *causes,
        f"Likely causes: the signal is not sparse in this basis, or {m} is too small{n}. "
        "`cbdsbl assess RECORDING` compares bases and sizes.",
    ]


def _faults(report: Account) -> list[str]:
    nodes, faults = report["nodes"], []
    troubled = troubled_nodes(report)
    if report.get("served"):
        impaired = [site for site in troubled if nodes[site]["status"] not in WITHOUT_RESULT]
        troubled = [site for site in troubled if site not in impaired]
        if impaired:
            share, where = f"{1 - _MOST_IMPAIRED_SHARE:.0%}", _which(impaired, len(nodes))
            faults.append(f"Under {share} of the frames are complete at {where}.")
    statuses = {nodes[site]["status"] for site in troubled}
    for status in sorted(statuses, key=lambda status: (status not in WITHOUT_RESULT, status)):
        sites = [site for site in nodes if nodes[site]["status"] == status]
        fate = _FATES.get(status, f"with {status} frames")
        faults.append(f"{counted(len(sites), 'node')} {fate}: {_names(sites)}.")
    if bridges := report.get("lost_bridges"):
        faults.append(f"{counted(len(bridges), 'bridge')} lost: {_names(bridges)}.")
    return [*faults, *_unanswered(report), *_budget_as_cause(report)]


def _unanswered(report: Account) -> list[str]:
    nodes, faults = report["nodes"], []
    if report.get("served") and (dropped := frame_totals(report)["skipped"]):
        sites = [site for site in nodes if nodes[site].get("frames", {}).get("skipped")]
        faults.append(f"{counted(dropped, 'frame')} dropped at {_which(sites, len(nodes))}.")
    if rejected := rejected_inputs(report):
        sites = [site for site in nodes if nodes[site].get("rejected_inputs")]
        where = _which(sites, len(nodes))
        faults.append(f"{counted(rejected, 'input')} rejected at {where}. The logs say why.")
    return faults


def _held_back_by_budget(report: Account) -> bool:
    """Nodes under a budget answered without the network, and no loss explains it."""
    nodes = report["nodes"].values()
    return (
        bool(report.get("budget"))
        and any(node["status"] in ("alone", "degraded") for node in nodes)
        and not report.get("lost_bridges")
        and not any(node["status"] in WITHOUT_RESULT or node.get("events") for node in nodes)
    )


def unpaid_budget(report: Account) -> str | None:
    """Why no round took place, if that was for want of credit."""
    if not _held_back_by_budget(report) or report["exchanges"]:
        return None
    return (
        f"--budget {report['budget']:.0f} never paid for a round, so every node answered by "
        f"itself. {_MORE_CREDIT}"
    )


def _budget_as_cause(report: Account) -> list[str]:
    if not _held_back_by_budget(report) or not troubled_nodes(report):
        return []
    return [
        unpaid_budget(report)
        or f"Under --budget {report['budget']:.0f}, a node answers by itself until it has saved "
        f"up for a round. {_MORE_CREDIT}"
    ]


def _doubts(report: Account, solved: int, fit_matters: bool) -> dict[str, str]:
    """What keeps a run that has not failed from being good: a few words, and the reason."""
    nodes, error, doubts = report["nodes"], error_of(report), {}
    poor = [site for site in nodes if nodes[site].get("fit") == POOR]
    poor_frames = sum(node.get("poor_frames", 0) for node in nodes.values())
    if fit_matters and error is not None and error > LARGE_DB:
        doubts["large error"] = _error_in_words(report, error)
    if fit_matters and poor:
        where = _which(poor, len(nodes))
        doubts["poor fit"] = f"Though the true error is small, the fit is poor at {where}."
    elif fit_matters and poor_frames > _MOST_POOR_SHARE * solved:
        doubts["poor fit"] = f"The fit is poor in {poor_frames:,} of the nodes' {solved:,} frames."
    if not report["converged"]:
        doubts["not converged"] = _UNSETTLED
    return doubts
