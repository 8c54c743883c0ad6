"""The page's content. Figures are images, so nothing in them can act on the document."""

import warnings
from collections import Counter
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from cbdsbl.errors import counted, listed
from cbdsbl.report import figures, frames
from cbdsbl.report.record import Record
from cbdsbl.report.style import STYLE, image_uri, short
from cbdsbl.report.traffic import compare_traffic
from cbdsbl.report.verdict import (
    WITHOUT_RESULT,
    Account,
    frame_totals,
    frames_of,
    has_failed,
    judge,
    rejected_inputs,
    sizes_of,
)

_SECTIONS = {
    "Frames by node": figures.statuses,
    "The error of every frame": frames.errors,
    "Best, median and worst frames": frames.signals,
    "γ over time": frames.waterfall,
    "γ and the support": figures.prior,
    "Topology": figures.topology,
    "Convergence": figures.convergence,
    "Traffic and time by site": figures.costs,
}
_FROM_RESULTS = frames.errors, frames.signals, frames.waterfall, figures.prior, figures.convergence
_NO_RESULTS = (
    "No node's result is here, so there is no picture of its frames or of γ. Streams and private "
    "nodes send none; the coordinator's live page shows a stream's γ as it runs."
)
_PHONE_WIDTH = 4.2  # inches; a wide figure that is merely scaled down cannot be read
_MOST_ROWS = 100
_COLUMNS = {
    "fit": ("Fit", ""),
    "nmse_db": ("True error, dB", ".1f"),
    "error_db": ("Estimated, dB", ".1f"),
    "iterations": ("Iterations", ","),
    "computing_seconds": ("Computing, s", ".3f"),
    "waiting_seconds": ("Waiting, s", ".3f"),
}


def render(record: Record) -> str:
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text
        warnings.filterwarnings("ignore", "constrained_layout not applied")  # very long names
        sections = [_section(title, *draw(record)) for title, draw in _sections_for(record)]
    jinja = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    jinja.filters["short"] = short
    template = files("cbdsbl.report").joinpath("page.html.j2").read_text(encoding="utf-8")
    bars, comparison = compare_traffic(record)
    nodes = record.report["nodes"]
    tones = {site: _tone(node, site in record.troubled) for site, node in nodes.items()}
    urgent = sorted(nodes, key=lambda site: ("failed", "warn", "good").index(tones[site]))
    return jinja.from_string(template).render(
        name=record.name,
        verdict=judge(record.report),
        notes=record.notes + [_NO_RESULTS] * (not record.solved),
        facts=_facts(record),
        bars=bars,
        comparison=comparison,
        sections=sections,
        columns=[name for name, _ in _COLUMNS.values()],
        rows=[_row(record, site, tones[site]) for site in urgent[:_MOST_ROWS]],
        node_count=len(nodes),
    )


def _sections_for(record: Record) -> list[tuple[str, Callable[[Record], figures.Captioned]]]:
    left_out = [*(() if record.solved else _FROM_RESULTS)]
    left_out += [] if record.report.get("served") else [figures.statuses]
    return [(title, draw) for title, draw in _SECTIONS.items() if draw not in left_out]


def _facts(record: Record) -> dict[str, str]:
    report, nodes, facts = record.report, record.report["nodes"], {}
    if report.get("nmse_db") is not None:
        facts["True error"] = f"{report['nmse_db']:.1f} dB"
        if report.get("sparse_truth"):
            facts["NSER"] = f"{report['nser']:.3g}"
    if "fit" in report:
        facts |= {"Estimated error": f"{report['error_db']:.1f} dB", "Fit": report["fit"]}
    sizes, results = sizes_of(report), record.results.values()
    lengths = (f"{result.support.shape[-1]:,}" for result in results)
    bases = sorted({result.basis or "none" for result in results})
    sound = "Nodes healthy" if report.get("served") else "Nodes complete"
    facts |= {
        "n": sizes.get("n") or next(lengths, "unknown"),
        "m": sizes.get("m", "unknown"),
        **({"Basis": listed(bases, 3)} if bases else {}),
        sound: f"{len(nodes) - len(record.troubled):,} of {len(nodes):,}",
        "Frames": f"{frames_of(report):,}",
        "Exchanges": f"{report['exchanges']:,}",
    }
    if report.get("served"):
        facts["Dropped frames"] = f"{frame_totals(report)['skipped']:,}"
        facts["Rejected inputs"] = f"{rejected_inputs(report):,}"
    if "method" in report:
        facts["Method"] = report["method"] + (", masked" if report.get("masked") else "")
        facts["Time"] = f"{report['seconds']:,.2f} s"
    return facts


def _section(title: str, figure: Figure | None, caption: str) -> dict[str, str]:
    section = {"title": title, "caption": caption}
    if figure is not None:
        section["wide"] = image_uri(figure)
        figure.set_figwidth(_PHONE_WIDTH)
        section["narrow"] = image_uri(figure)
    return section


def _tone(node: Account, troubled: bool) -> str:
    if node["status"] in WITHOUT_RESULT or has_failed(node):
        return "failed"
    return "warn" if troubled else "good"


def _row(record: Record, site: str, tone: str) -> dict[str, Any]:
    node = record.report["nodes"][site]
    counts = Counter[str](node.get("frames", {}))
    events = [f"{count:,} {status}" for status, count in counts.items() if counts.total() > 1]
    if rejected := node.get("rejected_inputs"):
        events.append(f"{counted(rejected, 'input')} rejected")
    state = node["status"]
    if record.report.get("served") and state not in WITHOUT_RESULT:
        state = "degraded" if site in record.troubled else "healthy"
    cells = [site, state, listed([*events, *node.get("events", ())], 8)]
    cells += [
        "–" if node.get(key) is None else format(node[key], form)
        for key, (_, form) in _COLUMNS.items()
    ]
    return {"tone": tone, "cells": cells}
