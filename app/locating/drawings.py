"""The report's pictures, as SVG of bounded size that needs no plotting library."""

import math

import numpy as np

from cbdsbl.locating import svg
from cbdsbl.locating.located import Located
from cbdsbl.locating.places import LABELS, Place, points_of
from cbdsbl.locating.svg import GLOW, GREY, INK, PALE, RED
from cbdsbl.recovery.arrays import Array, pooled

_COLOURS = "#1769aa", "#00836b", "#a23b92", "#5b45c2", "#7a4b22", "#0a8fb0", "#5f7d12", "#d6457a"
_WIDTH, _TALLEST = 900, 600
_MOST_DOTS = 400  # for each place
_MOST_PIXELS = 300  # along a side of the map
_MOST_BARS = 360  # in a row of the timeline


def colour_of(place: Place) -> str:
    return "#8a94a3" if place.centre is None else _COLOURS[LABELS.index(place.label)]


def room(found: Located, places: list[Place]) -> str:
    """From above, to scale, with y upwards."""
    assert found.area is not None
    corners = np.reshape(found.area, (2, 2)).T
    shown = np.vstack([corners, *(each[:, :2] for each in found.geometry.values())])
    margin = 0.06 * np.ptp(shown, axis=0).max()
    low, high = shown.min(axis=0) - margin, shown.max(axis=0) + margin
    scale = min(np.array([_WIDTH - 120, _TALLEST]) / (high - low))
    width, height = scale * (high - low)
    left, top = (_WIDTH - width) / 2, 10

    def screen(points: Array) -> Array:
        return np.asarray((points - [low[0], high[1]]) * [scale, -scale] + [left, top])

    (x0, y1), (x1, y0) = screen(corners)
    # A grid point is the middle of its pixel, so the outer halves are cut off.
    columns, rows = (pixels := _pooled(_evidence(found))).shape
    parts = [
        svg.tag("rect", x=left, y=top, width=width, height=height, fill="#f3f5f8"),
        svg.tag(
            "svg",
            svg.tag("image", width=columns, height=rows, href=svg.png(pixels.T[::-1] ** 2)),
            x=x0, y=y0, width=x1 - x0, height=y1 - y0, preserveAspectRatio="none",
            viewBox=f"0.5 0.5 {max(columns - 1, 0.5)} {max(rows - 1, 0.5)}",
        ),
        svg.tag("rect", x=x0, y=y0, width=x1 - x0, height=y1 - y0, fill="none", stroke=GREY,
             stroke_dasharray="4 4"),
        svg.text(_WIDTH / 2, top + height + 42, "x (m)"),
        svg.text(left - 44, top + height / 2, "y (m)", anchor="end" if left > 90 else "middle"),
    ]  # fmt: skip
    spacing = _spacing((high - low).max() / 8)
    for tick in _ticks(low[0], high[0], spacing):
        x = left + scale * (tick - low[0])
        parts += [
            svg.line(x, top + height, x, top + height + 5),
            svg.text(x, top + height + 18, tick),
        ]
    for tick in _ticks(low[1], high[1], spacing):
        y = top + scale * (high[1] - tick)
        parts += [svg.line(left - 5, y, left, y), svg.text(left - 8, y, tick, anchor="end")]
    middle = screen(corners.mean(axis=0))
    for name, microphones in found.geometry.items():
        parts.append(_array(name, screen(microphones[:, :2]), middle, name in found.disagreeing))
    parts += [_dots(screen(points_of(found)[place.rows]), place) for place in places]
    for place in places:
        if place.centre is not None:
            parts.append(_badge(screen(place.centre) + np.array([20, -20]), place))
    return svg.picture(_WIDTH, top + height + 56, "The room from above", parts)


def compass(found: Located, places: list[Place]) -> str:
    """The evidence by bearing. Outside it, each source lies further out the later it spoke."""
    inner, outer, rim = 185.0, 195.0, 250.0
    middle = np.array([_WIDTH / 2, rim + 66])

    def screen(degrees: Array | float, radius: Array | float) -> Array:
        angle = np.radians(degrees)
        return np.asarray(middle + np.stack([radius * np.cos(angle), -radius * np.sin(angle)], -1))

    parts = [
        svg.tag("circle", cx=middle[0], cy=middle[1], r=radius, fill=fill, stroke=PALE)
        for radius, fill in ((rim + 6, "#f3f5f8"), (inner + 4, "#fff"))
    ]
    for degrees in range(0, 360, 30):
        spoke, label = screen(degrees, rim + 6), screen(degrees, rim + 54)
        parts.append(svg.line(middle[0], middle[1], spoke[0], spoke[1], stroke=PALE))
        parts.append(svg.text(label[0], label[1], f"{degrees}°"))
    levels = _pooled(_evidence(found), 720)
    outline = screen(np.arange(len(levels)) * 360 / len(levels), inner * levels)
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in outline)
    parts.append(svg.tag("polygon", points=points, fill=GLOW, fill_opacity=0.6, stroke=GLOW))
    radii = outer + (rim - outer) * (found.time + found.window / 2) / (found.seconds + found.window)
    for place in places:
        parts.append(_dots(screen(points_of(found)[place.rows, 0], radii[place.rows]), place))
        if place.centre is not None:
            parts.append(_badge(screen(place.centre[0], rim + 19), place))
    return svg.picture(_WIDTH, 2 * middle[1], "The bearings", [*parts, _layout(found)])


def timeline(found: Located, places: list[Place]) -> str:
    """A bar may stand for several windows, and is then paler the fewer of them have the source."""
    left, right, pitch = 100, _WIDTH - 30, 30
    each = math.ceil(len(found.nodes) / _MOST_BARS)
    scale, bottom = (right - left) / found.seconds, pitch * len(places) + 4
    held = np.bincount(np.arange(len(found.nodes)) // each)
    edges = left + scale * np.minimum(np.arange(len(held) + 1) * each * found.window, found.seconds)
    parts = []
    for row, place in enumerate(places):
        y, colour = pitch * row + 4, colour_of(place)
        parts.append(svg.text(left - 12, y + 11, place.label, anchor="end", fill=colour, bold=True))
        parts.append(svg.tag("rect", x=left, y=y, width=right - left, height=22, fill="#f3f5f8"))
        shades = np.ceil(4 * np.bincount(place.windows // each, minlength=len(held)) / held) / 4
        starts = np.flatnonzero(np.diff(shades, prepend=-1))
        for shade in np.unique(shades[shades > 0]):
            bars = "".join(
                f"M{edges[start]:.1f} {y}H{edges[stop]:.1f}v22H{edges[start]:.1f}z"
                for start, stop in zip(starts, [*starts[1:], len(held)], strict=True)
                if shades[start] == shade
            )
            parts.append(svg.tag("path", d=bars, fill=colour, fill_opacity=shade))
    unit, name = (60, "min") if found.seconds >= 300 else (1, "s")
    span = found.seconds / unit
    for tick in _ticks(0, span, _spacing(span / 10)):
        x = left + scale * unit * tick
        parts += [svg.line(x, bottom - 4, x, bottom + 2), svg.text(x, bottom + 14, tick)]
    parts.append(svg.text((left + right) / 2, bottom + 36, f"time ({name})"))
    return svg.picture(_WIDTH, bottom + 48, "Who spoke when", parts)


def _layout(found: Located) -> str:
    """The microphones from above, in a corner, with the compass's axes."""
    plans = {name: each[:, :2] for name, each in found.geometry.items()}
    every = np.vstack(list(plans.values()))
    across, middle = max(np.ptp(every, axis=0).max(), 1e-3), np.array([85, 75])
    centre = (every.min(axis=0) + every.max(axis=0)) / 2
    parts = [svg.text(85, 155, f"{across:.2g} m across")]
    for name, plan in plans.items():
        points = middle + (plan - centre) * [1, -1] * 80 / across
        parts.append(_array(name, points, middle, name in found.disagreeing))
    return "".join(parts)


def _array(name: str, points: Array, middle: Array, disagrees: bool) -> str:
    """Its name stands on the side away from the middle."""
    colour, x = RED if disagrees else INK, points[:, 0].mean()
    below = points[:, 1].mean() >= middle[1]
    y = points[:, 1].max() + 14 if below else points[:, 1].min() - 14
    squares = "".join(f"M{a - 2:.1f} {b - 2:.1f}h4v4h-4z" for a, b in points)
    label = name if len(name) <= 16 else f"{name[:8]}…{name[-7:]}"
    return svg.tag("path", d=squares, fill=colour) + svg.text(x, y, label, fill=colour, bold=True)


def _dots(points: Array, place: Place) -> str:
    points = points[:: math.ceil(len(points) / _MOST_DOTS)]
    dots = "".join(svg.tag("circle", cx=x, cy=y, r=3.5) for x, y in points)
    return svg.tag("g", dots, fill=colour_of(place), fill_opacity=0.7 if len(points) < 50 else 0.35)


def _badge(point: Array, place: Place) -> str:
    x, y = point
    disc = svg.tag("circle", cx=x, cy=y, r=11, fill=colour_of(place), stroke="#fff")
    return disc + svg.text(x, y, place.label, fill="#fff", bold=True)


def _evidence(found: Located) -> Array:
    """Blank if no one spoke, since noise alone would be scaled up to look like someone."""
    return found.map * bool(len(found.time))


def _pooled(values: Array, most: int = _MOST_PIXELS) -> Array:
    """From 0 at the least to 1 at the greatest, and thinned so that no peak is lost."""
    values = pooled(values, most)
    return np.asarray((values - values.min()) / (np.ptp(values) or 1))


def _spacing(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(each * power for each in (1, 2, 5, 10) if each * power >= least * (1 - 1e-9))


def _ticks(low: float, high: float, spacing: float) -> list[float]:
    first, last = math.ceil(low / spacing - 1e-9), math.floor(high / spacing + 1e-9)
    return [round(count * spacing, 9) for count in range(first, last + 1)]
