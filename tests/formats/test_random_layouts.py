"""Random tables in random layouts are read exactly or refused, and never misread."""

import gzip
import os
import random
from datetime import datetime, timedelta

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.text.tables import Hints
from cbdsbl.formats.text.text_tables import read_text_table

EXAMPLES = int(os.environ.get("LAYOUT_EXAMPLES", "300"))
NAMES = ["temp", "rh", "Druck", "température", "flow rate", "CH1", "x", "p (hPa)", "v_2", "a, b"]
TITLES = ["Bench test", "Logger 7", "Rate{0}250", "Site{0}Shed", "Exported 2024-03-01 10:00", ""]
TITLES += ["Serial: 00412, firmware 1.2", "Gain{0}1.5{0}V/V", "Zürich; north wall"]
UNITS = ["°C", "%", "hPa", "m/s", "V", "mm", "[K]", "-"]
COMMENTS = ["# paused", "# 12{0}13{0}14", "% gain 1.5", "// it's 5\" long", ""]
FOOTERS = ["End of data", "Total{0}1234", "EOF"]
GAPS = ["", "NaN", "NA", "N/A", "#N/A", "null", "-", "--.-", "-1.#IND", "-nan(ind)", "?"]
CLOCKS = ["%Y-%m-%dT%X", "%Y-%m-%d %X", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%X", "%d-%b-%Y %X"]
ENCODINGS = ["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]


def column(rng, length, decimal, gap):
    """The cells of a signal, and their values."""
    style = rng.choice([".0f", ".1f", ".2f", ".3f", ".6f", "g", ".3e", "+.2f", ",.2f"])
    centre, spread = rng.choice([0, 20, -40, 1000, 50_000]), rng.choice([1, 10, 400])
    cells = [format(rng.gauss(centre, spread), style) for _ in range(length)]
    values = [float(cell.replace(",", "")) for cell in cells]
    if decimal == ",":
        cells = [cell.translate(str.maketrans(",.", ".,")) for cell in cells]
    for at in rng.sample(range(length), 0 if gap is None else rng.randrange(3)):
        cells[at], values[at] = gap, np.nan
    return cells, values


def example(seed):
    """A file's bytes, the names of its columns, its signals, and the place of the first."""
    rng = random.Random(seed)

    def sometimes(chance=0.3):
        return rng.random() < chance

    delimiter, decimal = rng.choice(",,;;\t\t |"), rng.choice("..,")
    length, width = rng.randint(8, 40), rng.randint(1, 5)
    clock = rng.choice(CLOCKS) if sometimes(0.5) else None
    gap = rng.choice(GAPS[delimiter == " " or width == 1 :]) if sometimes() else None
    cells, values = zip(*(column(rng, length, decimal, gap) for _ in range(width)), strict=True)
    names, units = rng.sample(NAMES, width), rng.choices(UNITS, k=width)
    if clock:
        times = (datetime(2024, 3, 15, 9) + timedelta(minutes=7 * at) for at in range(length))
        cells = ([time.strftime(clock) for time in times], *cells)
        names, units = ["time", *names], [rng.choice(["UTC", "-"]), *units]
    quote_all, trailing = sometimes(0.15), delimiter * sometimes(0.15)
    between = delimiter + " " * (delimiter != "\t" and sometimes(0.2))

    def line(row):
        quoted = (
            f'"{cell}"' if quote_all or delimiter in cell or ", " in cell else cell for cell in row
        )
        return between.join(quoted) + trailing

    def some(choices, most):
        return [text.format(delimiter) for text in rng.sample(choices, rng.randint(1, most))]

    lines = [line(row) for row in zip(*cells, strict=True)]
    for comment in some(COMMENTS, 2) if sometimes() else ():
        lines.insert(rng.randrange(1, length), comment)
    if named := sometimes(0.8):
        lines[:0] = [line(names), line(units)][: 1 + sometimes()]
        lines[:0] = some(TITLES, 3) if sometimes() else ()
    lines += some(FOOTERS, 1) if sometimes(0.15) else ()
    end = rng.choice(["\n", "\n", "\r\n", "\r"])
    data = (end.join(lines) + end * sometimes(0.8)).encode(rng.choice(ENCODINGS))
    data = gzip.compress(data) if sometimes(0.05) else data
    return data, names if named else None, np.transpose(values), int(bool(clock))


def outcome(path, seed):
    data, names, values, first = example(seed)
    path.write_bytes(data)
    try:
        table = read_text_table(path, Hints())
    except InputError:
        return "refused"
    if any(text.count <= len(table.samples) / 2 for text in table.text.values()):
        return "refused"  # as text in a channel, once the channels are chosen
    if len(table.text) == table.samples.shape[1]:
        return "refused"  # as having no signal
    if table.notes and "one number or two" in table.notes[0] and values.shape[1] == 1:
        return "doubted"  # the same bytes are two columns of whole numbers
    if len(table.samples) < len(values) and "hold no samples" in " ".join(table.notes):
        empty = np.isnan(values).all(axis=1)  # such a row is skipped and named, if it has no mark
        values = values[~empty]
    if not np.array_equal(table.samples[:, first:], values, equal_nan=True):
        return "wrong values"
    if table.names != names:
        return "wrong names"
    again = read_text_table(path, table.description)
    same = again.names == names and np.array_equal(again.samples, table.samples, equal_nan=True)
    return "read" if same and again.description == table.description else "wrong description"


def test_a_table_is_read_exactly_or_refused(tmp_path):
    outcomes = [outcome(tmp_path / "r.txt", seed) for seed in range(EXAMPLES)]
    assert not {seed: found for seed, found in enumerate(outcomes) if found.startswith("wrong")}
    assert outcomes.count("read") > 0.9 * EXAMPLES
