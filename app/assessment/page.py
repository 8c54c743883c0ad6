"""An assessment as one self-contained HTML page."""

from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from cbdsbl.assessment.comparison import Assessment
from cbdsbl.assessment.examples import error_table, error_title, stretch_title
from cbdsbl.assessment.methods import methods_for
from cbdsbl.assessment.table import table_of
from cbdsbl.errors import printable
from cbdsbl.report.style import AMBER, BLUE, GREY, INK, RED, STYLE, draw_recovery, image_uri, short

_LOOKS: dict[str, dict[str, Any]] = {
    "network": {"color": BLUE, "marker": "o"},
    "track": {"color": "#009e73", "marker": "D"},
    "fitted": {"color": AMBER, "marker": "s"},
    "alone": {"color": GREY, "marker": "v"},
    "downsample": {"color": RED, "marker": "^"},
    "interpolate": {"color": RED, "marker": "^"},
    "server": {"color": INK, "marker": "x", "ls": ":"},
}


def render(found: Assessment, name: str, commands: list[str]) -> str:
    plots = {}
    with rc_context(STYLE):
        for frame, basis in dict.fromkeys((row["frame"], row["basis"]) for row in found.rows):
            rows = [row for row in found.rows if (row["frame"], row["basis"]) == (frame, basis)]
            plots[frame, basis] = {key: _plot(found, rows, key) for key in ("m", "bytes")}
        stretches = [_stretch(each) for each in found.signal["stretches"]]
    heads, lines = table_of(found)
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(
        files("cbdsbl.assessment").joinpath("page.html.j2").read_text(encoding="utf-8")
    )
    return template.render(
        name=printable(name),
        advice=found.advice,
        notes=printable(" ".join(found.notes)),
        commands=[printable(command) for command in commands],
        plots=plots,
        stretches=stretches,
        error_title=error_title(found.signal),
        errors=[list(map(printable, line)) for line in error_table(found.signal)],
        heads=heads,
        lines=lines,
        methods=methods_for(raw="interpolate" in heads),
    )


def _stretch(stretch: dict[str, Any]) -> str:
    figure = Figure(figsize=(9, 2.3))
    axes = figure.subplots()
    draw_recovery(axes, np.array(stretch["recovered"]), np.array(stretch["true"]), stems=False)
    axes.set_title(short(stretch_title(stretch), 90))
    axes.set(xlabel=f"Samples after sample {stretch['start']:,}", ylabel=short(stretch["channel"]))
    axes.ticklabel_format(useOffset=False)
    axes.margins(x=0)
    figure.legend(loc="outside right upper")
    return image_uri(figure)


def _plot(found: Assessment, rows: list[dict[str, Any]], key: str) -> str:
    """Error against m or bytes. All plots share one scale of error."""
    figure = Figure(figsize=(4.4, 3.5))
    axes = figure.subplots()
    shown = [row for row in rows if row[key]]  # a logarithmic axis has no place for 0 bytes
    for method, look in _LOOKS.items():
        if own := [(row[key], row["nmse_db"]) for row in shown if row["method"] == method]:
            axes.plot(*zip(*own, strict=True), label=method, ms=5, **look)
    if (best := found.recommended) and best in shown:
        axes.plot(best[key], best["nmse_db"], "o", ms=14, mfc="none", color=INK)
    errors = [row["nmse_db"] for row in found.rows]
    margin = 1 + (max(errors) - min(errors)) / 20
    axes.set(xscale="log", ylabel="NMSE (dB)", ylim=(min(errors) - margin, max(errors) + margin))
    axes.xaxis.set_minor_formatter(NullFormatter())
    if key == "m":
        kept = sorted({row["m"] for row in rows})
        axes.set_xticks(kept, [str(m) for m in kept])
        axes.set_xticks([], minor=True)
        axes.set_xlabel("m, measurements of each frame")
    else:
        axes.xaxis.set_major_formatter(EngFormatter("B"))
        axes.set_xlabel("Traffic for the whole recording (none if alone)")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=3)
    return image_uri(figure)
