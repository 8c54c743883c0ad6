"""The page's pictures, as SVG of bounded size. They are drawn for the width of a phone."""

import math
from functools import lru_cache

import networkx as nx
import numpy as np

from cbdsbl.coordinator.history import TRAFFIC_SECONDS
from cbdsbl.formats.ids import in_order
from cbdsbl.locating import drawings, svg
from cbdsbl.locating.located import Located
from cbdsbl.locating.places import places_of
from cbdsbl.locating.svg import INK, PALE, RED
from cbdsbl.web.view import Site, Tone, View

BLUE = "#1769aa"
COLOURS: dict[Tone, str] = {"bad": RED, "warn": "#c77700", "good": "#2e7d32", "idle": "#8a94a3"}
RECENT_WINDOWS = 20
MOST_DRAWN = 450  # sites; beyond this networkx needs SciPy, and a layout takes too long
_SIGNS: dict[Tone, str] = {"bad": "×", "warn": "!", "good": "", "idle": ""}  # for any eyes
_WIDTH, _HEIGHT = 420, 300
_MOST_IN_A_RING, _MOST_LINKS = 12, 2000

Point = tuple[float, float]


def graph(view: View) -> str:
    names = tuple(in_order(site.name for site in view.sites))
    place = _layout(names, tuple(view.edges))
    few = len(names) <= _MOST_IN_A_RING
    radius = 11 if few else max(3, 40 / math.sqrt(len(names)))
    unwell = [site for site in view.sites if site.health(view.started)[0] == "bad"]
    named = {site.name for site in (view.sites if few else unwell[:_MOST_IN_A_RING])}
    working, broken = [], []
    for site in view.sites:
        if bridge := site.bridge:
            broken += [(site.name, node) for node in bridge.cut_off_from or ()]
            if bridge.state == "running":
                working += [(site.name, node) for node in bridge.working_with or ()]

    def links(pairs: list[tuple[str, str]], **look: str | float) -> str:
        once = sorted({tuple(sorted(pair)) for pair in pairs[:_MOST_LINKS] if pair[1] in place})
        ends = [(*place[a], *place[b]) for a, b in once]
        path = "".join("M{:.0f} {:.0f}L{:.0f} {:.0f}".format(*each) for each in ends)
        return svg.tag("path", d=path, stroke_width=2 if few else 0.8, **look)

    parts = [
        links(view.edges, stroke=PALE),
        links(working, stroke=BLUE),
        links(broken, stroke=RED, stroke_dasharray="4 4"),
    ]
    for site in sorted(view.sites, key=lambda site: site.name in named):  # names lie on top
        is_named = site.name in named
        at, own = place[site.name], max(radius, 8) if is_named else radius
        parts.append(_mark(site, view.started, at, own, is_named))
    return svg.picture(_WIDTH, _HEIGHT, "The network", parts)


def waterfall(view: View) -> str:
    """A column for each summary, the newest on the right."""
    assert view.config is not None
    levels = np.array([np.frombuffer(each.levels, np.uint8) for each in view.summaries]) / 255
    left, top, width, height = 56, 10, _WIDTH - 60, _HEIGHT - 40
    box = {"x": left, "y": top, "width": width, "height": height}
    # Squared, so that the floor of an index that is not in use stays pale.
    pixels = svg.png(levels.T[::-1] ** 2, BLUE)
    first, last = view.summaries[0].frame, view.summaries[-1].frame
    parts = [
        svg.tag("image", href=pixels, preserveAspectRatio="none", **box),
        svg.tag("rect", fill="none", stroke=PALE, **box),
        svg.text(left - 6, top + 4, view.config.n - 1, anchor="end"),
        svg.text(left - 6, top + height / 2, "index", anchor="end"),
        svg.text(left - 6, top + height - 6, 0, anchor="end"),
        svg.text(left, top + height + 14, f"frame {first}", anchor="start"),
        svg.text(left + width, top + height + 14, str(last), anchor="end"),
    ]
    return svg.picture(_WIDTH, _HEIGHT, "γ over time", parts)


def room(view: View) -> tuple[str, list[str]]:
    """The picture that `locate` draws, of the recent windows, and where each talker is now."""
    recent = [(each, each.room) for each in view.summaries[-RECENT_WINDOWS:] if each.room]
    latest, shape = recent[-1]
    times = [window for window, (_, own) in enumerate(recent) for _ in own.talkers]
    points = [point for _, own in recent for point in own.talkers]
    columns = np.reshape(points, (-1, 1 if shape.area is None else 2)).T
    levels = np.frombuffer(latest.levels, np.uint8) * float(bool(shape.talkers))
    found = Located(
        time=np.array(times, float),
        x=None if shape.area is None else columns[0],
        y=None if shape.area is None else columns[1],
        bearing=columns[0] if shape.area is None else None,
        evidence=np.ones(len(times)),
        nodes=np.ones(len(recent)),
        window=1,
        seconds=len(recent),
        geometry={name: np.array(own) for name, own in view.microphones.items()}
        or {view.source: np.array(shape.microphones)},
        area=shape.area,
        step=0,
        map=levels if shape.area is None else levels.reshape(shape.columns, -1),
        disagreeing=[s.name for s in view.sites if s.health(True)[0] == "bad" or s.fit == "poor"],
        notes=[],
        bytes=0,
    )
    places = places_of(found)
    now = [f"{each.label}: {each.where}" for each in places if len(recent) - 1 in each.windows]
    return (drawings.compass if shape.area is None else drawings.room)(found, places), now


def traffic(view: View) -> str:
    left, top, width, height = 72, 12, _WIDTH - 76, 90
    rates = np.array(view.traffic or [0.0])
    most, span = max(rates.max(), 1), 60 if len(rates) <= 60 else TRAFFIC_SECONDS
    x = left + width * (1 - np.arange(len(rates))[::-1] / span)
    line = " ".join(
        f"{a:.1f},{top + height * (1 - rate / most):.1f}" for a, rate in zip(x, rates, strict=True)
    )
    bottom = top + height
    area = f"{x[0]:.1f},{bottom} {line} {x[-1]:.1f},{bottom}"
    parts = [
        svg.tag("polygon", points=area, fill=BLUE, fill_opacity=0.15),
        svg.tag("polyline", points=line, fill="none", stroke=BLUE, stroke_width=1.5),
        svg.line(left, bottom, left + width, bottom),
        svg.text(left - 6, top, f"{size(most)}/s", anchor="end"),
        svg.text(left - 6, bottom - 4, 0, anchor="end"),
        svg.text(left, bottom + 14, f"{span // 60} min ago", anchor="start"),
        svg.text(left + width, bottom + 14, "now", anchor="end"),
    ]
    return svg.picture(_WIDTH, bottom + 28, "Traffic", parts)


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.{0 if unit == 'B' or count >= 9.95 else 1}f} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def _mark(site: Site, started: bool, at: Point, radius: float, named: bool) -> str:
    (x, y), (tone, words) = at, site.health(started)
    parts = [svg.tag("title", svg.escaped(f"{site.name}: {words}; {site.role}"))]
    if site.bridge and site.bridge.state != "ready":
        half, state = 1.45 * radius, site.bridge.state
        parts.append(
            svg.tag(
                "rect", x=x - half, y=y - half, width=2 * half, height=2 * half, rx=3, fill="#fff",
                stroke=BLUE if state in ("running", "standby") else COLOURS[tone], stroke_width=2,
                stroke_dasharray="3 3" if state == "standby" else "none",
            )
        )  # fmt: skip
    parts.append(svg.tag("circle", cx=x, cy=y, r=radius, fill=COLOURS[tone]))
    if named:
        name = site.name if len(site.name) <= 14 else f"{site.name[:7]}…{site.name[-6:]}"
        side = -1 if y < _HEIGHT / 2 else 1
        label = svg.text(x, y + side * (1.45 * radius + 11), name, fill=INK, bold=True)
        parts += [svg.text(x, y, _SIGNS[tone] or " ", fill="#fff", bold=True)]
        parts += [svg.tag("g", label, stroke="#fff", stroke_width=3, paint_order="stroke")]
    return svg.tag("g", "".join(parts))


@lru_cache(maxsize=1)
def _layout(names: tuple[str, ...], edges: tuple[tuple[str, str], ...]) -> dict[str, Point]:
    network = nx.Graph()
    network.add_nodes_from(names)
    network.add_edges_from(edges)
    if len(names) <= _MOST_IN_A_RING:
        order = list(nx.dfs_preorder_nodes(network))
        angles = 2 * np.pi * np.arange(len(order)) / len(order) - np.pi / 2
        points = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        places = nx.spring_layout(network, seed=0)
        order, points = list(places), np.array(list(places.values()))
    points = (points - (points.min(axis=0) + points.max(axis=0)) / 2).round(9)
    points /= np.maximum(np.ptp(points, axis=0), 1e-9)
    points = points * [_WIDTH - 130, _HEIGHT - 80] + [_WIDTH / 2, _HEIGHT / 2]
    return {name: (x, y) for name, (x, y) in zip(order, points.tolist(), strict=True)}
