"""Whole frames, and single readings gathered into frames."""

import json
import math
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbdsbl import Encoder, InputError
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.formats.streams.estimates import estimate_line
from cbdsbl.formats.streams.payloads import MAX_PAYLOAD_BYTES, Received, WholeFrames
from cbdsbl.formats.streams.windows import MOST_DOUBTED, MOST_OPEN
from support.harness import DEADLINE

T = 1_700_000_000
FIRST = T // 4
ROWS = [0, 1, 2, 3]


def decoder(payload="json", m=4, window=4, **options):
    return payload_options(payload, window, **options)(m)


def plain(frames):
    return [(number, [None if math.isnan(v) else v for v in y.tolist()]) for number, y, _ in frames]


def feed(to, *payloads, now=0.0):
    return plain(frame for each in payloads for frame in to.feed(json.dumps(each).encode(), now))


def at(*seconds):
    """Readings whose values are their seconds since T."""
    return [{"timestamp": T + each, "value": each} for each in seconds]


def whole(*frames):
    return [(FIRST + k, [4 * k + row for row in ROWS]) for k in frames]


@pytest.mark.parametrize(
    "stamp", [0, T + 0.125, T * 10**9 + 1, "2025-01-31T12:00:00,25+01:00", 'é "a": b\n', None]
)
def test_a_timestamp_comes_back_unchanged(stamp):
    (frame,) = WholeFrames().feed(json.dumps({"y": [1.0], "timestamp": stamp}).encode(), 0)
    fields = {"frame": 3, "values": [0.1, -2.5], "events": ["node_lost", "standby"]}
    line = estimate_line(fields, frame.timestamp)
    assert line == json.dumps(fields | {"timestamp": stamp}).encode()


@pytest.mark.parametrize("stamp", [{"sec": 1}, math.nan, True, "9" * 257])
def test_an_odd_timestamp_costs_no_frame(stamp, caplog):
    frames, payload = WholeFrames(), json.dumps({"y": [1.0], "timestamp": stamp}).encode()
    assert [frames.feed(payload, 0)[0].timestamp for _ in range(2)] == [None, None]
    assert caplog.text.count('Left out a "timestamp"') == 1


def test_a_window_carries_the_timestamp_of_its_earliest_reading():
    stamps = [f"2023-11-14T22:13:2{second}Z" for second in (2, 0, 3, 1)]
    readings = [{"timestamp": stamp, "value": 1} for stamp in stamps]
    assert decoder().feed(json.dumps(readings).encode(), 0)[0].timestamp == stamps[1]
    pack = [{"bt": T, "t": second + 0.5, "v": 1} for second in range(4)]
    assert decoder("senml").feed(json.dumps(pack).encode(), 0)[0].timestamp == T + 0.5


def test_a_whole_frame_may_be_unnumbered_complex_or_have_gaps():
    assert feed(WholeFrames(), {"frame": 7.0, "y": [1, None]}, {"y": [2]}) == [
        (7, [1, None]),
        (None, [2]),
    ]
    [(_, y, _)] = WholeFrames().feed(b'\xef\xbb\xbf{"y": [[1, 2]], "y_imag": [[3, 4]]}\r', 0)
    assert y.tolist() == [[1 + 3j, 2 + 4j]]


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (b'{"y": [1', "not JSON"),
        (b"\xff\xfe\xfd", "not JSON"),
        pytest.param(b"[" * 100_000, "not JSON", id="deep"),
        pytest.param(b" " * (MAX_PAYLOAD_BYTES + 1), "over 16 MiB", id="large"),
        (b"[1, 2]", 'no list "y"'),
        (b'{"y": 3}', 'no list "y"'),
        (b'{"y": ["a"]}', "not numeric"),
        (b'{"y": [{}]}', "not numeric"),
        (b'{"y": [[1], [1, 2]]}', "differ in length"),
        (b'{"y": [1], "y_imag": [1, 2]}', "differ in shape"),
        *[
            (b'{"y": [1], "frame": %s}' % number, "whole number")
            for number in (b"-1", b"1.5", b"true", b'"7a"', b"1e300", b"NaN")
        ],
    ],
)
def test_a_bad_frame_is_explained(payload, words):
    with pytest.raises(InputError, match=words):
        WholeFrames().feed(payload, 0)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda s: float(T + s),
        lambda s: (T + s) * 10**3,
        lambda s: (T + s) * 10**6,
        lambda s: str((T + s) * 10**9),
        lambda s: f"2023-11-14T22:13:2{s}.000000001Z",
        lambda s: f"2023-11-15T00:13:2{s}+02:00",
        lambda s: f"2023-11-14 22:13:2{s}",
    ],
)
def test_times_come_in_any_unit(stamp):
    assert feed(decoder(), *({"timestamp": stamp(s), "value": str(s)} for s in ROWS)) == whole(0)


@pytest.mark.parametrize(("payload", "form"), [("number", b"%d\r"), ("json", b'{"value": %d}')])
def test_a_reading_with_no_time_is_stamped_on_arrival(payload, form):
    to = decoder(payload)
    frames = [frame for s in ROWS for frame in to.feed(Received(form % s, T + s), 0)]
    assert plain(frames) == whole(0) and frames[0].timestamp == T


def test_a_small_time_takes_its_unit_from_the_option():
    readings = [{"timestamp": 8000 + 1000 * s, "value": s} for s in ROWS]
    assert feed(decoder(time_unit="ms"), *readings) == [(2, ROWS)]


def test_a_path_goes_through_lists_and_keys_with_dots():
    readings = [{"a": {"b.c": [None, s]}, "t": T + s} for s in ROWS]
    assert feed(decoder(value_field="a.b.c.1", time_field="t"), *readings) == whole(0)


def test_a_telegraf_batch_is_filtered_and_survives_a_bad_record():
    metrics = [{"name": "beam", "fields": {"y": s}, "timestamp": T + s} for s in range(12)][::-1]
    others = [{"name": "cpu", "fields": {"idle": 9}}, {"name": "beam", "fields": {}}]
    to = decoder(value_field="fields.y", names=["beam"])
    assert feed(to, {"metrics": others + metrics}) == whole(0, 1, 2)
    assert to.dropped == {"unreadable": 1}


@pytest.mark.parametrize(
    "options", [{"index_field": "i"}, {"names": ["a,b,c,d"], "name_field": "topic"}]
)
def test_an_index_or_a_name_gives_the_row(options):
    readings = [{"timestamp": T + 3.9, "value": s, "i": s, "topic": "abcd"[s]} for s in ROWS]
    assert feed(decoder(**options), *readings[::-1]) == whole(0)


@pytest.mark.parametrize("start", [0, 10 * T])
@pytest.mark.parametrize("indexed", [False, True])
def test_rounding_never_moves_a_reading(start, indexed):
    numbers = range(start, start + 100)
    readings = [
        {"timestamp": (3 * k + row) * (0.3 / 3), "value": row, "i": row}
        for k in numbers
        for row in range(3)
    ]
    to = decoder(m=3, window=0.3, index_field="i" if indexed else None)
    assert feed(to, *readings) == [(k, [0, 1, 2]) for k in numbers]


@given(
    st.lists(
        st.tuples(st.floats(-0.24, 0.74), st.floats(0, 2), st.booleans()), min_size=16, max_size=16
    )
)
def test_jitter_disorder_and_repeats_change_nothing(faults):
    arrivals = [
        (s + delay, {"timestamp": T + s + jitter, "value": s})
        for s, (jitter, delay, twice) in enumerate(faults)
        for _ in range(1 + twice)
    ]
    arrivals.sort(key=lambda each: each[0])
    assert feed(decoder(lateness=3), *(each for _, each in arrivals)) == whole(0, 1, 2, 3)


def test_later_readings_close_a_frame_and_late_ones_are_counted(caplog):
    to = decoder()
    assert feed(to, *at(0, 1, 3, 4)) == []
    assert feed(to, *at(5)) == [(FIRST, [0, 1, None, 3])]
    assert feed(to, *at(2, 5, -400, 6, 7, 7)) == whole(1)
    assert to.expire(math.inf) == []
    assert "is closed" in caplog.text and "in all: 3 late, 1 repeated" in caplog.text


def test_silence_closes_a_frame_after_its_window_and_the_lateness():
    to = decoder()
    feed(to, *at(0, 1), now=100)
    assert to.expire(103.9) == []
    assert plain(to.expire(104)) == [(FIRST, [0, 1, None, None])]
    assert to.expire(104.1) == []
    assert feed(to, *at(400, 401, 402, 403), now=500) == whole(100)


def test_a_pipe_that_is_held_up_loses_nothing():
    to = decoder()
    assert feed(to, at(*range(6))) == whole(0)
    assert to.expire(3600) == []
    assert feed(to, *at(6, 7), now=3600) == whole(1)


def test_the_last_value_for_a_row_counts_and_null_fills_one():
    to = decoder()
    readings = *at(0, 1, 2), {"timestamp": T, "value": 9}, {"timestamp": T + 3, "value": None}
    assert feed(to, *readings) == [(FIRST, [9, 1, 2, None])]
    assert to.dropped == {"replaced": 1}


@pytest.mark.parametrize("place", range(13))
@pytest.mark.parametrize("wild", [[-T], [400], [400, 400], [4e9, 4e9 + 1, 4e9 + 2, 4e9 + 3]])
def test_wild_times_do_not_disturb_the_stream(wild, place):
    to, readings = decoder(), at(*range(12))
    assert feed(to, *readings[:place], *at(*wild), *readings[place:]) == whole(0, 1, 2)
    assert to.dropped.total() == len(wild) or place == 12  # the last are still in doubt


def test_one_reading_a_little_ahead_closes_nothing_early():
    assert feed(decoder(), *at(0, 1, 9, *range(2, 12))) == whole(0, 1, 2)


def test_gaps_in_a_file_lose_nothing():
    to, frames = decoder(), [0, 50, 51, 52, 100, 200, 300, 400]
    found = feed(to, *at(*(4 * k + row for k in frames for row in ROWS)), *at(10**6))
    assert found + plain(to.expire(math.inf)) == whole(*frames)
    assert to.dropped == {"stray": 1}


def test_what_is_held_is_bounded():
    to = decoder(lateness=10**6)
    assert len(feed(to, *at(1, *range(0, 4000, 4)))) == 1000 - MOST_OPEN
    feed(to, *at(*range(10**8, 10**8 + 4000, 4)))
    assert to.dropped == {"stray": 1000 - MOST_DOUBTED}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"value": "high"}, "finite number"),
        ({"value": True}, "finite number"),
        ({"value": 10**400}, "finite number"),
        ({"value": math.inf}, "finite number"),
        ({"timestamp": None}, "finite number"),
        ({"timestamp": "12:30"}, "ISO 8601"),
        ({"timestamp": -5}, "out of range"),
        ({"timestamp": 1e300}, "out of range"),
        ({"i": 4}, "from 0 to 3"),
        ({"i": 0.5}, "whole number"),
    ],
)
def test_a_bad_reading_is_explained(fields, words):
    with pytest.raises(InputError, match=words):
        feed(decoder(index_field="i"), {"timestamp": T, "value": 1, "i": 0} | fields)


def test_a_missing_field_is_named_with_those_that_are_there():
    with pytest.raises(InputError, match=r'no "value", only topic, payload.*--value-field'):
        feed(decoder(), {"topic": "a", "payload": 1})


def test_the_documented_payloads_are_read():
    page = (Path(__file__).parents[2] / "docs/formats.md").read_text()
    frame, pack = map(json.loads, re.findall(r"```json\n(.*?)```", page, re.DOTALL))
    assert feed(WholeFrames(), frame) == [(7, [0.12, -1.4, None, 0.9])]
    assert feed(decoder("senml", window=1), pack) == [(T, [0.1, -1.4, 0.3, 0.9])]


def test_senml_bases_hold_until_they_are_replaced():
    pack = [
        {"bn": "dev:", "bt": T + 2, "bv": 10, "bver": 10, "unknown": 1},
        {"n": "a", "v": 1},
        {"n": "b", "t": -1},
        {"n": "b", "vs": "open"},
        {"n": "battery", "v": 3},
        {"bv": 0, "n": "c", "v": 3},
        {"bn": "other:", "n": "d", "v": 4},
    ]
    assert feed(decoder("senml", names=["dev:a,b,dev:c,other:d"]), pack) == [
        (FIRST, [11, 10, 3, 4])
    ]


def test_senml_times_under_2_to_the_28_count_from_now(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: T + 2.1)
    assert feed(decoder("senml"), [{"bn": "a", "t": s - 2, "v": s} for s in ROWS]) == whole(0)


@pytest.mark.parametrize(
    ("pack", "words"),
    [
        ({"n": "a", "v": 1}, "not a SenML pack"),
        ([{"n": "a", "v": 1}, 3], "not a SenML pack"),
        ([{"n": "a", "v": 1}, {"n": "a", "v": 1, "scale_": 2}], "must be understood"),
        ([{"bver": 11, "n": "a", "v": 1}], "version 11"),
        ([{"n": "a", "v": 1}, {"n": "b", "v": 1}], "--names"),
        ([{"n": 3, "v": 1}], "a string"),
        ([{"n": "a", "v": [1]}], "finite number"),
        ([{"n": "a", "v": 1e308, "bv": 1e308}], "too large"),
        ([{"n": "a", "v": 1, "t": 1.7e308, "bt": 1.7e308}], "too large"),
    ],
)
def test_a_bad_senml_pack_is_refused_whole(pack, words):
    to = decoder("senml", m=1)
    with pytest.raises(InputError, match=words):
        feed(to, pack)
    assert feed(to, [{"n": "c", "t": T, "v": 5}]) == [(FIRST, [5])]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": None}, "needs --window"),
        ({"window": math.nan}, "needs --window"),
        ({"lateness": -1}, "zero or more"),
        ({"payload": "frame", "lateness": 1}, "--lateness is for"),
        ({"payload": "frame", "window": None, "uptime": True}, "--uptime needs --window"),
        ({"time_zone": "Mars/Olympus"}, "unknown here"),
        ({"time_zone": "+01:00", "uptime": True}, "Leave one out"),
        ({"where": ["host"]}, "a path and a value"),
        ({"payload": "senml", "value_field": "v"}, "--value-field is for --payload json"),
        ({"names": ["a,b"]}, "Give 1 or 4"),
        ({"names": ["a,a"]}, "twice"),
        ({"names": ["a,b,c,d"], "index_field": "i"}, "only one"),
        ({"name_field": "topic"}, "Add --names"),
    ],
)
def test_options_that_cannot_work_are_explained(options, words):
    with pytest.raises(InputError, match=words):
        decoder(**options)


def test_readings_in_three_forms_meet_in_real_nodes(cluster):
    n, m, supports = 32, 16, [[3, 9], [3, 9], [3, 20]]
    forms = {
        "a": (
            ["json", "--value-field", "payload"],
            lambda t, v: {"timestamp": round(t * 1000), "payload": v},
        ),
        "b": (
            ["json", "--value-field", "fields.y", "--time-unit", "ns"],
            lambda t, v: {"metrics": [{"timestamp": round(t * 1e9), "fields": {"y": v}}]},
        ),
        "c": (["senml"], lambda t, v: [{"bn": "c", "bt": T, "t": t - T, "v": v}]),
    }
    cluster.problem.mkdir()
    (cluster.problem / "topology.edgelist").write_text("a b\nb c\n")
    services = [
        cluster.coordinator("--bridges", "b", "--frame-timeout", DEADLINE),
        cluster.bridge("b"),
    ]
    nodes, signals = {}, {}
    for seed, (site, (options, form)) in enumerate(forms.items()):
        encoder = Encoder(seed, "dct", n, m)
        encoder.save(cluster.problem / "nodes" / f"{site}.npz", noise_var=1e-6)
        signals[site] = [encoder.decode(np.isin(range(n), on) * (1 + seed)) for on in supports]
        values = np.concatenate([encoder.encode(signal) for signal in signals[site]])
        lines = [json.dumps(form(T + k * 4 / m, value)) for k, value in enumerate(values)]
        lines[20] = "garbled"
        source = cluster.folder / f"{site}.jsonl"
        source.write_text("\n".join([*lines, lines[0]]))
        stream = "--input", "-", "--window", 4, "--lateness", DEADLINE, "--payload", *options
        with source.open() as stdin:
            nodes[site] = cluster.node(site, *stream, stdin=stdin, stdout=subprocess.PIPE)
    for site, node in nodes.items():
        found = [json.loads(line) for line in node.communicate(timeout=DEADLINE)[0].splitlines()]
        node.ends()
        assert [(each["frame"], each["support"], each["nodes"]) for each in found] == [
            (FIRST + k, support, 3) for k, support in enumerate(supports)
        ]
        np.testing.assert_allclose([each["signal"] for each in found], signals[site], atol=0.01)
        assert "line 21" in node.log and "in all: 1 late" in node.log
    for service in services:
        service.ends()
