"""`cbdsbl compress` on long files, and what `export` gives back of a recording."""

import csv
import tracemalloc

import numpy as np
import pytest
from scipy.io import loadmat, wavfile
from typer.testing import CliRunner

from cbdsbl.__main__ import _application
from cbdsbl.errors import InputError
from cbdsbl.formats.recordings import reader, stored
from cbdsbl.problems.problem import read_problem
from cbdsbl.problems.recorded import compress_recording

SAMPLES = np.random.default_rng(0).normal(size=(200, 3))
NOON = 1_704_110_400  # on 1 January 2024


def command(*arguments):
    words = list(map(str, arguments))
    done = CliRunner().invoke(_application(words[:1]), words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.fixture
def in_pieces(tmp_path, monkeypatch):
    def in_pieces(values):
        monkeypatch.setattr(reader, "LONG_VALUES", values)
        monkeypatch.setattr(stored, "PIECE_VALUES", values)

    monkeypatch.chdir(tmp_path)
    return in_pieces


@pytest.mark.parametrize(("unit", "basis"), [(1, "dct"), (1, "dft"), (1j, "identity")])
def test_pieces_give_the_problem_that_the_whole_gives(tmp_path, in_pieces, unit, basis):
    samples = SAMPLES * unit
    samples[:3, 0] = samples[40:110, 1] = samples[190:, 2] = np.nan
    np.save("r.npy", samples)
    recording = reader.read_recording(tmp_path / "r.npy")
    whole = compress_recording(recording, frame=16, m=8, basis=basis)
    in_pieces(100)
    said = command("compress", "r.npy", "--out=p", "--frame=16", "--m=8", f"--basis={basis}")
    assert "1 (70 missing)" in said
    problem = read_problem(tmp_path / "p")
    assert sorted(path.name for path in (tmp_path / "p").iterdir())[:2] == [
        "nodes",
        "topology.edgelist",
    ]
    assert list(problem.nodes) == list(whole.nodes)
    for site, data in problem.nodes.items():
        for name in ("phi", "frames", "offset"):
            expected = getattr(whole.nodes[site], name)
            np.testing.assert_allclose(getattr(data, name), expected, atol=1e-12)
        np.testing.assert_allclose(problem.truth[site], whole.truth[site], atol=1e-12)


def test_memory_does_not_grow_with_the_file(in_pieces):
    in_pieces(2**14)
    peaks = []
    for length in (2**15, 2**15, 2**19):  # the first run pays for the imports
        wavfile.write("r.wav", 8000, np.ones((length, 2), "i2"))
        tracemalloc.start()
        command("compress", "r.wav", "--out=p", "--overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_damage_late_in_a_file_leaves_the_old_problem(tmp_path, in_pieces):
    import soundfile

    in_pieces(2**12)
    soundfile.write("r.flac", np.resize(SAMPLES / 8, (2**14, 2)), 8000)
    command("compress", "r.flac", "--out=p")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.glob("p/**/*")}
    (tmp_path / "r.flac").write_bytes((tmp_path / "r.flac").read_bytes()[:-3000])
    with pytest.raises(InputError, match="damaged"):
        command("compress", "r.flac", "--out=p", "--overwrite")
    assert before == {
        path: path.is_file() and path.read_bytes() for path in tmp_path.glob("p/**/*")
    }


@pytest.mark.parametrize(
    ("times", "second"),
    [
        (np.arange(10) / 10 + 0.2, "0.3"),
        (np.arange(10) ** 2 + 0.5, "1.5"),
        (np.arange(10) * 0.25 + NOON, "2024-01-01T12:00:00.250Z"),
    ],
)
def test_export_gives_back_the_order_and_the_times(tmp_path, monkeypatch, times, second):
    monkeypatch.chdir(tmp_path)
    for name, level in (("west", 100), ("north", 200), ("east", 300)):
        np.savez(name, t=times, x=level + SAMPLES[:10, 0] / 100)
    command("compress", "west.npz", "north.npz", "east.npz", "--out=p", "--frame=4", "--m=3")
    command("simulate", "p", "--out=o", "--max-iter=3")
    command("export", "o", "--out=e.csv")
    rows = list(csv.reader((tmp_path / "e.csv").read_text().splitlines()))
    assert rows[0] == ["frame", "sample", "west", "north", "east", "time", "status"]
    assert [round(float(cell)) for cell in rows[2][2:5]] == [100, 200, 300]
    assert rows[2][5] == second
    command("export", "o", "--out=e.mat")
    saved = loadmat("e.mat", simplify_cells=True)
    np.testing.assert_allclose(saved["time"], times[:8], rtol=1e-15)
    assert list(saved["names"]) == ["west", "north", "east"]
