"""An overview as `cbdsbl status` shows it."""

from collections import Counter

from cbdsbl.cli.shared.progress import describe
from cbdsbl.errors import listed, printable
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.results.fit import fit_of
from cbdsbl.protocol.messages import AgentState, Overview

_HEADINGS = "", "site", "state", "frames", "lag", "queue", "fit", "rejected", "input", "works with"
_FAULTS = "missing", "lost", "isolated"


def overview_text(overview: Overview) -> str:
    """Broken links come before the table, which may be longer than the screen."""
    place = {site: n for n, site in enumerate(in_order(agent.site for agent in overview.agents))}
    agents = sorted(overview.agents, key=lambda agent: (agent.role != "node", place[agent.site]))
    rows = [_row(agent, overview.started) for agent in agents]
    columns = [column for column in zip(_HEADINGS, *rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    table = ["  " + "  ".join(map(str.ljust, row, widths)) for row in zip(*columns, strict=True)]
    troubles = [f"{a.role.capitalize()} {a.site}: {a.trouble}." for a in agents if a.trouble]
    lines = [_heading(overview), *troubles, *_broken_links(overview), *table]
    return "\n".join(printable(line).rstrip() for line in lines)


def _heading(overview: Overview) -> str:
    if not overview.started:
        return f"{describe(overview)[0]}."
    nodes = sum(agent.role == "node" for agent in overview.agents)
    working = sum(agent.role == "node" and agent.state == "running" for agent in overview.agents)
    states = Counter(agent.state for agent in overview.agents)
    faults = [f"{states[state]} {state}" for state in _FAULTS if states[state]]
    heading = f"Nodes at work: {working} of {nodes}."
    return f"{heading} Agents: {', '.join(faults)}." if faults else heading


def _row(agent: AgentState, started: bool) -> tuple[str, ...]:
    frames = fit = ""
    if agent.role == "node" and started and agent.state != "missing":
        frames = f"{agent.frames_done}{'' if agent.frames is None else f' of {agent.frames}'}"
    if agent.poor is not None:
        fit = fit_of(agent.poor)
    if agent.poor_frames:
        fit = f"{fit} ({agent.poor_frames} poor)".lstrip()
    lag = _duration(agent.lag_ms) if agent.lag_ms is not None and (fit or agent.queued) else ""
    queued, rejected = ("" if n is None else str(n) for n in (agent.queued, agent.rejected))
    age = "" if agent.input_age_ms is None else _duration(agent.input_age_ms)
    peers = listed(agent.working_with or [])
    if agent.cut_off_from:
        peers = f"{peers}; not {listed(agent.cut_off_from)}" if peers else "nobody"
    return agent.role, agent.site, agent.state, frames, lag, queued, fit, rejected, age, peers


def _duration(ms: int) -> str:
    return f"{ms} ms" if ms < 1000 else f"{ms / 1000:.1f} s"


def _broken_links(overview: Overview) -> list[str]:
    """Only those whose ends are both up, since a lost agent explains its own."""
    up = [agent for agent in overview.agents if agent.state in ("running", "standby", "isolated")]
    nodes, lines = {agent.site for agent in up if agent.role == "node"}, []
    for bridge in (agent for agent in up if agent.role == "bridge"):
        if cut_off := [site for site in bridge.cut_off_from or () if site in nodes]:
            whom = f"node{'s' * (len(cut_off) > 1)} {listed(cut_off)}"
            lines.append(
                f"Bridge {bridge.site} is not reached by {whom}. Check its --advertise and port."
            )
    return lines
