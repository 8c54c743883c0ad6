"""Dead and clipped channels, and what only looks like them."""

import numpy as np
import pytest

from cbdsbl.agents.feeds.channels import ChannelCheck


def left_out(sound, check=None):
    return np.flatnonzero(np.isnan((check or ChannelCheck("a")).clean(sound)[:, 0])).tolist()


@pytest.fixture
def sound(rng):
    return rng.standard_normal((5, 8000))


def test_each_faulty_channel_is_left_out_and_named_once(sound, caplog):
    sound[0], sound[1, 7], sound[4] = 0.3, np.inf, sound[4].clip(-1, 1)
    check = ChannelCheck("door")
    assert left_out(sound, check) == left_out(sound, check) == [0, 1, 4]
    assert check.faults == {(1, "dead"): 2, (2, "dead"): 2, (5, "clipped"): 2}
    assert len(caplog.messages) == 3 and "5 of 5 in array door is clipped" in caplog.text


def test_silence_a_few_clipped_samples_a_tone_and_one_loud_channel_are_no_faults(sound, caplog):
    tone = np.sin(np.pi * np.arange(8000) / 8 + np.arange(5)[:, None])
    loud = sound * np.array([[100], [1], [1], [1], [1]])
    for each in (0 * sound, np.rint(0.3 * sound), sound.clip(-3, 3), tone, loud):
        assert left_out(each) == []
    assert not caplog.messages


def test_an_array_that_is_clipped_throughout_is_named_but_kept(sound):
    check = ChannelCheck("a")
    assert left_out(sound.clip(-1, 1), check) == [] and len(check.faults) == 5
