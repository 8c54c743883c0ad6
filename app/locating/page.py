"""report.html for locating: one page, with no scripts and no requests."""

from collections.abc import Iterable
from html import escape

import numpy as np

from cbdsbl.errors import printable
from cbdsbl.locating import drawings
from cbdsbl.locating.located import TABLE, Located
from cbdsbl.locating.places import Place, headline, places_of

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Who spoke where · cbdsbl</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2937; background: #f3f5f8;
 max-width: 1000px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
header, section { background: #fff; border-radius: 8px; padding: 1.2em 1.6em; margin: 1em 0 }
h1, h2, p { margin: 0 } h2 { font-size: 1.15em } p { color: #566173 }
ul { margin: .6em 0 0; padding-left: 1.2em; color: #a86200 }
section > svg { display: block; width: 100%; margin-top: .8em }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3em .6em; text-align: left; border-bottom: 1px solid #e5e9ef }
tr > :nth-child(n+3) { text-align: right }
</style>
"""
_ROOM = (
    "Amber is the greatest evidence in any window, within the area that was searched. Each dot "
    "is a source in one window, and each small square a microphone."
)
_COMPASS = (
    "Amber is the greatest evidence in any window, by degrees anticlockwise from the x axis. Each "
    "dot is a source in one window, and lies further out the later it spoke."
)
_TIMELINE = (
    "A letter is a place, not a voice: one who moves gets several, and two who share a seat get "
    f"one. {TABLE} has every source."
)


def render(found: Located) -> str:
    places, is_room = places_of(found), found.area is not None
    # A run that was stopped has no count of its bytes.
    traffic = f" The nodes exchanged {found.bytes / 1000:,.1f} kB." if found.bytes else ""
    facts = (
        f"{headline(found)} of {found.window:g} s. The grid's step is {found.step:.2g}"
        f"{' m' if is_room else '°'}.{traffic}"
    )
    notes = f"<ul>{_each('li', found.notes)}</ul>" if found.notes else ""
    parts = [_HEAD, f"<header><h1>Who spoke where</h1>{_each('p', [facts])}{notes}</header>"]
    if is_room:
        parts.append(_section("The room from above", _ROOM, drawings.room(found, places)))
    else:
        parts.append(_section("Bearings", _COMPASS, drawings.compass(found, places)))
    if places:
        body = drawings.timeline(found, places) + _table(found, places)
        parts.append(_section("Who spoke when", _TIMELINE, body))
    return "\n".join([*parts, "</html>\n"])


def _section(title: str, caption: str, body: str) -> str:
    return f"<section><h2>{title}</h2><p>{caption}</p>\n{body}</section>"


def _table(found: Located, places: list[Place]) -> str:
    rows = [_each("th", ["Place", "Where", "Windows", "First heard", "Median evidence"])]
    for place in places:
        first, evidence = found.time[place.rows[0]], np.median(found.evidence[place.rows])
        cells = place.where, f"{len(place.windows):,}", f"{first:,.6g} s", f"{evidence:.3f}"
        label = f'<th style="color: {drawings.colour_of(place)}">{place.label}</th>'
        rows.append(label + _each("td", cells))
    return "<table>" + "".join(f"<tr>{row}</tr>\n" for row in rows) + "</table>"


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(printable(text))}</{tag}>" for text in texts)
