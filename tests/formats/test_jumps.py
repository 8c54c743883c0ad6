"""Frame numbers and clocks that jump, for a moment or for good."""

import json
import math

import numpy as np
import pytest

from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.formats.streams.order import FrameOrder, Numbered
from cbdsbl.formats.streams.payloads import Received

T = 1_700_000_000


def ordered(frames, add=FrameOrder.add):
    """Of (number, time) pairs: the numbers that are let through, and how many are refused."""
    refused = []
    order = FrameOrder(refused.append)
    due = [x for n, now in frames for x in add(order, Numbered(n, np.ones(1), None), now)]
    return [each.number for each in due + order.expire(math.inf)], len(refused)


@pytest.mark.parametrize(
    ("numbers", "refused"),
    [
        ([8, 9, 86_000, 10, 11], [86_000]),
        ([8, 9, 10**12, 10, 10**13], [10**12, 10**13]),
        ([8, 9, 2, 10, 3, 11], [2, 3]),
        ([8, 9, 86_000, 86_001, 10, 11, 12, 13], []),
        ([86_000, 10, 11, 12, 13], []),
        ([8, 9, 30, 10, 11, 12], []),
        ([8, 9, 10**9, 10**9 + 1], []),
        ([0, 1000, 2000, 3000, 500_000], []),
    ],
)
def test_only_wrong_numbers_are_refused(numbers, refused):
    kept = [number for number in numbers if number not in refused]
    assert ordered((n, now) for now, n in enumerate(numbers)) == (kept, len(refused))


def test_a_leap_that_a_pause_explains_does_not_wait():
    order = FrameOrder(pytest.fail)
    for second in 0, 1, 2, 3600:
        assert len(order.add(Numbered(second, np.ones(1), None), second)) == 1


@pytest.mark.parametrize(
    ("numbers", "refused"),
    [
        ([8, 9, 11, 10, 12], []),
        ([8, 9, 12, 13, 8, 9, 10, 12, 11, 14], [8, 9, 12]),
        ([0, 1, 40, 41, *range(2, 40), 42], []),
        ([12, 10, 11, 13], []),
        ([0, 1, 3, 6, 4], []),
        ([0, 1, *range(3, 200)], []),
        ([0, 1, 86_000, 2, 3], [86_000]),
        ([8, 9, 86_000, 10, 11], [86_000]),
    ],
)
def test_overtaken_frames_are_put_back_in_order(numbers, refused):
    kept = sorted(set(numbers) - {86_000})
    assert ordered(((n, 0) for n in numbers), FrameOrder.add_unsorted) == (kept, len(refused))


def test_only_a_gap_in_a_stream_that_counts_by_one_waits_and_only_for_a_second():
    order = FrameOrder(pytest.fail)

    def add(number, now):
        return len(order.add_unsorted(Numbered(number, np.ones(1), None), now))

    assert [add(number, 0) for number in (0, 1, 3, 4)] == [1, 1, 0, 0]
    assert len(order.doubted) == 2 and order.newest == 4 and not order.expire(0.9)
    assert [each.number for each in order.expire(1)] == [3, 4] and add(5, 1) == 1
    for number in range(10, 200, 10):
        add(number, number), order.expire(number + 1)
    assert add(200, 200) == 1


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("new", [1, 3])
def test_readings_that_are_overtaken_after_an_outage_are_not_late(raw, new):
    decoder, frames = payload_options(window=1.0, payload="json", raw=raw)(4), []

    def feed(k, now):
        payload = json.dumps({"timestamp": T + k / 4, "value": k}).encode()
        return decoder.feed(Received(payload, T + now + 0.01), now)  # not stamped on arrival

    for k in range(12):
        frames += feed(k, k / 4)
    for tick in range(30, 130):
        frames += decoder.expire(tick / 10)
    for k in [*range(52 - new, 52), *range(12, 52 - new)]:
        frames += feed(k, 13)
    for tick in range(130, 160):
        frames += decoder.expire(tick / 10)
    assert [frame.number - T for frame in frames] == list(range(13))
    assert decoder.kept == 52 and not decoder.dropped


def test_a_backlog_whose_clock_was_ahead_for_a_while_publishes_no_future():
    decoder, frames = payload_options(window=1.0, payload="json")(4), []
    for k in range(56):
        stamp = T + k / 4 + 3600 * (12 <= k < 44)
        payload = json.dumps({"timestamp": stamp, "value": k}).encode()
        frames += decoder.feed(Received(payload, T + 60), k / 1000)
    frames += decoder.expire(math.inf)
    assert [frame.number - T for frame in frames] == [0, 1, 2, 11, 12, 13]


def windows(kind, ahead, seconds, own=0, live=True):
    """Of a sensor that is an hour ahead in some seconds. The node's clock is `own` off."""
    options = {} if kind == "frame" else {"payload": "json", "raw": kind == "raw"}
    decoder, frames = payload_options(window=1.0, **options)(4), []
    for now in np.arange(0, seconds, 1 if kind == "frame" else 0.25).tolist():
        fields = {"timestamp": T + now + 3600 * (int(now) in ahead), "value": now, "y": [1] * 4}
        arrival = T + now + own if live else math.nan
        frames += decoder.feed(Received(json.dumps(fields).encode(), arrival), now)
    given = [frame.number - T for frame in frames if kind != "raw" or len(frame.y) > 1]
    return given, [frame.number - T for frame in decoder.expire(math.inf)]


@pytest.mark.parametrize("kind", ["frame", "json", "raw"])
def test_a_clock_is_followed_only_if_its_jump_lasts(kind):
    given, rest = windows(kind, range(5, 13), 20)
    assert given + rest == [*range(5), *range(13, 20)]
    given, rest = windows(kind, range(5, 99), 50)
    assert given + rest == [*range(5), *range(3605, 3650)] and len(rest) <= 2
    given, _ = windows(kind, range(5, 99), 12, own=3600)  # it was set right
    assert 3605 in given


@pytest.mark.parametrize("kind", ["json", "raw"])
@pytest.mark.parametrize(
    ("ahead", "live"), [(range(5, 45), True), (range(45), True), (range(37, 45), False)]
)
def test_a_stream_goes_on_when_a_clock_that_was_believed_returns(kind, ahead, live):
    given, rest = windows(kind, ahead, 55, live=live)
    assert (given + rest)[-10:] == list(range(45, 55))


def test_a_jump_is_tried_where_the_nodes_own_clock_is_far_off():
    given, rest = windows("json", range(5, 13), 20, own=10**7)
    assert given + rest == [*range(5), *range(13, 20)]
