"""The live page. It is drawn here, and its one script only fetches it anew."""

import hashlib
from base64 import b64encode

from cbdsbl.errors import counted, listed
from cbdsbl.formats.ids import in_order
from cbdsbl.locating.svg import escaped
from cbdsbl.protocol.limits import SUMMARY_RANGE_DB
from cbdsbl.web import pictures
from cbdsbl.web.pictures import COLOURS, size
from cbdsbl.web.view import TONES, Site, Tone, View

_MOST_ROWS = 200
_COLUMNS = "Site", "Health", "Role", "Last input", "Fit", "Frames", "Traffic", "Reported"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1f2937; background: #f3f5f8;
 max-width: 1100px; margin: 1em auto; padding: 0 .6em; overflow-wrap: anywhere }
main { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: .8em }
header, section { background: #fff; border-radius: 8px; padding: 1em 1.2em }
header, .wide { grid-column: 1 / -1 } header { border-left: 8px solid var(--tone) }
h1, h2, p { margin: 0 } h1 { color: var(--tone); font-size: 1.6em } h2 { font-size: 1.1em }
p, dt, th { color: #566173 } section > svg { display: block; width: 100%; margin-top: .5em }
image { image-rendering: pixelated } .room image { image-rendering: auto }
.room text { font-size: 22px } .room g + circle, .room text + circle { r: 17px }
.halves { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 0 3.2em }
dl { display: flex; flex-wrap: wrap; gap: .5em 2em } dd { margin: 0; font-size: 1.3em }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .35em .6em; text-align: left; border-bottom: 1px solid #e5e9ef }
th { font-weight: normal; white-space: nowrap } td:nth-child(n+4) { white-space: nowrap }
td:nth-child(-n+2) { font-weight: 600; min-width: 5em } td:nth-child(2) { color: var(--tone) }
#gone { display: none; background: #c62828; color: #fff; padding: .8em 1.2em; border-radius: 8px;
 margin-bottom: .8em } .stale #gone { display: block } .stale main { filter: grayscale(1);
 opacity: .5 }
@media (max-width: 760px) {
 main, .halves { grid-template-columns: minmax(0, 1fr) } header, section { padding: .8em }
 .room text { font-size: 26px } thead { display: none }
 tr { display: flex; flex-wrap: wrap; gap: 0 1em; padding: .5em 0; border-top: 1px solid #e5e9ef }
 td { padding: 0; border: 0 } td:first-child { width: 35% } td:nth-child(2) { width: 58% }
 td:nth-child(n+3)::before { content: attr(data-name) " "; color: #566173 }
 td.none { display: none }
}
""" + "".join(f".{tone} {{ --tone: {colour} }} " for tone, colour in COLOURS.items())
_SCRIPT = """
async function refresh() {
  try {
    const answer = await fetch("now", {signal: AbortSignal.timeout(5000)});
    if (!answer.ok) throw new Error(answer.statusText);
    document.querySelector("main").innerHTML = await answer.text();
    document.body.className = "";
  } catch {
    document.body.className = "stale";
  }
  setTimeout(refresh, 1000);
}
setTimeout(refresh, 1000);
"""
_SCRIPT_HASH = b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
POLICY = (
    f"default-src 'none'; script-src 'sha256-{_SCRIPT_HASH}'; style-src 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'"
)


def whole(content: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>cbdsbl</title><link rel="icon" href="data:,"><style>{_STYLE}</style><body>'
        '<p id="gone" role="alert">The coordinator does not answer, so this page is out of date. '
        "The sites go on without it.</p>"
        f"<main>{content}</main><script>{_SCRIPT}</script></body></html>\n"
    )


def content(view: View) -> str:
    return "\n".join([_header(view), _network(view), _signal(view), _sites(view), _traffic(view)])


def _header(view: View) -> str:
    tone, headline = _headline(view)
    facts = ["cbdsbl", counted(len(view.sites), "site")]
    if config := view.config:
        facts += [f"{config.mode} mode", f"n = {config.n:,}"] if config.grid is None else []
        facts += ["locating"] * (config.grid is not None) + ["masked"] * bool(config.masked)
    return f'<header class="{tone}"><p>{" · ".join(facts)}</p><h1>{escaped(headline)}</h1></header>'


def _headline(view: View) -> tuple[Tone, str]:
    tones = {site.name: site.health(view.started)[0] for site in view.sites}
    named = {tone: in_order(name for name in tones if tones[name] == tone) for tone in TONES}
    if named["bad"]:
        return "bad", f"Trouble at {_sites_named(named['bad'])}"
    if not view.started:
        return "idle", "Waiting for the sites"
    if named["warn"]:
        return "warn", f"At work, but look at {_sites_named(named['warn'])}"
    if named["idle"]:
        return "idle", f"At work: {len(named['good']):,} of {counted(len(tones), 'site')}"
    return "good", "Every site is healthy"


def _sites_named(names: list[str]) -> str:
    return f"site{'s' * (len(names) > 1)} {listed(names, 5)}"


def _network(view: View) -> str:
    if len(view.sites) > pictures.MOST_DRAWN:
        return _section("Network", f"Over {pictures.MOST_DRAWN} sites are too many to draw.")
    key = "A square is a bridge, dotted on standby. Blue links are in use, and red ones broken."
    return _section("Network", key, pictures.graph(view))


def _signal(view: View) -> str:
    locating = view.config is not None and view.config.grid is not None
    title = "The room" if locating else "γ over time"
    if view.config is not None and view.config.masked:
        return _section(title, "This run is masked, so the coordinator is not told.")
    if not view.summaries:
        why = "Nodes with --keep-private, of the Python API, or older than 0.3.0 never do."
        return _section(title, f"No node has shown an answer yet. {why}")
    if not locating:
        caption = f"Node {view.source}. Dark is signal; white is {SUMMARY_RANGE_DB} dB down."
        return _section(title, caption, pictures.waterfall(view))
    picture, talkers = pictures.room(view)
    caption = f"Window {view.summaries[-1].frame}. {'; '.join(talkers) or 'No one talks'}."
    return _section(title, f"{caption} Dots are from recent windows.", picture, "room")


def _sites(view: View) -> str:
    place = {name: n for n, name in enumerate(in_order(site.name for site in view.sites))}
    sites = sorted(
        view.sites, key=lambda site: (TONES.index(site.health(view.started)[0]), place[site.name])
    )
    head = "".join(f"<th>{name}</th>" for name in _COLUMNS)
    rows = "\n".join(_row(site, view.started) for site in sites[:_MOST_ROWS])
    caption = f"{_MOST_ROWS} of {len(sites):,}, any in trouble first." * (len(sites) > _MOST_ROWS)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    return _section("Sites", caption, table, "wide")


def _row(site: Site, started: bool) -> str:
    tone, health = site.health(started)
    frames = f"{site.node.frames_done:,}" if site.node and site.heard is not None else None
    rate = None if site.rate is None else f"{size(site.rate)}/s"
    texts = site.name, health, site.role, _ago(site.input_age), site.fit, frames, rate
    cells = [
        '<td class="none">–</td>'
        if text is None
        else f'<td data-name="{name}">{escaped(text)}</td>'
        for name, text in zip(_COLUMNS, (*texts, _ago(site.heard)), strict=True)
    ]
    return f'<tr class="{tone}">{"".join(cells)}</tr>'


def _traffic(view: View) -> str:
    facts = {
        "Now": f"{size(view.traffic[-1] if view.traffic else 0)}/s",
        "In all": size(view.total_bytes),
        "With the coordinator": size(view.coordinator_bytes),
    }
    terms = "".join(f"<div><dt>{term}</dt><dd>{text}</dd></div>" for term, text in facts.items())
    body = f'<div class="halves"><dl>{terms}</dl>{pictures.traffic(view)}</div>'
    return _section("Traffic", "Between nodes and the bridges at other sites.", body, "wide")


def _section(title: str, caption: str, body: str = "", kind: str = "") -> str:
    return f'<section class="{kind}"><h2>{title}</h2><p>{escaped(caption)}</p>{body}</section>'


def _ago(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    for unit, length in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit} ago"
    return f"{seconds:.{int(seconds < 10)}f} s ago"
