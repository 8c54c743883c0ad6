"""Payloads as devices send them: their values, their clocks, their series, and advice."""

import asyncio
import json
import math
import shlex
from datetime import UTC, datetime
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbdsbl import InputError
from cbdsbl.agents.feeds.pipes import read_lines
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.formats.streams.advice import Advising, options_for
from cbdsbl.formats.streams.line_protocol import line_records
from cbdsbl.formats.streams.payloads import Received, WholeFrames
from cbdsbl.formats.streams.uptime import Uptime

T = 1_700_000_000
FIRST = T // 4
WHOLE = [(FIRST, [0, 1, 2, 3])]


def decoder(payload="json", m=4, window=4, **options):
    return payload_options(payload, window, **options)(m)


def send(to, payloads, arrivals=None, topic=""):
    """One a second from T on, unless `arrivals` says otherwise."""
    found = []
    for k, each in enumerate(payloads):
        text = each if isinstance(each, str | bytes) else json.dumps(each)
        data = text if isinstance(text, bytes) else text.encode()
        found += to.feed(Received(data, T + k if arrivals is None else arrivals[k], topic), 0)
    return [(number, [None if math.isnan(v) else v for v in y.tolist()]) for number, y, _ in found]


@pytest.mark.parametrize(
    ("text", "value"),
    [("21.5", 21.5), (" -3\r\n", -3), ('"21.5"', 21.5), ("+.5e1", 5), ("21.5\0", 21.5),
     ("21.5 °C", 21.5), ("21.5°C".encode("cp1252"), 21.5), ("\u221240%", -40), ("9.8 m/s2", 9.8),
     ("\ufeff7", 7), *[(lost, None) for lost in ("nan", "None", "unavailable", "Unknown", "null")]],
)  # fmt: skip
def test_a_bare_number(text, value):
    assert send(decoder("number", m=1), [text]) == [(FIRST, [value])]


@pytest.mark.parametrize(
    "text",
    ["21,5", "1,234.5", "1 234", "21.5 48.0", "0x1F", "0xF", "12:30", "2023-11-14", "1.5e", "inf",
     "ON", "true", "offline", "1e999", "21.5 C 48 %", '{"value": 1}'],
)  # fmt: skip
def test_what_only_starts_like_a_number_is_refused(text):
    with pytest.raises(InputError, match="finite number"):
        send(decoder("number"), [text])


def test_a_nested_value_is_answered_with_its_path():
    with pytest.raises(InputError, match=r"--value-field ENERGY\.Power"):
        send(decoder(value_field="ENERGY"), [{"ENERGY": {"Power": 3}}])


@pytest.mark.parametrize("word", ["nan", "-nan", "NAN", "inf", "-inf", "ovf", "undefined"])
def test_a_bare_word_in_another_field_costs_nothing(word):
    lines = [f'{{"name": "a \\" nan", "value": {s}, "other":{word}}}' for s in range(4)]
    assert send(decoder(names=['a " nan']), lines) == WHOLE


def test_a_frame_may_be_quoted_and_in_a_windows_encoding():
    text = '{"frame": "7", "at": "Mühle", "y": ["0.5", -1, nan, "unavailable", " 2e1"]}'
    for encoding in ("utf-8", "cp1252", "utf-16"):
        assert send(WholeFrames(), [text.encode(encoding)]) == [(7, [0.5, -1, None, None, 20])]
    for bad in (True, "1,5", "2 V"):
        with pytest.raises(InputError, match="not numeric"):
            send(WholeFrames(), [{"y": [1.0, bad]}])


def test_frames_are_numbered_by_their_time():
    stamps = [T - 0.01, (T + 4) * 1000 + 20, "2023-11-14T22:13:32Z"]
    frames = [{"timestamp": stamp, "frame": 0, "y": [1]} for stamp in stamps]
    assert [n - FIRST for n, _ in send(decoder("frame"), frames)] == [0, 1, 3]
    assert send(decoder("frame", time_field="arrival"), frames[2:]) == [(FIRST, [1])]
    with pytest.raises(InputError, match='no "timestamp"'):
        send(decoder("frame"), [{"y": [1]}])


def test_line_protocol_is_unescaped():
    line = rb'a\ b\,c,k\=1=v\ 1,z=\x f\ 1=-1.5e3,i=-7i,u=7u,s="x, y=\"1\" \\",b=T 1700000000'
    assert list(line_records(b"# note\n\n" + line + b"\r\n")) == [
        {
            "name": "a b,c",
            "tags": {"k=1": "v 1", "z": r"\x"},
            "fields": {"f 1": "-1.5e3", "i": -7, "u": 7, "s": 'x, y="1" \\', "b": True},
            "timestamp": T,
        }
    ]


@pytest.mark.parametrize("stamp", [lambda s: (T + s) * 10**9, lambda s: T + s, lambda s: ""])
def test_line_protocol_is_filtered_and_survives_a_bad_line(stamp):
    lines = [
        f"cpu,host=a idle=9\nair,host=b t=9\nair,host=a\nair,host=a rh=40,t={s}i {stamp(s)}"
        for s in range(4)
    ]
    to = decoder("influx", value_field="t", names=["air"], where=["tags.host=a"])
    assert send(to, lines) == WHOLE and to.dropped == {"unreadable": 4}


@pytest.mark.parametrize(
    ("payload", "first", "other", "words"),
    [
        ("influx", "air,room=a value=1", "air,room=b value=1", "--where tags.room=a"),
        ("json", {"name": "a", "value": 1}, {"name": "b", "value": 1}, "--where name=a"),
        ("json", {"device_id": 1, "value": 1}, {"device_id": 2, "value": 1}, "device_id=1"),
        ("json", {"TempUnit": "C", "value": 1}, {"TempUnit": "F", "value": 1}, "TempUnit=C"),
        ("number", "1 W", "1 kW", "one unit"),
        ("senml", [{"n": "a", "u": "%RH", "v": 1}], [{"n": "a", "bu": "lat", "v": 1}], "a@%RH"),
    ],
)
def test_two_series_are_never_merged(payload, first, other, words):
    to = decoder(payload)
    send(to, [first, first])
    with pytest.raises(InputError, match=words):
        send(to, [other])


def test_a_label_that_may_vary_is_let_go():
    lines = [f"air,state=s{s} value={s}" for s in range(4)]
    assert send(decoder("influx", where=["tags.state=*"]), lines) == WHOLE


def test_a_label_is_one_however_it_is_spelt_or_if_it_is_left_empty():
    spellings = ["caf\u00e9", "cafe\u0301 ", None, ""]
    readings = [
        {"name": "cafe\u0301", "device": each, "value": s} for s, each in enumerate(spellings)
    ]
    assert send(decoder(names=["caf\u00e9"]), readings) == WHOLE


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_files_lines_have_no_arrival(tmp_path, end):
    async def read():
        return [line async for line in read_lines(str(tmp_path / "log"))]

    (tmp_path / "log").write_bytes(f"1{end}2{end}3".encode())
    lines = asyncio.run(read())
    assert lines == [b"1", b"2", b"3"] and all(math.isnan(line.arrival) for line in lines)


def test_topics_are_series():
    to = decoder("number", m=2, names=["a/x,a/y"])
    assert send(to, ["2"], topic="a/y") + send(to, ["online"], topic="a/status") == []
    assert send(to, ["1"], topic="a/x") == [(FIRST, [1, 2])]
    to = decoder("number")
    send(to, ["1"], topic="a/x")
    with pytest.raises(InputError, match=r"'a/x' and 'a/y'\. Choose one with --names a/x"):
        send(to, ["2"], topic="a/y")


def test_senml_series_are_chosen_by_unit():
    pack = [{"bn": "dev", "bt": T, "bu": "%RH"}]
    for s in range(4):
        pack += [{"t": s, "v": s}, {"u": "lon", "t": s, "v": 24.3}]
    for names in ("dev@%RH", "@%RH"):
        assert send(decoder("senml", names=[names]), [pack]) == WHOLE
    with pytest.raises(InputError, match="both '%RH' and 'lon'"):
        send(decoder("senml", names=["dev"]), [pack])


def local(seconds):
    return datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None).isoformat()


def test_a_local_time_takes_its_zone_through_the_end_of_summer_time():
    change = 1_698_541_200  # 03:00 became 02:00 in Paris
    times = range(change - 7200, change + 7200, 900)
    readings = [{"timestamp": local(t + 3600 + 3600 * (t < change)), "value": 1} for t in times]
    found = send(decoder(m=1, window=900, time_zone="Europe/Paris"), readings, times)
    assert [900 * number for number, _ in found] == list(times)


@pytest.mark.parametrize(
    ("stamp", "options", "words"),
    [
        (lambda t: local(t + 3600), {}, "1 h ahead of this machine's, so its windows may"),
        (lambda t: local(t - 5 * 3600), {}, "give the right --time-zone"),
        (lambda t: t + 1.5, {}, "1.5 s ahead"),
        (lambda t: (t - T) * 1000, {}, "add --uptime"),
        (lambda t: local(t + 3600), {"time_zone": "+01:00"}, ""),
        (lambda t: t - 1.5, {}, ""),
        (lambda t: t - 3600 + 100 * (t - T), {}, ""),  # a backlog
    ],
)
def test_a_clock_that_is_off_is_named(stamp, options, words, caplog):
    send(decoder(**options), [{"timestamp": stamp(T + s), "value": 1} for s in range(8)])
    assert words in caplog.text if words else "sensor's clock" not in caplog.text


def test_arrivals_that_say_nothing_are_reported(caplog):
    with pytest.raises(InputError, match="a file keeps no time"):
        send(decoder("number"), ["1"], [math.nan])
    send(decoder(), [{"Time": "x", "value": 1}] * 8)
    assert "--time-field Time" in caplog.text and "all at once" not in caplog.text
    send(decoder("number"), ["1"] * 8, [T + k / 1000 for k in range(8)])
    assert "all at once" in caplog.text


def placed(counts, arrivals, step=0):
    clock = Uptime(1000, Fraction(step))
    pairs = zip(counts, arrivals, strict=True)
    return [float(clock.place([Fraction(count)], T + now)[0] - T) for count, now in pairs]


@pytest.mark.parametrize(
    ("counts", "arrivals", "times"),
    [
        ([9000, 10000, 11000], [0, 1.4, 2], [0, 1, 2]),
        ([2**32 - 500, 500, 1500], [0, 1.4, 2], [0, 1, 2]),
        ([2**30 - 500, 500, 1500], [0, 1.4, 2], [0, 1, 2]),
        ([2**31 - 500, 500 - 2**31, 1500 - 2**31], [0, 1.4, 2], [0, 1, 2]),
        ([2**32 - 1500, 500, 2**32 - 500, 1500], [0, 2, 2.1, 3], [0, 2, 1, 3]),
        ([90000, 91000, 800, 1800], [0, 1, 7, 8.3], [0, 1, 7, 8]),
        ([2**32 - 10**7, 800], [0, 7], [0, 7]),
        ([300, 310, 295], [0, 600, 1200], [0, 600, 1200]),
        ([90000, 92000, 91000, 92000, 93000], [0, 2, 2.1, 2.2, 3], [0, 2, 1, 2, 3]),
        ([10**7, 10**7 + 1000, 10**7 + 2000], [0, 5, 5], [0, 1, 2]),
    ],
    ids=[
        "jitter",
        "wrap",
        "30-bit",
        "signed",
        "overtaken",
        "restart",
        "not-a-wrap",
        "sleep",
        "disorder",
        "outage",
    ],
)
def test_an_uptime_becomes_the_time_of_day(counts, arrivals, times):
    assert placed(counts, arrivals) == pytest.approx(times, abs=0.01)


@pytest.mark.parametrize("error", [-3e-4, 3e-4])
def test_an_uptime_follows_a_drifting_oscillator(error):
    arrivals = range(0, 86_400, 60)
    counts = [round((100 + now * (1 + error)) * 1000) for now in arrivals]
    assert placed(counts, arrivals) == pytest.approx(list(arrivals), abs=0.1)


@pytest.mark.parametrize("live", [True, False])
def test_an_uptime_keeps_its_rows_through_a_restart(live):
    seconds = [*range(40, 46), *range(8)]
    readings = [{"timestamp": 1000 * s, "value": s % 4} for s in seconds]
    arrivals = [T + 0.7 + k + 3 * (k > 5) if live else math.nan for k in range(len(seconds))]
    first = FIRST if live else 10
    assert send(decoder(uptime=True), readings, arrivals) == [
        (first + k, [0, 1, None, None] if k == 1 else [0, 1, 2, 3]) for k in range(4)
    ]


@pytest.mark.parametrize("order", [1, -1])
def test_a_batch_of_uptimes_ends_at_its_arrival(order):
    batch = [{"timestamp": 1000 * s, "value": s} for s in range(4)][::order]
    assert send(decoder(uptime=True), [batch], [T + 3]) == WHOLE


@pytest.mark.parametrize(
    ("payload", "chosen"),
    [
        ("21.5", "--payload number"),
        ('{"y": [21.5]}', "--payload frame"),
        ('[{"n": "a", "v": 21.5}]', "--payload senml"),
        ('{"Time": "2023-11-14T22:13:20Z", "A": {"Id": "01", "Temp C": 21.5}}', "'A.Temp C'"),
        ('{"millis": 400, "on": true, "t": 21.5}', "--time-field millis --uptime"),
        ('{"fields": {"t": 21.5}, "tags": {"n": "1"}, "timestamp": 1700000000}', "fields.t"),
        ("air,room=a t=21.5,rh=40 1700000000000000000", "--names air (or the field rh)"),
    ],
)
def test_the_advised_options_read_the_payload(payload, chosen):
    advice = options_for(payload.encode())
    assert chosen in advice
    words = shlex.split(advice.partition(" (or")[0].replace("--uptime", "--uptime yes"))
    options = {
        key[2:].replace("-", "_"): value for key, value in zip(words[::2], words[1::2], strict=True)
    }
    options |= {"window": 4} if "window" in options else {"window": None}
    options |= {"names": [options["names"]]} if "names" in options else {}
    make = payload_options(**options)
    assert send(make(1) if make else WholeFrames(), [payload])[0][1] == [21.5]


def test_advice_comes_once_and_only_while_nothing_was_used(caplog):
    to = Advising(WholeFrames())
    for text in ["21.5\x1b", "21.6", "offline", "21.7"]:
        with pytest.raises(InputError):
            send(to, [text], topic="air")
    assert caplog.text.count("One is, on air: `21.6`") == 1 and "--payload number" in caplog.text
    with pytest.raises(InputError, match="Nothing in the input could be used"):
        to.conclude()
    assert send(to, [{"y": [1]}]) == [(None, [1])]
    to.conclude()


def test_names_that_match_nothing_are_reported():
    to = Advising(decoder(names=["b"]))
    send(to, [{"name": "a", "value": 1}])
    with pytest.raises(InputError, match="not of the series that --names"):
        to.conclude()


KEYS = st.sampled_from(
    [
        "value",
        "timestamp",
        "name",
        "tags",
        "topic",
        "y",
        "v",
        "t",
        "n",
        "u",
        "bu",
        "frame",
        "metrics",
        "millis",
    ]
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6) | KEYS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
)


@settings(max_examples=40)
@given(st.lists(JSON.map(json.dumps) | st.binary(max_size=20), max_size=4))
def test_any_payload_is_read_or_explained(payloads):
    forms = ["frame", "number", "json", "influx", "senml"]
    for to in [*map(decoder, forms), decoder(uptime=True)]:
        advising = Advising(to)
        for payload in payloads:
            try:
                send(advising, [payload])
            except InputError as error:
                assert str(error).endswith(".")
            assert isinstance(options_for(str(payload).encode()), str)
