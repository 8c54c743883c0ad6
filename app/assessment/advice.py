"""One recommendation from the rows, by the rule in docs/tutorial.md."""

from collections.abc import Sequence
from typing import NamedTuple

from cbdsbl.assessment.methods import Row

DEFAULT_TARGET = -20.0  # dB
MARGIN = 3.0  # dB; a method that is more trouble must halve the error
USELESS = -6.0  # dB; above this, a quarter of the energy is lost

LONE, _LOCKSTEP = ("downsample", "interpolate", "alone"), ("network", "fitted")


class Advice(NamedTuple):
    row: Row | None  # None if no method is of use
    text: str


def advise(rows: Sequence[Row], target: float, channels: int, raw_bytes: int) -> Advice:
    best = min(rows, key=lambda row: row.nmse_db)
    least = best.nmse_db
    if least > USELESS:
        return Advice(
            None,
            f"Do not compress this recording with these choices: the least error is {_db(best)}. "
            f"Keep the samples ({size(raw_bytes)}), or try a larger m or another basis.",
        )
    enough = min(max(target, least + MARGIN), USELESS)
    leader = min(
        (row for row in rows if row.nmse_db <= enough),
        key=lambda row: (row.m / row.frame, row.nmse_db),
    )
    peers = [row for row in rows if (row.frame, row.m) == (leader.frame, leader.m)]
    limit = min(leader.nmse_db + MARGIN, USELESS)
    chosen = next(row for row in _simplest_first(peers) if row.nmse_db <= limit)
    text = _explain(chosen, peers, channels, raw_bytes)
    as_good = max(target, chosen.nmse_db)
    lone = [row for row in rows if row.method == "alone" and row.nmse_db <= as_good]
    if lone and chosen.method not in LONE and channels > 1:
        row = min(lone, key=lambda row: (row.m / row.frame, row.nmse_db))
        text += (
            f" If a sensor can afford {row.m} of every {row.frame} values, it gets {_db(row)} by "
            "itself, and sends nothing."
        )
    if chosen.nmse_db > target:
        text += f" This misses the target of {target:g} dB; the best of all is {_db(best)}."
    return Advice(chosen, text)


def size(count: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count:.0f} B"


def _best(rows: Sequence[Row], *methods: str) -> Row:
    return min((row for row in rows if row.method in methods), key=lambda row: row.nmse_db)


def _simplest_first(peers: Sequence[Row]) -> list[Row]:
    """Track mode comes before lockstep if it halves the traffic."""
    lockstep, track = _best(peers, *_LOCKSTEP), _best(peers, "track")
    modes = [track, lockstep] if 2 * track.bytes < lockstep.bytes else [lockstep, track]
    lines = [row for row in peers if row.method == "interpolate"]  # it needs no solver
    return [*lines, _best(peers, *LONE), *modes, _best(peers, "server")]


def _explain(chosen: Row, peers: Sequence[Row], channels: int, raw_bytes: int) -> str:
    lockstep = _best(peers, *_LOCKSTEP)
    basis = chosen.basis if chosen.method == "track" else lockstep.basis
    track = _best([row for row in peers if row.basis == basis], "track")
    kept = f"{chosen.m} of every {chosen.frame}"
    result = (
        f"With {kept} values and the {chosen.basis} basis, the error is {chosen.nmse_db:z.1f} dB"
    )
    against = f"cbdsbl gives {_db(lockstep)}"
    if channels > 1:
        against = (
            f"cbdsbl gives {_priced(lockstep)} in lockstep, and {_priced(track)} in track mode"
        )
    if chosen.method == "downsample":
        return (
            f"Downsample: it is the better choice here. Filter each channel and keep {kept} "
            f"samples. The error is {_db(chosen)}, for {size(chosen.bytes)}. At the same m, "
            f"{against}."
        )
    if chosen.method == "interpolate":
        return (
            f"Interpolate: straight lines between the readings will do. With {kept} samples, the "
            f"error is {_db(chosen)}, and nothing is sent. At the same m, {against}."
        )
    if chosen.method == "alone" or channels == 1:
        how = {"fitted": ", with a fitted encoder", "track": ", in track mode"}.get(
            chosen.method, ""
        )
        why = f"At the same m, {against}." if channels > 1 else "A network needs more channels."
        return f"Let each sensor work alone{how}. {result}, and nothing is sent. {why}"
    if chosen.method == "server":
        return (
            f"Send every y to a server, and call cbdsbl.solve_centralized there. {result}, for "
            f"{size(chosen.bytes)}. On a network, {against}."
        )
    plain = _best(peers, "downsample", "interpolate")
    raw = plain.method == "interpolate"
    rows = "on raw readings" if raw else "with random rows"
    how, other = rows, f"Track mode gives {_priced(track)}."
    if chosen.method == "track":
        how, other = "with --mode track", f"Lockstep gives {_priced(lockstep)}."
    elif chosen.method == "fitted":
        how = "with a fitted encoder"
        other += " A lone sensor or a server can use the fitted encoder too, and may do as well."
    return (
        f"Use cbdsbl, {how}. {result}, against {_db(_best(peers, 'alone'))} for a lone sensor and "
        f"{_db(plain)} for {'interpolation' if raw else 'the lowest frequencies'}. The network "
        f"sends {size(chosen.bytes)}, and the samples themselves are {size(raw_bytes)}. {other} "
        f"{_against_server(chosen, _best(peers, 'server'), rows)}"
    )


def _against_server(chosen: Row, server: Row, rows: str) -> str:
    cost = f"takes {size(server.bytes)}, and gives {_db(server)} {rows}."
    if server.bytes >= chosen.bytes:
        return f"A server saves no traffic: it {cost}"
    return (
        "If the measurements may leave the sensors, a server is the better choice for traffic: it "
        f"{cost}"
    )


def _priced(row: Row) -> str:
    return f"{_db(row)} for {size(row.bytes)}"


def _db(row: Row) -> str:
    """The fitted encoder's figure is marked, since it needs other rows on the sensors."""
    return f"{row.nmse_db:z.1f} dB" + " (with a fitted encoder)" * (row.method == "fitted")
