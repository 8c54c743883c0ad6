"""Text recordings as loggers, instruments and dashboards export them."""

import bz2
import gzip
import lzma
import re
import sys

import numpy as np
import openpyxl
import pytest

from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.formats.text import guess, plain_text, text_tables
from cbdsbl.formats.text.matrix_csv import read_matrix
from cbdsbl.formats.text.tables import Hints

K = np.arange(40)
A, B = np.round(20 + 3 * np.sin(K / 3), 2), np.round(1000 + 9 * np.cos(K / 2), 1)
BOTH = np.column_stack([A, B])
START = 1_710_496_800  # 2024-03-15 10:00 UTC


def lines(row, head="", step=60):
    """`row` is formatted with a sample's number k, its values a and b, and its time t and epoch."""
    times = (np.datetime64(START, "s") + step * K).tolist()
    return head + "".join(
        row.format(k=k, a=A[k], b=B[k], t=times[k], epoch=START + step * k, ms=250 * k) + "\n"
        for k in K.tolist()
    )


CLEAN = lines("{t},{a},{b}", "time,a,b\n")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, name="r.csv", **hints):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(tmp_path / name, columns, Hints(**hints))

    return read


NAMED = {
    "a counter": lines("{t},{k},{a},{b}", "created,entry_id,a,b\n"),
    "a counter last": lines("{a},{b},{k}", "a,b,pkt\n"),
    "uptime": lines("{a},{b},{ms}", "a,b,uptimeMs\n"),
    "milliseconds": lines("{a},{ms},{b}", "a,t_ms,b\n"),
    "calendar": lines("{t:%Y,%m,%d,%H,%M},{a},{b}", "Year,Month,Day,Hour,Minute,a,b\n"),
    "day of year": lines("{t:%Y,%j,%H%M},{a},{b}", "YEAR,DOY,HHMM,a,b\n"),
    "buoy": lines(
        "{t:%Y %m %d %H %M} {a} {b} MM", "#YY MM DD hh mm a b c\n#yr mo dy hr mn m s ft\n"
    ),
    "logger": lines(
        '"{t}",{k},{a},{b}', "TOA5,x,CR6,1,y\nTS,RECORD,a,b\nTS,RN,Deg C,mb\n,,Avg,Smp\n"
    ),
    "odd units": lines("{t},{a},{b}", "Date,a,b\n,furlongs,firkins\n"),
    "statistics": lines("{t},{a},{b}", "time,a,b\nMin,17.5,991.5\nMean,20.1,1000.2\n"),
    "statistics by index": lines("{k},{a},{b}", "n,a,b\nMax,23,1009\n"),
    "scope": lines("{k},{a},{b},", "X,a,b,Start,Increment,\nSequence,Volt,Volt,-1e-05,1e-06\n"),
    "units in cells": lines("{t},{a} °C,{b}hPa", "time,a,b\n"),
    "units and commas": lines("{t};{a} %;{b} m/s", "time;a;b\n").replace(".", ","),
    "money": lines('{t},${a},"${b:,}"', "time,a,b\n"),
    "labels": lines("a:{a},b:{b}"),
    "labels and units": lines("a = {a} C\tb = {b} hPa"),
    "monitor": lines("{t:%X}.120 -> {a},{b}", "09:59:59.001 -> booting\n09:59:59.900 -> a,b\n"),
    "monitor with tabs": lines("[{t}] {a}\t{b}", "a\tb\n"),
    "logging": lines("{t},123 - INFO - a={a}, b={b}"),
    "a time and a space": lines("{t} {a};{b}", "a;b\n"),
    "a cut first line": CLEAN.replace("time,a,b\n", "5,1003.2\ntime,a,b\n"),
    "a date and an hour": lines("260,{t:%Y%m%d,%H},{a},{b}", "# STN,YYYYMMDD,HH,a,b\n", 3600),
    "units after a station": lines("s,{t},{a},{b}", "station,time,a,b\n,UTC,degree_C,decibar\n"),
    "types": lines("g\t{t}\t{a}\t{b}", "agency\tdatetime\ta\tb\n5s\t20d\t14n\t14n\n"),
    "one unit for all": lines("{ms},{a},{b}", "Source,a,b\nSecond,Value,Value\n"),
    "lists": lines("[{a}, {b}]", "a,b\n"),
    "bytes": lines("b'{a},{b}\\r\\n'", "b'a,b\\r\\n'\n"),
    "a sensor a line": lines("{t:%X}.1 -> a: {a}\n{t:%X}.2 -> b: {b}"),
    "a unit a sensor": lines("{t},a,{a} °C\n{t},b,{b} hPa", "Time,Metric,Value\n"),
    "C strings": CLEAN.replace("\n", "\0\n"),
    "padding": CLEAN + "\0" * 500,
}


@pytest.mark.parametrize("form", NAMED)
def test_every_export_gives_the_two_channels(read, form):
    recording = read(NAMED[form])
    assert (recording.names, recording.samples.tolist()) == (["a", "b"], BOTH.tolist())


@pytest.mark.parametrize(
    "content",
    [
        lines("{t:%Y %m %d %H %M %S} {a} {b}"),
        lines("{t:%Y %j %m %d %H %M} {a} {b}", " Hill\n 40.05 -88.37 213 m version 1\n"),
        lines("{t:%Y,%j,%H%M},{a},{b}"),
        lines("{t:%X} > {a}, {b}, {ms}"),
        lines("{epoch},{a},{b}", "3.5\n", step=-60),
        lines(",,,{ms}e-6,{a},,,,,{ms}e-6,{b},")
        .replace(",,,", "Record Length,40,Points,", 1)
        .replace("\n,,,", "\nSample Interval,2.5e-4,s,", 1)
        .replace("\n,,,", "\nSource,CH1,,", 1),
    ],
    ids=["calendar", "station", "day of year", "monitor", "newest first", "side settings"],
)
def test_exports_without_names(read, content):
    assert read(content).samples.tolist() == BOTH.tolist()


@pytest.mark.parametrize(
    "names", ["min,max", "mm,hr", "day,night", "sensor,channel", "count,id", "T,s", "MM,N"]
)
def test_signals_keep_their_place_whatever_their_names(read, names):
    whole = np.round(BOTH / [1, 3]).astype(int) + np.array([20, 0])
    text = "".join(f"{START + 60 * k},{a},{b}\n" for k, (a, b) in enumerate(whole))
    recording = read(f"time,{names}\n{text}")
    assert (recording.names, recording.samples.tolist()) == (names.split(","), whole.tolist())


@pytest.mark.parametrize(
    ("names", "clock", "zero"),
    [
        ("time", "{t:%Y-%m-%dT%X}Z", START),
        ("time", "{t}.500+01:30", START - 5400 + 0.5),
        ("when", "{t:%d.%m.%Y %H:%M}", START),
        ("when", "{t:%m/%d/%y %I:%M:%S %p}", START),
        ("when", "{t:%d-%b-%Y %X}", START),
        ("when", '"{t:%b %d, %Y %X}"', START),
        ("date,time", "{t:%Y/%m/%d,%X}", START),
        ("date", "{t:%Y%m%d%H%M%S}", START),
        ("ts", "{epoch}000", START),
        ("yr,mo,dy,hr,mn", "{t:%y,%m,%d,%H,%M}", START),
        ("clock", "{t:%X}", 36_000),
    ],
)
def test_the_clock_gives_the_times(read, names, clock, zero):
    recording = read(lines(clock + ",{a}", f"{names},a\n", step=1800))
    assert recording.names == ["a"]
    assert recording.times.tolist() == (zero + 1800 * K).tolist()
    assert recording.utc == (zero > 1e9)


def test_a_date_that_reads_two_ways_gives_no_date(read):
    recording = read(lines("03/04/2024 {t:%X},{a}", "time,a\n"))
    assert (recording.times[0], recording.utc) == (36_000, False)


def test_a_clock_is_never_the_only_channel(read):
    rare = "".join(f"{START + k},{'' if k % 5 else k % 3}\n" for k in K)
    for content in (lines("{epoch},ok", "time,state\n"), f"time,a\n{rare}"):
        with pytest.raises(InputError, match=r"no signal.*time or index"):
            read(content)


def test_prefixes_are_converted_and_other_units_refused(read):
    assert read("p\n900 W\n1.2 kW\n800 W\n0\n700 W\n").samples.ravel()[1] == 1200
    with pytest.raises(InputError, match=r"line 3 has '20\.98 °F'"):
        read(NAMED["units in cells"].replace("20.98 °C", "20.98 °F"))


@pytest.mark.parametrize("spelt", ["{}-", "({})"])
def test_accountants_negatives(read, spelt):
    content = lines("{t}," + spelt.format("{a}") + ",{b}", "time,a,b\n")
    assert read(content).samples.tolist() == (BOTH * [-1, 1]).tolist()


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1.234,5;2\n3;4,25\n", [[1234.5, 2], [3, 4.25]]),
        ("1,234.5\t2\n3\t4.25\n", [[1234.5, 2], [3, 4.25]]),
        ("1.5+2i,2\n3,(4-1j)\n", [[1.5 + 2j, 2], [3, 4 - 1j]]),
    ],
)
def test_a_matrix_and_a_recording_read_alike(read, tmp_path, content, values):
    assert read(content).samples.tolist() == values
    assert read_matrix(tmp_path / "r.csv")[0].tolist() == values


def test_a_lone_i_is_a_name_in_a_recording_and_a_number_in_a_matrix(read, tmp_path):
    assert read("i;j\n1;2\n4;3\n").names == ["i", "j"]
    (tmp_path / "phi.csv").write_text("1+i;2\ni;-j\n")
    assert read_matrix(tmp_path / "phi.csv")[0].tolist() == [[1 + 1j, 2], [1j, -1j]]


def test_marks_are_named_and_kept(read):
    marked = BOTH.copy()
    marked[[3, 9, 30], 0], marked[5, 1], marked[[7, 8], 1] = -200, -7999, -999
    content = "a,b,c\n" + "".join(f"{a},{b},9999\n" for a, b in marked)
    recording = read(content)
    assert recording.samples.tolist() == marked.tolist()
    for words in ("-200 in a (3 times)", "-7999 in b", "--missing=-999", "nothing but 9999"):
        assert words in " ".join(recording.notes)
    assert "Kept" not in " ".join(read(content, missing=["-200", "-999", "-7999"]).notes)


def test_clipping_and_switching_are_no_marks(read):
    clipped = np.clip(400 * np.sin(K), 0, 255).round()
    rows = zip(clipped, K // 4 % 2, strict=True)
    assert not read("a,b\n" + "".join(f"{a},{b}\n" for a, b in rows)).notes


ROWS = CLEAN.splitlines(keepends=True)


@pytest.mark.parametrize(
    ("content", "lost", "note"),
    [
        (CLEAN[:-11], 39, "unfinished line 41"),
        (CLEAN[:-5], 39, "unfinished line 41"),
        (CLEAN.replace(ROWS[9], ROWS[9][:23] + "\n"), 8, "torn lines.*: 10"),
        (CLEAN.replace(ROWS[9], ROWS[9][:23] + ROWS[9]), 8, "torn lines.*: 10"),
        (CLEAN.replace(ROWS[9], ROWS[9][:9] + "\0" * 512 + ROWS[9][22:]), 8, "NUL bytes: 10"),
        (CLEAN.replace(ROWS[9], ROWS[9][:23] + ROWS[0]), 8, "torn lines: 10"),
        (CLEAN.replace(ROWS[9], ROWS[9][:22] + "⸮\x02" + ROWS[9][22:]), 8, "torn lines: 10"),
    ],
    ids=["cut line", "cut cell", "short", "merged", "NUL", "restart", "noise"],
)
def test_a_torn_line_is_dropped_and_named(read, content, lost, note):
    recording = read(content)
    assert recording.samples.tolist() == np.delete(BOTH, lost, axis=0).tolist()
    assert re.search(note, " ".join(recording.notes))


def test_a_last_line_with_no_end_is_kept(read):
    assert read(CLEAN[:-1]).notes == read(CLEAN).notes
    assert "may be cut: 1007" in " ".join(read(CLEAN[:-3]).notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("".join(row[:23] + "\n" if at % 4 == 3 else row for at, row in enumerate(ROWS)), "line 4"),
        (lines("{a},{b}", "a,b\noops,1003.5\n"), "line 2 starts with 'oops'"),
        ((A * 99).astype("<i2").tobytes(), "binary"),
        (gzip.compress(CLEAN.encode())[:-30], "damaged"),
        (lzma.compress(CLEAN.encode())[:40] + bytes(99), "damaged"),
        (lines('{{"t":{epoch},"a":{a},"b":{b}}}'), "JSON"),
    ],
    ids=["many short lines", "a spoilt first sample", "binary", "cut gzip", "spoilt xz", "JSON"],
)
def test_what_is_not_torn_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(("suffix", "packer"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_packed_text(read, suffix, packer):
    recording = read(packer.compress(CLEAN.encode("utf-16")), name=f"r.csv.{suffix}")
    assert recording.samples.tolist() == BOTH.tolist()


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Logged in the shed"], ["Rate", 250], ["Gain", 1.5, "V/V"]]:
        book.active.append(row)
    data = book.create_sheet("Data")
    for row in [["a", "b"], *BOTH.tolist()]:
        data.append(row)
    book.save(tmp_path / "r.xlsx")
    recording = read_recording(tmp_path / "r.xlsx")
    assert recording.samples.tolist() == BOTH.tolist()
    assert "sheet Data" in recording.notes[0]


@pytest.mark.parametrize("cell", ["-nan(ind)", "nan(snan)", "NaN()"])
def test_a_nan_as_c_prints_it_is_a_gap_with_either_parser(tmp_path, monkeypatch, cell):
    (tmp_path / "r.csv").write_text("a,b\n" + "1.5,2\n" * 1500 + f"3,{cell}\n" + "1.5,2\n" * 3000)
    for bulk_bytes in (0, 2**30):
        monkeypatch.setattr(text_tables, "BULK_BYTES", bulk_bytes)
        table = text_tables.read_text_table(tmp_path / "r.csv", Hints())
        assert not table.text and np.argwhere(np.isnan(table.samples)).tolist() == [[1500, 1]]


SPOILS = ["", "# paused", "#{row}", "{names}", "{row:.22}", "{row}{row}", "Restarted", "{blank}"]


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("a,b", "{a},{b}"),
        ("1,2", "{a},{b}"),
        ("time;a;b;", "{t};{a};{b};"),
        ("time a b", "  {epoch}   {a} {b} \r"),
        ("time,a,b,note", '"{t}", {a} °C,"{b:,}","x,\n{k}"'),
        ("sensor,time,a", "p,{t},{a}\nq,{t},{b}"),
    ],
)
def test_the_compiled_parser_reads_as_the_plain_one(tmp_path, monkeypatch, names, row):
    bulk = pytest.importorskip("cbdsbl.formats.text.bulk")
    rng, path = np.random.default_rng(0), tmp_path / "r.csv"
    rows = lines(row + "\f").split("\f\n")[:-1] * 15
    for at in rng.choice(range(60, len(rows)), 20):
        rows[at] = rows[at].replace(str(A[at % 40]), rng.choice(["NA", "mq", "Null", "1e1"]))
    blank = re.sub(r"[^,;]", "", names)
    for at, spoil in zip(range(100, 600, 60), SPOILS, strict=False):
        if "\n" not in row or "{row" not in spoil:
            rows[at] = spoil.format(row=rows[at], names=names, blank=blank)
    text = "\n".join([names, *rows, "End of data\n"])
    path.write_bytes((text.replace(".", ",") if ";" in names else text).encode())
    monkeypatch.setattr(guess, "HEAD_ROWS", 50)
    plain = text_tables.read_text_table(path, Hints())
    taken, add = [], bulk.BulkParser.add
    monkeypatch.setattr(plain_text, "_MAPPED_BYTES", 0)
    monkeypatch.setattr(text_tables, "BULK_BYTES", 0)
    monkeypatch.setattr(text_tables, "_SMALLEST_PIECE", 100)
    monkeypatch.setattr(
        bulk.BulkParser,
        "add",
        lambda self, piece, quoted: add(self, piece, quoted) and not taken.append(len(piece)),
    )
    np.testing.assert_equal(vars(text_tables.read_text_table(path, Hints())), vars(plain))
    assert sum(taken) > len(text) / 2
    taken.clear()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    np.testing.assert_equal(vars(text_tables.read_text_table(path, Hints())), vars(plain))
    assert not taken
