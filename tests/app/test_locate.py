"""`cbdsbl locate` and `cbdsbl.locate`, with the trouble that real recordings bring."""

import csv
import re
import tracemalloc
from dataclasses import replace
from unittest.mock import Mock
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile
from scipy.signal import resample_poly

import cbdsbl
from cbdsbl.formats.problem.geometry import write_geometry
from cbdsbl.locating import processes
from cbdsbl.locating.page import render
from cbdsbl.locating.places import places_of
from cbdsbl.locating.tally import Tally
from cbdsbl.simulation.rooms import board
from support.commands import command
from testbed.talkers import AREA, BOARDS, HEIGHT, PLACES, RATE, are_at, record

IN_ROOM = "--area", ",".join(map(str, AREA)), "--height", HEIGHT
PAIR = {"a": board(1.0, 2.5), "b": board(1.1, 2.5, 45)}
QUICK = {"bearings": True, "step": 5, "band": (1000, 3000)}


def on_disk(folder, sounds, boards=BOARDS):
    """The command's first words."""
    for name, sound in sounds.items():
        wavfile.write(folder / f"{name}.wav", RATE, (sound * 32767).astype(np.int16))
    write_geometry(folder / "mics.csv", boards)
    files = [folder / f"{name}.wav" for name in sounds]
    return "locate", *files, "--geometry", folder / "mics.csv", "--out", folder / "found"


def table(folder):
    header, *rows = csv.reader((folder / "sources.csv").read_text().splitlines())
    return header, np.array(rows, float).reshape(-1, len(header))


def noise(rng, seconds=1.0, boards=PAIR):
    return {
        n: 0.01 * rng.standard_normal((round(seconds * RATE), len(m))) for n, m in boards.items()
    }


def points(found, time):
    return np.column_stack([found.x, found.y])[found.time == time]


def pictures(page):
    return [
        ElementTree.fromstring(svg)
        for svg in re.findall(r"(?s)<svg viewBox.*?</svg>(?=<(?:/section|table)>)", page)
    ]


def test_the_command_writes_each_windows_sources_and_a_page(rng, tmp_path):
    parts = record(rng, PLACES[:2], 2), noise(rng, 2, BOARDS), record(rng, PLACES[:1], 0.75)
    sounds = {name: np.vstack([part[name] for part in parts]) for name in BOARDS}
    said = command(*on_disk(tmp_path, sounds), *IN_ROOM, "--window", 2, "--topology", "ring")
    header, rows = table(tmp_path / "found")
    assert header == ["time", "x", "y", "evidence"] and rows[:, 0].tolist() == [0, 0, 4]
    assert are_at(rows[:2, 1:], PLACES[:2]) and are_at(rows[2:, 1:], PLACES[:1])
    assert "sources in 2 of 3 windows" in said
    page = (tmp_path / "found/report.html").read_text(encoding="utf-8")
    assert [each.get("aria-label") for each in pictures(page)] == [
        "The room from above",
        "Who spoke when",
    ]
    assert "<script" not in page and "://" not in page


def test_results_are_replaced_only_on_request_and_never_by_a_stopped_run(
    rng, tmp_path, monkeypatch
):
    words = *on_disk(tmp_path, record(rng, [(1.05, 4.5)], 2, PAIR), PAIR), "--bearings"
    command(*words)
    header, rows = table(tmp_path / "found")
    assert header == ["time", "bearing", "evidence"]
    assert rows[:, 1] == pytest.approx([90, 90], abs=5)
    with pytest.raises(cbdsbl.InputError, match="--overwrite"):
        command(*words)

    def add_and_stop(*arguments, add=Tally.add):
        add(*arguments)
        raise MemoryError

    monkeypatch.setattr(Tally, "add", add_and_stop)
    with pytest.raises(MemoryError):
        command(*words, "--overwrite")
    assert np.array_equal(table(tmp_path / "found")[1], rows)
    assert np.array_equal(table(tmp_path / "found/unfinished")[1], rows[:1])
    page = (tmp_path / "found/unfinished/report.html").read_text(encoding="utf-8")
    assert "stopped after 1 of 2 windows" in page and " kB" not in page


def test_arrays_may_differ_and_faulty_channels_are_named(rng):
    boards = {**BOARDS, "b": board(5.5, 2.2, count=6, radius=0.06)}
    sounds = record(rng, PLACES[:1], 2, boards)
    sounds["a"] = (resample_poly(sounds["a"], 441, 160) * 30_000).astype(np.int16)
    sounds["b"][:, 4] = 1e-6 * rng.standard_normal(2 * RATE)
    sounds["c"][:, 0] = np.clip(50 * sounds["c"][:, 0], -0.2, 0.2)
    sounds["d"] = 1e-3 * sounds["d"][:RATE]
    found = cbdsbl.locate(sounds, boards, [44_100, RATE, RATE, RATE], area=AREA, height=HEIGHT)
    assert all(are_at(points(found, time), PLACES[:1]) for time in (0, 1))
    assert found.nodes.tolist() == [4, 3]
    assert found.notes == [
        "Channel 5 of array b is dead in 2 windows.",
        "Channel 1 of array c is clipped in 2 windows.",
        "Array d ends at 1.0 s, and the others go on.",
    ]


def test_a_turned_array_is_named_though_it_brings_in_a_false_talker(rng):
    sounds = record(rng, PLACES[:1], 3, {**BOARDS, "d": board(0.5, 2.8, 80)})
    found = cbdsbl.locate(sounds, BOARDS, RATE, area=(0, 6, 0, 5), height=HEIGHT, step=0.25)
    assert found.disagreeing == ["d"] and "Array d disagrees" in render(found)


def test_silence_gives_no_source_and_no_fault(tmp_path):
    found = cbdsbl.locate([np.zeros((RATE, 4))] * 2, list(PAIR.values()), RATE, sources=2, **QUICK)
    assert (len(found.time), found.notes, found.x) == (0, [], None)
    found.save(tmp_path)
    assert (tmp_path / "sources.csv").read_text() == "time,bearing,evidence\n"


def test_real_processes_give_the_simulators_answer(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "run_agents", launch := Mock(wraps=processes.run_agents))
    sounds = record(rng, [(3.0, 3.5)], 2.5, PAIR)
    sounds["a"], sounds["b"][:, 2] = sounds["a"][:RATE], 0
    on_disk(tmp_path, sounds, PAIR)
    soundfile.write(tmp_path / "b.flac", sounds["b"], RATE)
    given = [tmp_path / "a.wav", tmp_path / "b.flac"], tmp_path / "mics.csv"
    simulated, real = (cbdsbl.locate(*given, processes=each, **QUICK) for each in (False, True))
    assert real.nodes.tolist() == simulated.nodes.tolist() == [2, 1, 1]
    assert real.bearing == pytest.approx(simulated.bearing, abs=1e-3) and len(real.bearing) >= 3
    assert real.map == pytest.approx(simulated.map, abs=1e-3)
    assert "Channel 3 of array b is left out in 3 windows." in real.notes
    assert launch.call_args.args[1].timeouts().frame == 60  # a slow file is waited for


def test_a_longer_file_needs_no_more_memory(rng, tmp_path):
    peaks = []
    for seconds in (1, 3, 24):  # the first loads the modules
        on_disk(tmp_path, noise(rng, seconds), PAIR)
        tracemalloc.start()
        cbdsbl.locate([tmp_path / "a.wav", tmp_path / "b.wav"], PAIR, **QUICK)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]


def test_a_long_runs_page_stays_small_and_groups_bearings_across_zero(rng):
    geometry = {"<i>&": PAIR["a"]}
    found = cbdsbl.locate({"<i>&": noise(rng)["a"]}, geometry, RATE, **QUICK)
    time = np.sort(rng.choice(36_000, 30_000, replace=False)).astype(float)
    bearing = (rng.choice([0, 120], len(time)) + rng.standard_normal(len(time))) % 360
    found = replace(found, time=time, bearing=bearing, evidence=0 * time, seconds=36_000.0)
    found = replace(found, nodes=np.ones(36_000))
    assert sorted(place.where for place in places_of(found)) == ["bearing 0°", "bearing 120°"]
    page = render(found)
    assert len(page) < 100_000 and len(pictures(page)) == 2 and "<i>" not in page


def test_a_layout_that_cannot_tell_says_so(rng):
    line = {"a": np.array([[0.05 * n, 0.05 * n, 1] for n in range(4)])}
    sound = noise(rng, boards=line)
    assert "mirror image" in cbdsbl.locate(sound, line, RATE, **QUICK).notes[0]
    assert "is alone" in cbdsbl.locate(sound, line, RATE, area=AREA, step=0.5).notes[0]


@pytest.mark.parametrize(
    ("boards", "options", "words"),
    [
        ({"a": PAIR["a"], "B": PAIR["b"]}, ["--bearings"], "has no array b; it has a, B"),
        ({**PAIR, "b": PAIR["b"][:3]}, ["--bearings"], "4 channels, but .* 3 microphones"),
        ({n: 1000 * m for n, m in PAIR.items()}, ["--bearings"], "looks like millimetres"),
        (PAIR, ["--area", "0,6000,0,5000"], "looks like millimetres"),
        (PAIR, ["--area", "0,6,0,5", "--step", "0.0001"], "GB .* --step"),
        (PAIR, ["--area", "0,6,five"], "four numbers"),
        (PAIR, [], "either --area"),
        (PAIR, ["--bearings", "--topology", "links.csv"], "Cannot read links.csv"),
        (PAIR, ["--bearings", "sound.mp3"], "not a sound file"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(rng, tmp_path, boards, options, words):
    with pytest.raises(cbdsbl.InputError, match=words):
        command(*on_disk(tmp_path, noise(rng), boards), *options)
    assert not (tmp_path / "found").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sounds": [np.ones((4, RATE))] * 2}, "Give samples × channels"),
        ({"sounds": [np.ones((100, 4))] * 2}, "0.128 s or more"),
        ({"sounds": [np.ones(RATE)] * 2}, "real numbers, as samples × channels"),
        ({"geometry": [PAIR["a"].T] * 2}, "m×3"),
        ({"rate": None}, "samples a second"),
        ({"rate": 16}, "16 samples a second"),
        ({"area": AREA}, "either area"),
    ],
)
def test_bad_arrays_are_refused(change, words):
    usual = {"sounds": [np.ones((RATE, 4))] * 2, "geometry": list(PAIR.values()), "rate": RATE}
    with pytest.raises(cbdsbl.InputError, match=words):
        cbdsbl.locate(**usual | QUICK | change)
