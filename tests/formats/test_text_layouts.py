"""Layouts that read two ways, the count of what was not used, and early refusals."""

import bz2
import gzip
import lzma
import tracemalloc
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, to_excel

from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.formats.text.tables import Hints

K = np.arange(30)
BOTH = np.column_stack([np.round(7 + np.sin(K), 2), np.round(90 + np.cos(K / 2), 1)]).tolist()
TRACE = np.round(500 * np.sin(np.arange(203) / 9)).tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "r.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, None, Hints(**hints))

    return read


def lines(head, row):
    return head + "".join(row.format(k=k + 1, a=a, b=b) + "\n" for k, (a, b) in enumerate(BOTH))


@pytest.mark.parametrize("title", ["", "GROUND MOTION IN UNITS OF MILLI G\n"])
@pytest.mark.parametrize("width", [4, 10])
def test_a_wrapped_trace_needs_an_option(read, title, width):
    rows = (TRACE[at : at + width] for at in range(0, len(TRACE), width))
    content = title + "".join(" ".join(map(str, row)) + "\n" for row in rows)
    with pytest.raises(InputError, match=r"--wrapped.*--channels columns"):
        read(content)
    assert read(content, wrapped=True).samples.T.tolist() == [TRACE]
    assert read(content, channels="columns", header=0).samples[0].tolist() == TRACE[:width]


def test_channels_that_move_together_are_no_wrapped_trace(read):
    common = np.random.default_rng(0).standard_normal((60, 1))
    for gains in (np.ones(20), np.sin(np.linspace(0.01, 3.13, 20))):
        rows = (common * gains).tolist()
        content = "".join(",".join(map(str, row)) + "\n" for row in rows)
        assert read(content).samples.tolist() == rows


@pytest.mark.parametrize(
    ("head", "row", "names"),
    [
        ('"a" "b"\n', '"{k}" {a} {b}', ["a", "b"]),
        ("a,b\n", "plot{k},{a},{b}", ["a", "b"]),
        ("time a b\n", "2024-03-15 10:{k:02}:00 {a} {b}", ["a", "b"]),
        ("time,a\n", "10:{k:02},{a},{b}", ["a", "2"]),
        ("index\ta\n", "{k}\t{a}\t{b}", ["a", "2"]),
        ("when;a;\n", "10:{k:02};{a};{b}", ["a", "2"]),
    ],
)
def test_names_that_are_one_short(read, head, row, names):
    recording = read(lines(head, row))
    assert (recording.names, recording.samples.tolist()) == (names, BOTH)


def test_names_that_fit_two_ways_are_refused(read):
    content = lines("a\tb\n", "{a}\t{b}\t{a}")
    with pytest.raises(InputError, match="--header: 1 if"):
        read(content)
    assert read(content, header=1).names == ["a", "b", "2"]
    with pytest.raises(InputError, match="--decimal ,"):
        read(lines("time,a\n", "10:{k:02},{a}").replace(".", ","))


def test_a_comma_between_digits_is_never_split_in_silence(read):
    for content in ("p (hPa)\n990,5\n991,2\n", "20,50\n20,05\n", "1,5e+02\n2,5e+02\n"):
        with pytest.raises(InputError, match="one number or two"):
            read(content)
        assert read(content, decimal=",").samples.shape == (2, 1)
    assert "one number or two" in read("512,300\n498,310\n505,290\n").notes[0]
    assert read("Rig\n512,30\n498,311\n505,9\n").samples.shape == (3, 2)
    pairs = [[18 + k % 7, 40 + k * k % 19] for k in range(50)]
    assert read("Rig\n" + "".join(f"{a},{b}\n" for a, b in pairs)).samples.tolist() == pairs
    with pytest.raises(InputError, match="one number or two"):
        read("p\n" + "".join(f"{18 + k % 7},{k % 10}\n" for k in range(50)))
    spaced = read(lines("time a b\n", "10:{k:02} {a} {b:.2e}").replace(".", ","))
    assert spaced.samples.tolist() == BOTH


@pytest.mark.parametrize(
    "mark", ["-1.#J", "1.#QNAN0", "-1.#IND00", "1.$", "---.--", "**.*", "NaNQ"]
)
def test_more_marks_of_a_gap(read, mark):
    assert read(f"a,b\n1.5,7\n{mark},5\n3.5,6\n").samples[:, 0].tolist() == [1.5, 2.5, 3.5]


def test_every_line_that_is_not_used_is_named(read):
    content = "Rig 4\n# new cable\na,b\nV,V\n1.5,2\n2.5,1,door open\n0.5,4\n,\n1.5,3\nThe end\n"
    for header in (None, 3):
        notes = " ".join(read(content, header=header).notes)
        for words in ("no samples: 1, 4, 8, 10.", "comment: 2.", "last column, on lines: 6."):
            assert words in notes


def read_sheet(path, clocks, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in [["Date", "a"], *([clock, *row] for clock, row in zip(clocks, BOTH, strict=True))]:
        book.active.append(row)
    book.save(path)
    recording = read_recording(path)
    assert (recording.names, recording.samples.tolist()) == (["a", "2"], BOTH)
    return recording.times.tolist()


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_a_workbook_has_dates_and_durations_in_either_system(tmp_path, epoch):
    hours, path = [timedelta(hours=hour) for hour in K.tolist()], tmp_path / "r.xlsx"
    dates = [datetime(2024, 3, 15, 10) + step for step in hours]
    assert read_sheet(path, dates, epoch) == (1_710_496_800 + 3600 * K).tolist()
    bare = [to_excel(date, epoch) for date in dates]
    assert read_sheet(path, bare, epoch) == (1_710_496_800 + 3600 * K).tolist()
    assert read_sheet(path, hours, epoch) == (3600 * K).tolist()


WIDE, NARROW = b"1.5," * 30_000 + b"2\n", b"1.5,2.5\n" * 2**17


@pytest.mark.parametrize(
    ("pack", "part", "parts", "cause"),
    [
        (bytes, WIDE, 100, "30,001 columns"),
        (gzip.compress, WIDE * 10, 300, "30,001 columns"),
        (gzip.compress, NARROW, 600, "limit of 512 MiB"),
        (lzma.compress, NARROW, 900, "limit of 512 MiB"),
        (bz2.compress, b"7" * 2**20, 400, "over 4 MiB"),
        (
            partial(gzip.compress, compresslevel=1),
            (b"1" + b"," * 1022 + b"2\n") * 1024,
            400,
            "limit of 2,048 MiB",
        ),
    ],
    ids=["wide", "wide and packed", "long gzip", "long xz", "one line", "empty cells"],
)
def test_a_file_past_a_limit_is_refused_from_its_start(read, pack, part, parts, cause):
    content = pack(part) * parts
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()
