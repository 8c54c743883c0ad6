"""The page's content. Figures are images, so nothing in them can act on the document."""

import warnings
from collections import Counter
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from cbdsbl.errors import listed
from cbdsbl.report import figures, frames
from cbdsbl.report.record import Record
from cbdsbl.report.style import STYLE, image_uri, short
from cbdsbl.report.traffic import compare_traffic
from cbdsbl.report.verdict import WITHOUT_RESULT, Account, frames_of, has_failed, judge, sizes_of

_SECTIONS = {
    "The error of every frame": frames.errors,
    "Best, median and worst frames": frames.signals,
    "γ over time": frames.waterfall,
    "γ and the support": figures.prior,
    "Topology": figures.topology,
    "Convergence": figures.convergence,
    "Traffic and time by site": figures.costs,
}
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
        sections = [_section(title, *draw(record)) for title, draw in _SECTIONS.items()]
    jinja = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    jinja.filters["short"] = short
    template = files("cbdsbl.report").joinpath("page.html.j2").read_text(encoding="utf-8")
    bars, comparison = compare_traffic(record)
    nodes = record.report["nodes"]
    return jinja.from_string(template).render(
        name=record.name,
        verdict=judge(record.report),
        notes=record.notes,
        facts=_facts(record),
        bars=bars,
        comparison=comparison,
        sections=sections,
        columns=[name for name, _ in _COLUMNS.values()],
        rows=[_row(site, nodes[site]) for site in _by_urgency(nodes)[:_MOST_ROWS]],
        node_count=len(nodes),
    )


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
    facts |= {
        "n": sizes.get("n") or next(lengths, "unknown"),
        "m": sizes.get("m", "unknown"),
        "Basis": listed(bases, 3) or "unknown",
        "Nodes complete": f"{len(nodes) - len(record.troubled):,} of {len(nodes):,}",
        "Frames": f"{frames_of(report):,}",
        "Exchanges": f"{report['exchanges']:,}",
    }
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


def _tone(node: Account) -> str:
    if node["status"] in WITHOUT_RESULT or has_failed(node):
        return "failed"
    return "good" if node["status"] == "complete" else "warn"


def _by_urgency(nodes: Account) -> list[str]:
    return sorted(nodes, key=lambda site: ("failed", "warn", "good").index(_tone(nodes[site])))


def _row(site: str, node: Account) -> dict[str, Any]:
    counts = Counter[str](node.get("frames", {}))
    events = [f"{count:,} {status}" for status, count in counts.items() if counts.total() > 1]
    cells = [site, node["status"], listed([*events, *node.get("events", ())], 8)]
    cells += [
        "–" if node.get(key) is None else format(node[key], form)
        for key, (_, form) in _COLUMNS.items()
    ]
    return {"tone": _tone(node), "cells": cells}
