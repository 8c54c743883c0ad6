"""Which columns of a table are channels, and what becomes of their gaps."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.recordings.bookkeeping import RAMP, TIME
from cbdsbl.formats.recordings.clocks import Clock, evenly_timed
from cbdsbl.formats.recordings.columns import Columns, column_names, select
from cbdsbl.formats.recordings.long_tables import doubtful_keys
from cbdsbl.formats.recordings.marks import is_only_a_mark, note_marks
from cbdsbl.formats.recordings.pivot import pivot
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table

_SPARSE = "mostly missing"


class Channels(NamedTuple):
    """The fields of a `Recording`, in its order."""

    names: list[str]
    samples: Array
    notes: tuple[str, ...]
    times: Array | None
    utc: bool


@np.errstate(over="ignore", invalid="ignore")  # infinity is refused by name, in fill_gaps
def choose_channels(
    path: Path, table: Table, columns: Sequence[str] | None = None, series: Sequence[str] = ()
) -> Channels:
    """The table's signals, or those in `columns`, with no gaps. May change the table's samples.

    `series` names the columns that say whose reading a row is, or is "none".
    """
    notes, left_out = list(table.notes), dict[int, str]()
    if table.names is None:
        notes.append("The columns have no names, and are numbered from 0.")
    clock = None if table.times is None else Clock(table.times, table.utc)
    if not table.only_channels:
        found = Columns(table)
        if wide := pivot(path, table, found, columns, series):
            table, clock, columns, left_out = wide.table, wide.clock, wide.columns, wide.left_out
            notes += table.notes
        else:
            clock, left_out = found.clock, _not_channels(table, found)
            for place in [] if series else doubtful_keys(table, found.labels):
                name = column_names(table)[place]
                notes.append(
                    f"Read all rows as one series. If {name} names sensors, give --series."
                )
    names = column_names(table)
    chosen = [place for place in range(len(names)) if place not in left_out]
    if columns:
        chosen = select(path, names, columns)
        left_out = dict.fromkeys(set(range(len(names))) - set(chosen), "not chosen")
    reasons = _reasons(names, left_out)
    if not chosen:
        raise InputError(f"{path} has no signal. {' '.join(reasons)} Choose with --columns.")
    _refuse_text(path, table, names, chosen)
    names, samples = [names[place] for place in chosen], _taken(table.samples, chosen)
    marks = [] if table.only_channels else note_marks(names, samples)
    times, uneven = (table.times, []) if table.times is not None else evenly_timed(clock)
    notes += [*reasons, *marks, *fill_gaps(path, names, samples), *uneven]
    return Channels(names, samples, tuple(notes), times, bool(clock and clock.utc))


def _not_channels(table: Table, found: Columns) -> dict[int, str]:
    """The places of the columns that are no signal, each with the reason."""
    reasons = dict.fromkeys(found.text, "text")
    for place, count in enumerate(found.counts):
        if place not in reasons and count < len(table.samples) / 2:
            reasons[place] = _SPARSE if count else "empty"
        elif place in found.numbers and is_only_a_mark(table.samples[:, place]):
            reasons[place] = f"nothing but {table.samples[0, place]:g}, a mark of no reading"
    # A table of nothing but ramps is more likely a test signal than a set of clocks.
    only_ramps = not found.numbers and _SPARSE not in reasons.values()
    for place, kind in found.bookkeeping.items():
        if kind != RAMP or not only_ramps:
            reasons[place] = TIME if kind == RAMP else kind
    return reasons


def _reasons(names: list[str], left_out: dict[int, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for place in sorted(left_out):
        by_reason.setdefault(left_out[place], []).append(names[place])
    return [f"Left out ({why}): {listed(those, most=64)}." for why, those in by_reason.items()]


def _refuse_text(path: Path, table: Table, names: list[str], chosen: list[int]) -> None:
    for place in sorted(table.text.keys() & chosen):
        text = table.text[place]
        where = f"line {text.line}" if text.line else "a line"
        raise InputError(
            f"{path}: {where} has {text.cell[:40]!r} in column {names[place]}, which is "
            "not a number. If it marks a gap, give --missing; else --decimal or --columns."
        )


def _taken(samples: Array, chosen: list[int]) -> Array:
    """With no copy if the columns are neighbours."""
    if samples.flags.writeable and chosen == list(range(chosen[0], chosen[-1] + 1)):
        return samples[:, chosen[0] : chosen[-1] + 1]
    return samples[:, chosen]


def fill_gaps(path: Path, names: list[str], samples: Array) -> list[str]:
    """Bridge missing samples with straight lines, in place, and say so."""
    filled = []
    for name, channel in zip(names, samples.T, strict=True):
        if not len(lost := np.flatnonzero(~np.isfinite(channel))):
            continue
        if np.isinf(channel[lost]).any():
            raise InputError(
                f"{path}: sample {np.isinf(channel).argmax() + 1} of column {name} is infinite. "
                "Correct it, treat it as a gap with --missing inf, or choose other --columns."
            )
        if len(lost) == len(channel):
            raise InputError(f"{path}: column {name} holds no numbers. Choose other --columns.")
        starts, ends = lost[np.diff(lost, prepend=-2) > 1], lost[np.diff(lost, append=-1) != 1]
        known = np.column_stack([starts - 1, ends + 1]).ravel()
        known = known[(known >= 0) & (known < len(channel))]
        channel[lost] = np.interp(lost, known, channel[known])
        longest = (ends - starts).max() + 1
        filled.append(f"{name} ({len(lost)} missing, at most {longest} in a row)")
    return [f"Filled gaps by linear interpolation: {listed(filled, most=64)}."] if filled else []
