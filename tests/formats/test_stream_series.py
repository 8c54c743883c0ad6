"""Devices that share a stream, fields that only vary, and records that span lines."""

import json
import logging
import math

import numpy as np
import pytest

from cbdsbl import InputError
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.formats.streams.payloads import Received

T = 1_699_999_200  # the start of an hour
WARM = [round(19 + math.sin(k / 9), 2) for k in range(60)]


def read(payloads, form="json", raw=True, topic="", **options):
    """The values of the first hour, the refusals, and the decoder."""
    decoder, frames, refused = payload_options(form, 3600, raw=raw, **options)(60), [], []
    for each in payloads:
        text = each if isinstance(each, str) else json.dumps(each)
        try:
            frames += decoder.feed(Received(text.encode(), math.nan, topic), 0)
        except InputError as error:
            refused.append(str(error))
    y = (frames + decoder.expire(math.inf))[0].y.tolist()
    return [each[1] if raw else each for each in y], refused, decoder


def devices(label, offsets=(0, 25), levels=(0, -30, 8)):
    return [
        {"n": k, "timestamp": T + 60 * k + offset, "value": value + levels[which], **label(which)}
        for k, value in enumerate(WARM)
        for which, offset in enumerate(offsets)
    ]


@pytest.mark.parametrize("raw", [True, False])
@pytest.mark.parametrize("offsets", [(0, 0), (0, 25), (0, 5, 30)])
@pytest.mark.parametrize(
    ("label", "words"),
    [
        (lambda which: {"rssi": -60 - which, "id": 7 + which}, "id=7"),
        (lambda which: {"meta": {"from": [{"mac": f"a{which}"}]}}, "meta.from.0.mac=a0"),
        (lambda which: {"room": "xyz"[which]}, "room=x"),
    ],
)
def test_the_first_device_is_kept_and_its_field_is_named(label, words, offsets, raw, caplog):
    values, refused, _ = read(devices(label, offsets), raw=raw)
    assert values == WARM
    assert f"--where {words}" in caplog.text and f"--where {words}" in refused[-1]


def test_devices_are_told_apart_in_one_batch_and_in_copies():
    records = devices(lambda which: {"id": which})
    assert read([records])[0] == WARM
    values, refused, decoder = read([each for each in records for _ in range(3)])
    assert values == WARM and len(refused) + decoder.dropped.total() == 300


def test_a_series_may_be_chosen_or_all_taken(caplog):
    caplog.set_level(logging.INFO, "cbdsbl")
    records = devices(lambda which: {"id": which})
    assert read(records, where=["id=1"])[0] == [each - 30 for each in WARM]
    assert "Ignored 60 readings" in caplog.text
    for where in "id=*", "*=*":
        assert len(read(records, where=[where])[0]) == 120


@pytest.mark.parametrize("label", [lambda _: {}, lambda which: {"id": 1} if which else {}])
def test_devices_that_no_field_tells_apart_are_reported(label, caplog):
    assert len(read(devices(label))[0]) == 120
    assert caplog.text.count("no field tells them apart") == 1


@pytest.mark.parametrize(
    "record",
    [
        lambda k, noise: {"value": WARM[k // 6] + noise / 50, "gateway_id": k % 2},
        lambda k, noise: {"value": noise, "channel": k % 3},
        lambda k, _: {"value": 2000 * (k % 5 < 2), "state": "busy" if k % 5 < 2 else "idle"},
        lambda k, _: {"value": 50 * (k % 7 == 0), "alarms": int(k % 7 == 0)},
        lambda k, _: {"value": math.sin(k * math.pi / 4), "step": k % 8},
    ],
)
def test_a_field_that_varies_in_one_series_costs_no_reading(record, caplog):
    noise = np.random.default_rng(0).normal(size=360).tolist()
    records = [record(k, noise[k]) | {"timestamp": T + 10 * k} for k in range(360)]
    assert read(records)[0] == [each["value"] for each in records] and not caplog.text


def test_rows_of_a_steady_scene_are_no_devices():
    decoder = payload_options("json", 4)(4)
    records = [{"timestamp": T + k, "id": k % 4, "value": 10 * (k % 4)} for k in range(80)]
    frames = decoder.feed(Received(json.dumps(records).encode(), math.nan), 0)
    assert [each.y.tolist() for each in frames] == [[0, 10, 20, 30]] * 20


@pytest.mark.parametrize("topic", ["in", ""])
def test_a_string_in_line_protocol_may_hold_line_breaks(topic):
    text = (
        f'# a "note\nlog text="a\n# b \\"\nexit code=1\n",value=1 {T}\n'
        f'log value=9,text="cut off\nlog value=2 {T + 1}\nlog value=3,text="x\r\ny" {T + 2}'
    )
    values, refused, decoder = read([text] if topic else text.split("\n"), "influx", topic=topic)
    assert values == [1, 2, 3] and len(refused) + decoder.dropped.total() == 1


def test_what_is_held_back_at_the_end_is_read_or_counted():
    records = [{"timestamp": T + 60 * k, "tags": {"slot": k}, "value": k} for k in range(4)]
    assert read(records, raw=False)[0][:4] == [0, 1, 2, 3]
    values, _, decoder = read([f"log value=1 {T}", 'log value=2,text="cut'], "influx")
    assert values == [1] and decoder.dropped == {"unreadable": 1}
