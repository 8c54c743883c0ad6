"""Sound in pieces: its formats, and its windows."""

import struct

import numpy as np
import pytest

from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.pcm_stream import PcmStream, raw_format
from cbdsbl.formats.streams.sound_windows import ClockedWindows, CountedWindows

VALUES = np.array([[-1, 0.5], [0.25, -0.125], [0, 0.75]])
WHOLE = (VALUES * 2**23).astype("<i4")
RAW = {
    "S16_LE": (WHOLE >> 8).astype("<i2").tobytes(),
    "S16_BE": (WHOLE >> 8).astype(">i2").tobytes(),
    "S24_3LE": WHOLE.view("u1").reshape(-1, 4)[:, :3].tobytes(),
    "S24_LE": (WHOLE & 0xFFFFFF).tobytes(),
    "s32_le": (WHOLE << 8).tobytes(),
    "FLOAT_LE": VALUES.astype("<f4").tobytes(),
    "U8": (VALUES * 128 + 128).astype("u1").tobytes(),
}
RATE, START = 1000, 1_800_000_000.3


def header(length, channels=2, code=1):
    """Extensible, with a chunk of odd length before the samples."""
    form = struct.pack(
        "<HHIIHHHHII12x", 0xFFFE, channels, 48_000, 0, 3 * channels, 24, 22, 24, 0, code
    )
    size = struct.pack("<I", length)
    return b"RIFF" + size + b"WAVEfmt (\0\0\0" + form + b"LIST\3\0\0\0abc\0data" + size


def read(data, name="S16_LE"):
    """A byte at a time."""
    stream, pieces = PcmStream("The input", raw_format(name, 2, RATE)), (bytes([b]) for b in data)
    while (first := stream.open(next(pieces, b""))) is None:
        pass
    return np.vstack([stream.samples(piece) for piece in (first, *pieces)]), stream.form.rate


@pytest.mark.parametrize("name", RAW)
def test_raw_samples_are_read(name):
    assert np.array_equal(read(RAW[name], name)[0], VALUES)


@pytest.mark.parametrize("length", [0, 6, 0x7FFFF000, 0x80000000, 0xFFFFFFFF])
def test_a_wav_stream_is_read_whatever_its_length_says(length):
    samples, rate = read(header(length) + RAW["S24_3LE"])
    assert np.array_equal(samples, VALUES) and rate == 48_000


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (header(0, channels=6), "has 6 channels, but the geometry gives this array 2"),
        (header(0, code=0x11), "compressed"),
        (header(0)[:30], "no whole header"),
        (b"fLaC" + bytes(20), "FLAC"),
    ],
)
def test_a_stream_that_does_not_fit_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        read(data)


def test_counted_windows_leave_no_sample_out():
    windows = CountedWindows(1, 441, 0.25)
    pieces = np.array_split(np.arange(1180.0)[:, None], 7)
    frames = [frame for piece in pieces for frame in windows.add(piece, 0)] + windows.end(0.1)
    assert [frame.number for frame in frames] == list(range(11))
    assert np.array_equal(np.hstack([frame.y[0] for frame in frames]), np.arange(1180))


def errors(rng, seconds, drift=0.0, stall=(0, 0), loses=False):
    """By window: how far its sound is from its time. Each sample holds the time it was made."""
    windows, found, arrival = ClockedWindows(1, RATE, 1.0), {}, 0
    for piece in np.split(np.arange(seconds * RATE) / RATE * (1 + drift), 8 * seconds):
        stalled = stall[0] < piece[-1] < stall[1]
        if not (stalled and loses):
            arrival = max(arrival, stall[1] if stalled else piece[-1] + rng.uniform(0.001, 0.02))
            for number, y, time in windows.add(piece[:, None], START + arrival):
                assert number == time > max(found, default=0) + START // 1 and y.shape == (1, RATE)
                found[number - int(START)] = abs(START + y[0, [0, -1]] - [time, time + 1]).max()
    return found


@pytest.mark.parametrize("trouble", [{"drift": 2e-3}, {"drift": -2e-3}, {"stall": (20, 26.5)}])
def test_windows_keep_to_the_clock(rng, trouble, caplog):
    found = errors(rng, 200, **trouble)
    assert list(found)[:198] == list(range(1, 199)) and max(found.values()) < 0.025
    assert not caplog.text


@pytest.mark.parametrize("loses", [False, True])
@pytest.mark.parametrize("stall", [(-1, 3.2), (20, 20.3), (20.4, 27)])
def test_a_burst_or_a_loss_spoils_no_later_window(rng, stall, loses):
    found = errors(rng, 40, stall=stall, loses=loses)
    assert all(found[number] < 0.025 for number in range(int(stall[1]) + 3, 39))
    assert sum(error > 0.025 for error in found.values()) <= 2


def test_a_wrong_rate_is_named(caplog):
    windows = ClockedWindows(1, RATE, 1.0)
    for tenth in range(200):
        windows.add(np.zeros((300, 1)), START + tenth / 10)
    assert caplog.text.count("--rate") == 1


def test_timeouts_follow_a_live_window_unless_given():
    assert Settings().timeouts() == (5, 60, 2)
    assert Settings().timeouts(2) == (2, 0.5, 0.5)
    assert Settings(frame_timeout=2, peer_timeout=5).timeouts(0.2) == (5, 0.25, 2)
