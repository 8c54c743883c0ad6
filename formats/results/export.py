"""Results as one table, for spreadsheets and MATLAB."""

import csv
import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cbdsbl.errors import InputError, printable
from cbdsbl.formats.ids import in_order, unused_name
from cbdsbl.formats.matlab import mat_bytes
from cbdsbl.formats.results.files import UNSOLVED, NodeResult, worst
from cbdsbl.formats.results.fit import UNJUDGED
from cbdsbl.formats.sample_times import in_full
from cbdsbl.formats.storage import Array


@dataclass(frozen=True)
class Table:
    """A block is a frame, or a snapshot where there are no frames."""

    quantity: str  # signal or x
    block: str  # frame or snapshot
    ids: list[str]
    names: list[str]
    values: list[Array]  # for each channel, blocks×length; NaN where there is no estimate
    status: Array  # blocks×channels, as are the rest
    error_db: Array
    fit: Array
    missing: Array
    times: Array | None  # blocks×n, in seconds
    utc: bool
    snapshots: int | None = None  # in each frame, where they follow one another in its block

    @property
    def n(self) -> int:
        return int(self.values[0].shape[1]) // (self.snapshots or 1)


def tabulate(
    results: Mapping[str, NodeResult],
    coefficients: bool = False,
    *,
    timed: bool = True,
    by_id: bool = False,
) -> Table:
    places = {site: None if by_id else each.recording_column for site, each in results.items()}
    ids = sorted(in_order(results), key=lambda site: (places[site] is None, places[site] or 0))
    ordered = [results[site] for site in ids]
    as_signal = not coefficients and all(result.signal is not None for result in ordered)
    blocks = [_blocks(result, as_signal) for result in ordered]
    if len({block.shape[-1] for block in blocks}) > 1:
        raise InputError("The results differ in length. Keep each run in a folder of its own.")
    count, depth = max(map(len, blocks)), max(block.shape[1] for block in blocks)
    status = np.full((count, len(ids)), "unfinished", dtype=object)
    error_db, missing = np.full((2, *status.shape), np.nan)
    fit = np.full(status.shape, UNJUDGED, dtype=object)
    values = []
    for channel, (result, block) in enumerate(zip(ordered, blocks, strict=True)):
        status[: len(block), channel] = result.status.tolist()
        for column, own in (
            (error_db, result.error_db),
            (fit, result.fit),
            (missing, result.missing),
        ):
            if own is not None:
                column[: len(block), channel] = own.tolist()
        blank = complex(np.nan, np.nan) if np.iscomplexobj(block) else np.nan
        padded = np.full((count, depth, block.shape[-1]), blank)
        padded[: len(block), : block.shape[1]] = block
        padded[np.isin(status[:, channel], UNSOLVED)] = blank
        values.append(padded.reshape(count, -1))
    snapshots = count > 1 and not any(result.has_frames for result in ordered)
    names = [results[site].label or site for site in ids]
    quantity = "signal" if as_signal else "x"
    missing[fit == UNJUDGED] = np.nan
    unit = "snapshot" if snapshots else "frame"
    nested = any(result.has_frames and result.has_snapshots for result in ordered)
    timed &= as_signal and not nested
    times, utc = _times(ordered, values[0].shape) if timed else (None, False)
    return Table(
        quantity, unit, ids, names, values, status, error_db, fit, missing, times, utc,
        depth if nested else None,
    )  # fmt: skip


def as_csv(table: Table, decimal_comma: bool = False) -> bytes:
    names, columns = [], []
    for name, values in zip(table.names, table.values, strict=True):
        if np.iscomplexobj(values):
            names += [f"{name} (real)", f"{name} (imag)"]
            columns += [values.real, values.imag]
        else:
            names.append(name)
            columns.append(values)
    text = io.StringIO()
    separator, point = (";", ",") if decimal_comma else (",", ".")
    place = "sample" if table.quantity == "signal" else "index"
    clock = [] if table.times is None else [unused_name("time", " ", set(map(str.casefold, names)))]
    within = ["snapshot", place] if table.snapshots else [place]
    header = [table.block, *within, *map(_inert, names), *clock, "status"]
    csv.writer(text, delimiter=separator, quoting=csv.QUOTE_ALL).writerow(header)
    writer = csv.writer(text, delimiter=separator)
    for block, times in enumerate(_time_cells(table, point)):
        status = worst(table.status[block])
        for at, row in enumerate(np.column_stack([each[block] for each in columns]).tolist()):
            cells = [repr(value).replace(".", point).replace("nan", "") for value in row]
            where = divmod(at, table.n) if table.snapshots else (at,)
            writer.writerow([block, *where, *cells, *times[at : at + 1], status])
    # Excel needs the byte-order mark to read UTF-8.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def as_mat(table: Table) -> bytes:
    variables = {
        table.quantity: np.column_stack([values.ravel() for values in table.values]),
        "names": np.array([table.names], dtype=object),
        "ids": np.array([table.ids], dtype=object),
        "status": table.status,
        "error_db": table.error_db,
        "fit": table.fit,
        "missing": table.missing,
        "n": float(table.n),
    }
    if table.snapshots:
        variables["snapshots"] = float(table.snapshots)
    if table.times is not None:
        variables |= {"time": table.times.ravel(), "utc": table.utc}
    return mat_bytes(variables)


def _times(results: list[NodeResult], shape: tuple[int, ...]) -> tuple[Array | None, bool]:
    """Only where every channel has the same."""
    times, count = results[0].recording_times, shape[0] * shape[1]
    if times is None or len(times) not in (2, count):
        return None, False
    others = (result.recording_times for result in results)
    if not all(each is not None and np.array_equal(each, times, equal_nan=True) for each in others):
        return None, False
    return in_full(times, count).reshape(shape), bool(results[0].recording_utc)


def _time_cells(table: Table, point: str) -> Iterator[list[str]]:
    """For each block. Dates are in ISO 8601, all with the same number of decimals."""
    if table.times is None:
        yield from ([] for _ in table.status)
    elif table.utc:
        dates = np.round(table.times * 1e6).astype("M8[us]")  # all that float64 holds of them
        known = dates[~np.isnat(dates)]
        unit = next(
            unit for unit in ("s", "ms", "us") if (known.astype(f"M8[{unit}]") == known).all()
        )
        for block in dates.astype(f"M8[{unit}]"):
            yield [f"{date}Z".replace("NaTZ", "") for date in np.datetime_as_string(block)]
    else:
        for block in table.times:
            yield [f"{time:.15g}".replace(".", point).replace("nan", "") for time in block.tolist()]


def _blocks(result: NodeResult, as_signal: bool) -> Array:
    """Blocks × the snapshots in each × n."""
    values = result.signal if as_signal and result.signal is not None else result.x
    if result.has_frames:
        return np.atleast_3d(values).swapaxes(1, 2)
    return np.atleast_2d(values.T)[:, None]


def _inert(name: str) -> str:
    """Text that no spreadsheet runs, whichever separator it splits at, and no terminal obeys."""
    marks, at_start = [], True
    for mark in name:
        if at_start and mark in "=+-@＝＋－＠":
            marks.append("'")
        marks.append(printable(mark))
        at_start = mark in ",;" or (at_start and mark in ' "')
    return "".join(marks)
