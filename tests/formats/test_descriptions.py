"""What a table's columns mean: its times, its sensors, and the description that says so."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from typer.testing import CliRunner

from cbdsbl.cli.about import application_of
from cbdsbl.cli.inspect import inspect
from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.reader import open_recording
from cbdsbl.formats.text.tables import Hints

K = np.arange(48)
A, B = np.round(20 + np.sin(K / 5), 3), np.round(-18 + np.cos(K / 7), 3)
START = 1_718_013_600  # 2024-06-10 10:00 UTC


def at(seconds, zone=UTC):
    return datetime.fromtimestamp(int(seconds), zone).replace(tzinfo=None)


@pytest.fixture
def read(tmp_path):
    """Also checks that the description reads the file again in the same way."""

    def read(names, rows, **hints):
        (path := tmp_path / "r.csv").write_text("\n".join([names, *rows, ""]))
        with open_recording([path], None, Hints(**hints)) as first:
            described = first.description
        with open_recording([path], described.columns, replace(described, columns=())) as again:
            assert (again.names, again.utc) == (first.names, first.utc)
            np.testing.assert_equal((again.samples, again.times), (first.samples, first.times))
        return first

    return read


def said(source):
    return " ".join(source.notes)


@pytest.mark.parametrize("name", ["id", "sensor_id", "device"])
@pytest.mark.parametrize("sends", [1, 9])
def test_a_radio_repeats_itself_and_one_sensor_is_busier(read, name, sends):
    rows = []
    for k in K:
        rows += [f"{at(START + 60 * k)},7,{A[k]}"] * 3
        rows += [f"{at(START + 60 * k + s)},{s},{B[k] + 9 * s}" for s in (1, 1, 2)]
        rows += [f"{at(START + 60 * k + 5 * n)},7,{A[k]}" for n in range(1, sends)]
    source = read(f"time,{name},t", rows)
    assert (source.names, source.description.series) == (["7", "1", "2"], [name])
    np.testing.assert_allclose(source.samples, np.column_stack([A, B + 9, B + 18]))
    assert source.times.tolist() == (START + 60 * K).tolist()
    assert "7 (96), 1 (48)" in said(source)


def test_a_lone_sensors_repeats_count_once(read):
    source = read("time,t", [f"{at(START + 60 * k)},{A[k]}" for k in K for _ in range(1 + k % 3)])
    assert source.samples[:, 0].tolist() == A.tolist()
    assert "Dropped 48 rows" in said(source)


def test_a_coarse_clock_keeps_equal_readings(read):
    values = np.round(np.arange(200) / 2.7)
    source = read("time,t", [f"{at(START + n // 4)},{value}" for n, value in enumerate(values)])
    assert source.samples[:, 0].tolist() == values.tolist()


def test_a_switch_under_a_coarse_clock_is_one_series(read):
    rows = [f"{at(START + k // 4)},{who},{k % 2}" for k in K for who in "pq"]
    assert read("time,sensor,on", rows).samples.T.tolist() == [(K % 2).tolist()] * 2


@pytest.mark.parametrize(("tick", "levels"), [(1, 2), (1, 5), (60, 2)])
def test_a_switch_that_changes_with_the_clock_keeps_its_rows(read, tick, levels):
    ticks = np.arange(2, 190) // 4
    rows = [f"{at(START + tick * k)},{k % levels}" for k in ticks]
    assert read("time,on", rows).samples[:, 0].tolist() == (ticks % levels).tolist()
    both = read("sensor,time,on", [f"{who},{row}" for row in rows for who in "pq"])
    assert both.samples.T.tolist() == [(ticks % levels).tolist()] * 2


def test_a_switch_that_a_radio_repeats_counts_once(read):
    rows = [f"{at(START + k * k)},{k % 2}" for k in K for _ in range(3)]
    assert read("time,open", rows).samples[:, 0].tolist() == (K % 2).tolist()


def test_a_column_of_numbers_that_may_name_sensors_is_named(read):
    rows = [f"{who},{values[k]}" for k in K for who, values in ((12, A), (200, B))]
    assert "If unit names sensors" in said(read("unit,t", rows))
    assert "names sensors" not in said(read("on,t", [f"{k % 2},{A[k]}" for k in K]))


@pytest.mark.parametrize("hops", [3, 12, 30])
@pytest.mark.parametrize("names", ["", "time,sensor_id,level"])
def test_sensors_numbered_in_even_steps_are_no_counter(read, hops, names):
    levels = np.random.default_rng(0).integers(-40, 0, hops) + A[:, None]
    rows = [f"{at(START + k)},{500 + 25 * h},{levels[k, h]}" for k in K for h in range(hops)]
    assert read(names, rows).samples.tolist() == levels.tolist()


@pytest.mark.parametrize("hop", ["{}000", "88.{}"])
def test_a_sweep_over_nothing_but_noise(read, hop):
    levels = np.random.default_rng(0).normal(-30, 1, (48, 12)).round(2)
    rows = [f"{at(START + k)},{hop.format(50 + h)},{levels[k, h]}" for k in K for h in range(12)]
    assert read("time,f,level", rows).samples.tolist() == levels.tolist()


def test_a_level_that_rises_in_steps_names_no_sensors(read):
    rows = [f"{at(START + 60 * (k // 6))},3.3,{k // 8}" for k in K]
    assert read("time,u,v", rows).samples[:, 1].tolist() == (K // 8).tolist()


def test_a_sawtooth_is_no_sweep(read):
    k = np.arange(200)
    coarse = read("time,u,v", [f"{at(START + n // 4)},{18 + n % 7},{A[n % 48]}" for n in k])
    assert coarse.samples.T.tolist() == [(18 + k % 7).tolist(), A[k % 48].tolist()]
    assert read("u,row", [f"{18 + n % 7},{n % 50}" for n in k]).names == ["u"]


@pytest.mark.parametrize(("name", "apart"), [("id", 0.1), ("unit", 30)])
def test_sensors_that_each_keep_their_own_pace(read, name, apart):
    rows = [f"{at(START + 60 * k + s)},{s},{A[k] + apart * s}" for k in K for s in (1, 3)]
    assert read(f"time,{name},t", rows).names == ["1", "3"]


def test_two_sensors_under_one_name_are_never_averaged(read):
    def rows(often):
        own = [f"{at(START + 60 * k)},{who},in,{A[k]}" for k in K for who in "pq"]
        return own + [f"{at(START + 60 * k)},p,out,{B[k]}" for k in K[::often]]

    assert read("time,sensor,side,t", rows(1)).names == ["p in", "q in", "p out"]
    with pytest.raises(InputError, match="--series sensor,side"):
        read("time,sensor,side,t", rows(1), series=["sensor"])
    with pytest.raises(InputError, match="No column tells them apart"):
        read("time,sensor,side,t", [row.replace("out", "in") for row in rows(1)])
    rare = read("time,sensor,side,t", rows(20))
    assert rare.samples[:, 0].tolist() == A.tolist()
    assert "(3 times). Give --series sensor,side" in said(rare)


@pytest.mark.parametrize("per_stamp", [1, 4])
@pytest.mark.parametrize("every", [4, 24])
def test_jumps_are_counted_however_many(read, every, per_stamp):
    times = START + 60 * K + 86_400 * (K // every)
    rows = [f"{at(times[k])},{A[k] + n / 100}" for k in K for n in range(per_stamp)]
    assert f"its step of 60 s {48 // every - 1} time" in said(read("time,a", rows))


def test_a_log_of_changes_is_held(read):
    changes = [f"{at(START + 60 * k)},plug,{watts}" for k, watts in ((0, 0), (20, 900), (22, 0))]
    rows = [f"{at(START + 60 * k)},room,{A[k]}" for k in K] + changes
    held = read("time,sensor,value", rows, hold=True)
    assert held.samples.T.tolist() == [A.tolist(), [900 * (k in (20, 21)) for k in K]]
    assert "--hold" in said(read("time,sensor,value", rows))
    alone = read("time,watts", [row.replace("plug,", "") for row in changes], hold=True)
    assert alone.samples[:, 0].tolist() == [0] * 10 + [900, 0]
    changes.insert(2, f"{at(START + 60 * 21)},plug,890")
    assert "--missing" not in said(read("time,sensor,value", rows[:48] + changes, hold=True))


def test_several_files_share_a_description_and_are_held(tmp_path):
    logs = {
        "plug.csv": [
            "time,watts",
            *(f"{START + s},{w}" for s, w in ((0, 0), (600, 900), (720, 0))),
        ],
        "room.csv": ["time;t", *(f"{START + 7 + 20 * k};{'' if k == 3 else A[k]}" for k in K)],
    }
    for name, lines in logs.items():
        (tmp_path / name).write_text("\n".join([*lines, ""]))
    with open_recording([tmp_path], None, Hints(hold=True)) as source:
        assert set(source.read(0, source.length)[:, 0]) == {0, 900}
    assert (source.description.time_format, source.description.delimiter) == (["unix"], None)
    with open_recording([tmp_path]) as source:
        assert source.gaps == [0, 1]


def serial(seconds):
    return seconds / 86_400 + 25_569


@pytest.mark.parametrize(
    ("names", "cell", "hints"),
    [
        ("when", lambda t: f"{at(t):%y.%m.%d %X}", {}),
        ("when", lambda t: f"{at(t):%d.%m.%y %X}", {}),
        ("when", lambda t: f"{at(t - 7 * 3600)} PDT", {"time_zone": "Asia/Tokyo"}),
        ("when", lambda t: f"{at(t + 7200)} CEST", {}),
        ("when", lambda t: f"{at(t + 19_800)} IST", {"time_zone": "Asia/Kolkata"}),
        ("when", lambda t: at(t - 5 * 3600), {"time_zone": "-05:00"}),
        ('"Date Time, GMT-07:00"', lambda t: at(t - 7 * 3600), {}),
        ("Time (Europe/Paris)", lambda t: at(t + 7200), {}),
        ("when", lambda t: f"{at(t + 7200)} GMT+2", {}),
        ("when", lambda t: f"{at(t + 7200)} (CEST)", {}),
        ("when", lambda t: at(t).ctime(), {}),
        ("when", lambda t: f"{at(t - 4 * 3600):%a %b %d %X} EDT 2024", {}),
        ("time west", at, {}),
        ("time", lambda t: t, {"time_zone": "+03:00"}),
        ("Date", lambda t: f"{serial(t):.6f}", {}),
        ("Timestamp", lambda t: f"{serial(t):.6f}", {}),
        ("Date,Time", lambda t: f"{serial(t) // 1:.0f},{serial(t) % 1:.12f}", {}),
        ("x", lambda t: serial(t), {"time_columns": ["x"], "time_format": ["serial"]}),
        ("sent,got", lambda t: f"{at(t - 9)},{at(t)}", {"time_columns": ["got"]}),
    ],
)
def test_times_mean_what_they_say(read, names, cell, hints):
    times = START + 3600 * K
    source = read(f"{names},a", [f"{cell(t)},{a}" for t, a in zip(times, A, strict=True)], **hints)
    assert (source.names, source.utc) == (["a"], True)
    np.testing.assert_allclose(source.times, times, rtol=0, atol=1e-3)


def test_what_a_time_leaves_open_is_asked_for(read):
    rows = [f"06/10/2024 {at(START + k):%X} CST,{A[k]}" for k in K]
    assert all(option in said(read("t,a", rows)) for option in ("--time-zone", "--time-format"))
    assert "BST names no one zone" in said(
        read("t (BST),a", [f"{at(START + k)},{A[k]}" for k in K])
    )
    assert read("t,a", rows, time_format=["mdy"]).times[0] == START
    for hints, words in [
        ({"time_format": ["unix"]}, "takes ymd"),
        ({"time_format": ["ymd"]}, "no times as ymd"),
        ({"time_format": ["mdy", "hms"]}, "a column for each"),
        ({"time_columns": ["u"]}, "no column u"),
        ({"time_zone": "Mars/Olympus"}, "unknown here"),
    ]:
        with pytest.raises(InputError, match=words):
            read("t,a", rows, **hints)


@pytest.mark.parametrize(
    ("name", "rate"), [("time", 10), ("time", 4), ("time", 240), ("t", 48_000), ("time_s", 24)]
)
def test_seconds_are_no_serial_dates(read, name, rate):
    source = read(f"{name},a", [f"{45_123.5 + k / rate},{A[k]}" for k in K])
    assert (source.times[0], source.utc) == (45_123.5, False)


@pytest.mark.parametrize("step", [1, 900, 4 * 3600, 6 * 3600, 86_400])
def test_serial_dates_under_a_bare_name(read, step):
    source = read("time,a", [f"{serial(START + step * k):.8f},{A[k]}" for k in K])
    np.testing.assert_allclose(source.times, START + step * K, rtol=0, atol=0.002)
    assert "Read it as serial" in said(source)


@pytest.mark.parametrize("order", ["in turn", "in blocks", "newest first"])
@pytest.mark.parametrize("step", [600, 3600])
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_the_hour_that_autumn_repeats_is_kept(read, zone, step, order):
    change = datetime(2023, 11, 5, 6, tzinfo=UTC) - timedelta(seconds=20 * step)
    times, rules = change.timestamp() + step * K, ZoneInfo("America/New_York")
    rows = [f"{at(times[k], rules)},{who},{v[k]}" for k in K for who, v in (("p", A), ("q", B))]
    rows = {"in turn": rows, "in blocks": rows[::2] + rows[1::2], "newest first": rows[::-1]}[order]
    source = read("time,sensor,value", rows, time_zone=zone)
    assert source.samples[:, source.names.index("p")].tolist() == A.tolist()
    assert source.times.tolist() == (times - (0 if zone else 4 * 3600)).tolist()


def test_many_rows_that_share_their_stamps(read):
    rows = [f"{at(START + k)},{who},{k % 7}" for k in range(400) for who in "pqr"]
    assert read("time,sensor,value", rows).times.tolist() == list(range(START, START + 400))


def test_an_index_of_something_is_a_signal(read):
    rows = [f"{k},{k // 9},0,{70 + k // 4},{k % 16}" for k in K]
    source = read("index,UV index,fire index,heatIndex,Sample Index", rows)
    assert source.names == ["UV index", "fire index", "heatIndex"]


def test_inspect_prints_options_that_read_the_same(tmp_path):
    rows = [f"{at(START + 30 * k):%d.%m.%Y;%X};ok;{'' if k == 9 else A[k]};{B[k]}" for k in K]
    text = "\n".join(["day;clock;state;a;b", *rows, ""])
    (path := tmp_path / "r.csv").write_text(text)

    def run(*words):
        done = CliRunner().invoke(
            application_of({"inspect": inspect}), ["inspect", str(path), *words]
        )
        assert done.exit_code == 0, done.output
        return done.output

    found = json.loads(run("--json"))
    assert found["channels"][0] == {
        "name": "a", "samples": 48, "rate": 1 / 30, "start": "2024-06-10T10:00:00Z",
        "end": "2024-06-10T10:23:30Z", "span": 1410, "gaps": 1, "first": A[:4].tolist(),
    }  # fmt: skip
    assert {"--time-columns=day,clock", "--time-format=dmy,hms"} < set(found["options"])
    assert json.loads(run("--json", *found["options"]))["channels"] == found["channels"]
    for words in ("--columns=a,b", "every 30 s", "1,410 s", "20, 20.199", "Left out (text)"):
        assert words in run()
