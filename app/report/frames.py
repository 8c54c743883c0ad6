"""The figures that follow a run from frame to frame: the error, γ, and some recovered signals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cbdsbl.formats.results.files import NodeResult
from cbdsbl.formats.storage import Array
from cbdsbl.recovery.bases import synthesise
from cbdsbl.recovery.metrics import nmse
from cbdsbl.report.figures import WIDTH, Captioned, frame_of, place_of
from cbdsbl.report.record import Record, solved_frames
from cbdsbl.report.style import AMBER, BLUE, RED, draw_recovery, peaks, short
from cbdsbl.report.verdict import FAILED_DB

_MOST_ROWS, _MOST_COLUMNS = 200, 600
_MOST_MARKERS, _MOST_NAMES = 60, 16
_RANGE_DB = 60  # of the waterfall's colours
_LIMIT_DB = 150  # beyond which an error is rounding, or overflow


def errors(record: Record) -> Captioned:
    kinds = _frame_errors(record)
    if not kinds:
        return None, "There is no truth, and these results hold no estimate of their error."
    figure = Figure((WIDTH, 2.8))
    axes = figure.subplots()
    first = next(iter(kinds))
    if kinds[first].shape[1] == 1:
        _draw_by_node(axes, kinds, record.solved)
        caption = "The run has one frame. This is its error at each node."
    else:
        _draw_by_frame(axes, kinds)
        caption = f"Lines are means over the nodes. The band spans the nodes' {first} errors."
    axes.axhline(FAILED_DB, color=RED, ls=":", lw=1, label="failed above")
    axes.set_ylabel("NMSE, dB")
    figure.legend(loc="outside upper right", ncols=3)
    return figure, f"{caption} Lower is better, and 0 dB is no better than guessing zero."


def waterfall(record: Record) -> Captioned:
    site = max(record.solved, key=lambda site: solved_frames(record.results[site]).sum())
    result = record.results[site]
    if len(solved := solved_frames(result)) == 1:
        return None, "The run has one frame, whose γ is below."
    cells = np.where(solved[:, None], result.gamma, np.nan)
    for axis, most in enumerate((_MOST_ROWS, _MOST_COLUMNS)):
        starts = np.arange(0, cells.shape[axis], -(-cells.shape[axis] // most))
        cells = np.fmax.reduceat(cells, starts, axis)  # so that no short or narrow peak is lost
    peak = np.max(cells, initial=0, where=np.isfinite(cells)) or 1
    figure = Figure((WIDTH, 3.2))
    axes = figure.subplots()
    box = (-0.5, result.gamma.shape[1] - 0.5, len(solved) - 0.5, -0.5)
    image = axes.imshow(_decibels(cells / peak), vmin=-_RANGE_DB, vmax=0, extent=box)
    figure.colorbar(image, label="γ, dB below its peak", pad=0.02)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="index", ylabel="frame")
    gaps = "" if solved.all() else " Unsolved frames are white."
    return figure, f"The shared prior at node {short(site)}. Bright indices carry signal.{gaps}"


def signals(record: Record) -> Captioned:
    kind, table = next(iter(_frame_errors(record).items()), ("", None))
    if table is None:
        names, caption = ("First", "Middle", "Last"), "No error is known by which to rank frames."
        solved = [solved_frames(record.results[site]) for site in record.solved]
        table = _table([np.where(frames, 0, np.nan) for frames in solved])
    else:
        names, caption = ("Best", "Median", "Worst"), f"Of all nodes' frames, by {kind} error."
    ranked = np.argsort(table, axis=None, kind="stable")[: np.isfinite(table).sum()]
    picks = {ranked[len(ranked) // 2]: names[1], ranked[-1]: names[2], ranked[0]: names[0]}
    figure = Figure((WIDTH, 0.4 + 1.7 * len(picks)))
    for place, pick in enumerate(sorted(picks, key=lambda pick: names.index(picks[pick])), 1):
        row, frame = divmod(int(pick), table.shape[1])
        site, axes = record.solved[row], figure.add_subplot(len(picks), 1, place)
        result = record.results[site]
        name, values, truth = _recovery(result, record.truth.get(site), frame)
        draw_recovery(axes, values, truth, stems=name == "x")
        facts = [f"{picks[pick]}: {short(result.label or f'node {site}', 20)}"]
        facts[0] += place_of(result, frame)
        if (status := str(np.ravel(result.status)[frame])) != "complete":
            facts.append(status)
        if kind:
            facts.append(f"{table[row, frame]:.1f} dB".replace("-", "−"))
        axes.set(title=" · ".join(facts), ylabel=f"|{name}|" if np.iscomplexobj(values) else name)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure, caption


def _frame_errors(record: Record) -> dict[str, Array]:
    """The true and then the estimated error in dB, if known: solved nodes × frames, or NaN."""
    true, estimated = [], []
    for site in record.solved:
        result = record.results[site]
        solved, ratios = solved_frames(result), np.array(np.nan)
        if site in record.truth:
            ratios = nmse(*(x.reshape(len(solved), -1) for x in (result.x, record.truth[site])))
        own = np.nan if result.error_db is None else result.error_db
        true.append(np.where(solved, _decibels(ratios), np.nan))
        estimated.append(np.where(solved, np.clip(own, -_LIMIT_DB, _LIMIT_DB), np.nan))
    tables = {"true": _table(true), "estimated": _table(estimated)}
    return {kind: table for kind, table in tables.items() if np.isfinite(table).any()}


def _table(rows: list[Array]) -> Array:
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def _decibels(ratios: Array) -> Array:
    limit = 10 ** (_LIMIT_DB / 10)
    return np.asarray(10 * np.log10(np.clip(ratios, 1 / limit, limit)))


def _extremes(values: Array) -> Array:
    """`peaks`, of values with gaps."""
    return peaks(np.where(np.isnan(values), np.nanmedian(values), values))


def _draw_by_frame(axes: Axes, kinds: dict[str, Array]) -> None:
    for (kind, table), colour in zip(kinds.items(), (BLUE, AMBER), strict=False):
        ratios = np.ma.masked_invalid(10 ** (table / 10))
        mean = _decibels(np.ma.filled(ratios.mean(axis=0), np.nan))
        at, marker = _extremes(mean), "o" if len(mean) <= _MOST_MARKERS else ""
        axes.plot(at, mean[at], color=colour, lw=1.2, marker=marker, ms=3, label=kind)
    table = next(iter(kinds.values()))
    best, worst = np.fmin.reduce(table), np.fmax.reduce(table)
    at = _extremes(worst)
    axes.fill_between(at, best[at], worst[at], color=BLUE, alpha=0.15, lw=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="frame", xlim=(-0.5, table.shape[1] - 0.5))


def _draw_by_node(axes: Axes, kinds: dict[str, Array], sites: list[str]) -> None:
    for (kind, table), colour in zip(kinds.items(), (BLUE, AMBER), strict=False):
        at = _extremes(table[:, 0])
        axes.plot(at, table[at, 0], "o", color=colour, ms=4, label=kind)
    if named := len(sites) <= _MOST_NAMES:
        names = [short(site, 12) for site in sites]
        axes.set_xticks(range(len(sites)), names, rotation=90 * (max(map(len, names)) > 2))
    axes.set_xlabel("node" if named else "nodes, in order of id")


def _recovery(
    result: NodeResult, truth: Array | None, frame: int
) -> tuple[str, Array, Array | None]:
    """The name, estimate and truth of the signal where a basis is known, and otherwise of x."""
    x = frame_of(result, result.x, frame)
    truth = None if truth is None else frame_of(result, truth, frame)
    if result.signal is None or result.basis is None:
        return "x", x, truth
    signal = frame_of(result, result.signal, frame)
    return "signal", signal, None if truth is None else signal + synthesise(truth - x, result.basis)
