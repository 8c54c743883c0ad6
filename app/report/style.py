"""What the figures share: colours, type, and lines of bounded size."""

import io
from base64 import b64encode
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbdsbl.errors import printable
from cbdsbl.formats.storage import Array

INK, GREY, PALE = "#1f2937", "#9aa5b4", "#d9dee6"
BLUE, AMBER, RED = "#1769aa", "#e69f00", "#c62828"
STYLE: Any = {
    "text.parse_math": False,  # ids and labels may hold $
    "text.usetex": False,
    "svg.fonttype": "none",  # the browser has more glyphs than matplotlib
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "image.aspect": "auto",
    "image.interpolation": "nearest",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
_MOST_POINTS = 1200
_MOST_STEMS = 200


def short(text: object, most: int = 24) -> str:
    """Printable, and cut in the middle, since ids tend to differ at their ends."""
    plain = printable(str(text))
    return plain if len(plain) <= most else f"{plain[: most // 2]}…{plain[1 - most // 2 :]}"


def image_uri(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"


def peaks(values: Array) -> Array:
    """Indices to draw: all, or the least and greatest of each stretch, so no spike is lost."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    stretches = np.array_split(np.arange(len(values)), _MOST_POINTS // 2)
    return np.unique([s[pick(values[s])] for s in stretches for pick in (np.argmin, np.argmax)])


def draw_recovery(axes: Axes, found: Array, truth: Array | None, stems: bool = True) -> None:
    """Complex values are drawn as magnitudes."""
    stems = stems and len(found) <= _MOST_STEMS and (truth is None or not truth.all())
    if truth is not None:
        truth = np.abs(truth) if np.iscomplexobj(found) else truth.real
        at = np.flatnonzero(truth) if stems else peaks(truth)
        look: Any = {"marker": "o", "ls": "", "mfc": "none", "ms": 7} if stems else {"lw": 2.5}
        axes.plot(at, truth[at], color=AMBER, label="true", **look)
    found = np.abs(found) if np.iscomplexobj(found) else found
    at = peaks(found)
    if stems:
        axes.vlines(at, 0, found, color=BLUE, lw=1.2)
    axes.plot(at, found[at], "." if stems else "-", color=BLUE, lw=0.9, ms=4, label="recovered")
