"""The report's figures. Each comes with its caption, or is None and says why."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cbdsbl.formats.results.files import NodeResult
from cbdsbl.formats.storage import Array
from cbdsbl.report.network import draw_network
from cbdsbl.report.record import Record, solved_frames
from cbdsbl.report.style import AMBER, BLUE, GREY, PALE, RED, peaks, short

Captioned = tuple[Figure | None, str]

WIDTH = 10.0
_MOST_CURVES, _MOST_BARS = 30, 30
_STATUSES = {
    "complete": ("complete", BLUE),
    "degraded": ("degraded", AMBER),
    "late": ("late", PALE),
    "alone": ("alone", GREY),
    "skipped": ("dropped", RED),
}


def statuses(record: Record) -> Captioned:
    nodes = record.report["nodes"]
    shown = sorted(nodes, key=lambda site: site not in record.troubled)[:_MOST_BARS]
    figure, rows = Figure((WIDTH, 1.3 + 0.22 * len(shown))), range(len(shown))
    axes, left = figure.subplots(), np.zeros(len(shown))
    for status, (label, colour) in _STATUSES.items():
        counts = [nodes[site].get("frames", {}).get(status, 0) for site in shown]
        if any(counts) or status == "complete":
            axes.barh(rows, counts, left=left, color=colour, label=label)
            left = left + counts
    axes.set_yticks(rows, map(short, shown))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.set(xlabel="frames", xlim=(0, max(left.max(), 1)), ylim=(len(shown) - 0.4, -0.6))
    figure.legend(loc="outside upper right", ncols=3)
    return figure, f"{len(shown)} of {len(nodes):,} nodes. A dropped frame got no estimate."


def topology(record: Record) -> Captioned:
    if record.plan is None:
        return None, "The folder has no plan.json, so the topology is not known."
    figure, nodes = Figure((WIDTH, 4.4)), record.report["nodes"]
    lost = {site for site in record.troubled if nodes[site]["status"] == "lost"}
    degraded = [site for site in record.troubled if site not in lost]
    lost_bridges = record.report.get("lost_bridges", ())
    draw_network(figure.subplots(), record.plan, degraded, lost, lost_bridges)
    figure.legend(loc="outside lower center", ncols=3, labelspacing=1.2, columnspacing=1)
    return figure, "Blue links join the planned bridges to their nodes. Places are schematic."


def convergence(record: Record) -> Captioned:
    curves = [result.changes for result in record.results.values()]
    curves = [curve for curve in curves if (np.isfinite(curve) & (curve > 0)).any()]
    if not curves:
        return None, "No result file holds a record of the iterations."
    figure = Figure((WIDTH, 2.6))
    axes = figure.subplots()
    shown = sorted(curves, key=len, reverse=True)[:: -(-len(curves) // _MOST_CURVES)]
    for curve in shown:
        at = peaks(curve)
        axes.semilogy(at + 1, curve[at], color=BLUE, lw=1, alpha=0.6, nonpositive="mask")
    if tol := record.report.get("tol"):
        axes.axhline(tol, color=RED, ls="--", lw=1, label=f"tolerance {tol:g}")
        axes.legend()
    axes.yaxis.set_major_formatter("{x:g}")  # the default needs mathtext
    axes.minorticks_off()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="iteration", ylabel="change in γ")
    return figure, f"The first frame's stopping measure, at {len(shown)} of {len(curves)} nodes."


def prior(record: Record) -> Captioned:
    site = min(record.solved, key=lambda site: site in record.troubled)
    result = record.results[site]
    frame = int(solved_frames(result).argmax())
    gamma, support = np.atleast_2d(result.gamma)[frame], np.atleast_2d(result.support)
    figure = Figure((WIDTH, 2.6))
    axes = figure.subplots()
    at = peaks(gamma)
    axes.vlines(at, 0, gamma[at], color=GREY, lw=1)
    kept = at[support[frame, at]]
    axes.plot(kept, gamma[kept], "o", color=BLUE, ms=4, label="support")
    if site in record.truth:
        true = frame_of(result, record.truth[site], frame) != 0
        if true.mean() <= 0.9:
            at = at[true[at]]
            axes.plot(at, gamma[at], "o", color=AMBER, mfc="none", ms=8, label="true support")
    axes.set(xlabel="index", ylabel="γ")
    figure.legend(loc="outside upper right", ncols=2)
    count = f"{support[frame].sum():,} of {len(gamma):,} indices carry signal"
    where = f", frame {frame}" if result.has_frames else ""  # snapshots share one γ
    return figure, f"At node {short(site)}{where}: {count}."


def costs(record: Record) -> Captioned:
    sent, nodes = record.report.get("bytes_sent"), record.report["nodes"]
    if sent is None:
        return None, "Bytes and times are known only from the coordinator's report."
    sites = sorted({**nodes, **sent}, key=lambda site: -sent.get(site, 0))
    shown = sites[:_MOST_BARS]
    figure, rows = Figure((WIDTH, 1.1 + 0.22 * len(shown))), range(len(shown))
    traffic, time = figure.subplots(1, 2, sharey=True)
    traffic.barh(rows, [sent.get(site, 0) / 1000 for site in shown], color=BLUE)
    traffic.set_yticks(rows, map(short, shown))
    traffic.set(xlabel="kB sent", xlim=(0, None), ylim=(len(shown) - 0.4, -0.6))
    computing, waiting = (
        [nodes.get(site, {}).get(key, 0) for site in shown]
        for key in ("computing_seconds", "waiting_seconds")
    )
    time.barh(rows, computing, color=BLUE, label="computing")
    time.barh(rows, waiting, left=computing, color=PALE, label="waiting")
    time.set(xlabel="seconds", xlim=(0, None))
    figure.legend(loc="outside upper right", ncols=2)
    return figure, (
        f"{len(shown)} of {len(sites):,} sites, the busiest first. A site's bytes include its "
        "bridge's; its times are its node's."
    )


def frame_of(result: NodeResult, values: Array, frame: int) -> Array:
    """One frame's first snapshot."""
    chosen: Array = values[frame] if result.has_frames else values
    return chosen.reshape(len(chosen), -1)[:, 0]


def place_of(result: NodeResult, frame: int) -> str:
    return f", frame {frame}" * result.has_frames + ", snapshot 0" * result.has_snapshots
