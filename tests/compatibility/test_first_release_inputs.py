"""Inputs that c16ab2d took and 29cf3df did not. Where both took one, an option gives the first."""

import csv
import json
import math

import numpy as np
import pytest

from cbdsbl import InputError, run_cluster, simulate, solve_centralized
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.formats.streams.payloads import Received
from support.commands import command
from support.harness import arrays_of, make_problem

T = 1_700_000_004  # the start of a window of 6 s
RNG = np.random.default_rng(0)


def frames(payload, lines, m=6, **options):
    """The y of each frame of a file, with None for a lost value, and the refused lines' errors."""
    decoder, found, refused = payload_options(payload, 6, **options)(m), [], []
    for line in lines:
        try:
            found += decoder.feed(Received(json.dumps(line).encode(), math.nan), 0)
        except InputError as error:
            refused.append(str(error))
    found += decoder.expire(math.inf)
    return [[None if math.isnan(v) else v for v in each.y] for each in found], refused


def reading(at, **labels):
    return {"name": "load", "timestamp": T + at, "value": at, **labels}


@pytest.mark.parametrize(
    "labels",
    [
        lambda at: {"tags": {"host": "pi", "row": at % 6}},
        lambda at: {"tags": {"serial": f"r{at}"}},
        lambda at: {"topic": f"beam/{at % 6}"},
    ],
)
def test_readings_that_each_have_their_own_tag_are_one_series(labels, caplog):
    lines = [each for at in range(12) for each in (reading(at, **labels(at)), {"name": "other"})]
    assert frames("json", lines, names=["load"]) == ([[*range(6)], [*range(6, 12)]], [])
    assert "as one series" in caplog.text


def test_sensors_that_take_turns_stay_apart_unless_asked(caplog):
    lines = [reading(at, tags={"room": "ab"[at % 2]}) for at in range(6)]
    found, refused = frames("json", lines)
    assert found == [[0, None, 2, None, 4, None]] and "--where tags.room=a" in refused[-1]
    assert "1 unreadable" in caplog.text and len(refused) == 2
    assert frames("json", lines, where=["*=*"]) == ([[*range(6)]], [])


def test_as_many_sensors_as_slots_stay_apart():
    lines = [
        reading(at, tags={"room": room}, value=10 * room + at)
        for at in range(6)
        for room in range(6)
    ]
    assert frames("json", lines)[0] == [[*range(6)]]


def test_a_file_of_senml_with_no_times_is_one_frame(caplog):
    packs = [[{"n": "u", "v": 1}, {"n": "v", "v": 2}], [{"n": "w", "v": 3}]]
    assert frames("senml", packs, 3, names=["u,v,w"]) == ([[1, 2, 3]], [])
    assert "no times" in caplog.text


def test_a_pack_with_no_time_costs_no_pack_that_has_one(caplog):
    packs = [[{"v": 9}], [{"t": T, "v": 1}], [{"v": 9}], [{"t": T + 6, "v": 2}]]
    found, refused = frames("senml", packs, 1)
    assert found == [[1], [2]] and "1 unreadable" in caplog.text
    assert len(refused) == 1 and "no time" in refused[0]


@pytest.mark.parametrize("form", ["json", "senml"])
def test_a_node_answers_such_a_file(cluster, form):
    problem = make_problem(cluster.problem, nodes=2, n=12, m=6, k=1, graph="er:1", snr=60)
    y = np.ravel(problem.nodes["0"].y).tolist()
    lines = [reading(at, tags={"row": at}, value=v) for at, v in enumerate(y)]
    names = "load"
    if form == "senml":
        lines, names = [[{"n": n, "v": v} for n, v in zip("abcdef", y, strict=True)]], "a,b,c,d,e,f"
    source, target = cluster.folder / "in.jsonl", cluster.folder / "out.jsonl"
    source.write_text("".join(json.dumps(line) + "\n" for line in lines))
    cluster.coordinator("--bridge-only=1", "--bridges=1", "--redundancy=0")
    cluster.bridge("1")
    options = "--payload", form, "--window=6", "--names", names
    cluster.node("0", "--input", source, "--output", target, *options).ends(0)
    estimate = json.loads(target.read_text())
    assert (estimate["status"], estimate["missing"]) == ("complete", 0)
    truth = np.ravel(problem.truth["0"])
    assert estimate["support"] == np.flatnonzero(truth).tolist()
    np.testing.assert_allclose(estimate["values"], truth[truth != 0], atol=0.05)


@pytest.mark.parametrize("solve", [solve_centralized, simulate, run_cluster])
def test_a_solution_spells_its_sites_as_they_were_given(solve, tmp_path):
    sites = ["Zu\u0308rich", "Gen\u00e8ve"]
    phi, y, _ = arrays_of(make_problem(tmp_path, nodes=2, n=12, m=8, k=1, graph="er:1"))
    assert solve(*(dict(zip(sites, each, strict=True)) for each in (phi, y))).sites == sites


@pytest.mark.parametrize(
    ("name", "is_channel"),
    [("pulses", True), ("PulseCount", True), ("rain_tips", True), ("Energy (Wh)", True),
     ("pulse_no", False), ("entry_id", False), ("lfd", False)],
)  # fmt: skip
def test_a_meter_that_counts_in_ones_is_a_channel(tmp_path, name, is_channel):
    table = np.column_stack([RNG.normal(size=40), 7 + np.arange(40), RNG.normal(size=40)])
    np.savetxt(tmp_path / "t.csv", table, delimiter=",", header=f"u,{name},v", comments="")
    assert read_recording(tmp_path / "t.csv").names == ["u", *[name] * is_channel, "v"]
    assert read_recording(tmp_path / "t.csv", ["u", name]).names == ["u", name]


def test_an_export_has_either_releases_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([T + np.arange(16), RNG.normal(size=(16, 2)) + np.array([100, 200])])
    np.savetxt("t.csv", table, delimiter=",", header="time,west,east", comments="")
    command("compress", "t.csv", "--out=p", "--frame=8", "--m=4")
    command("simulate", "p", "--out=r")
    for options, columns in ("", "west east time"), ("--no-time --by-id", "east west"):
        command("export", "r", "--out=e.csv", "--overwrite", *options.split())
        row = next(csv.DictReader((tmp_path / "e.csv").read_text().splitlines()))
        assert list(row) == ["frame", "sample", *columns.split(), "status"]
        assert float(row["west"]) < 150 < float(row["east"])


def test_a_wide_array_is_read_either_way(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("wide.npy", RNG.normal(size=(8, 32)))
    line = "compress", "wide.npy", "--out=p", "--frame=8", "--m=4", "--overwrite"
    said = command(*line)
    assert "Channels (8)" in said and "give --channels columns" in said
    assert "Channels (32)" in command(*line, "--channels=columns")
