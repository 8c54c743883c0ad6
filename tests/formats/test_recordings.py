"""Recordings as loggers, spreadsheets and radios save them."""

import datetime
import json
import tarfile
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat, wavfile

from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.formats.text.tables import Hints
from support.harness import cbdsbl

CLEAN = "a,b °C\n1.5,-2\n0.25,4\n3,1234.5\n"
VALUES = [[1.5, -2], [0.25, 4], [3, 1234.5]]
BLOCK = (
    "Channels\t2\nSamples\t2\t2\t\nX0\t0,0\t0,0\t\n***End_of_Header***\nX_Value\ta\tb °C\tNote\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, name="r.csv", **hints):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(tmp_path / name, columns, Hints(**hints))

    return read


SAVED_AS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": 'a  "b °C"\n 1.5   -2\n0.25    4\n   3 1234.5\n',
    "decimal commas": "sep=;\na;b °C\n1,5;−2\n0,25;4\n3;1.234,5\n",
    "quoted decimal commas": 'a,b °C\n"1,5",-2\n"0,25",4\n3,"1234,5"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "comments": "# rig 4, 5\n% 10 Hz\n" + CLEAN.replace("4\n", "4\n# paused, 2\n"),
    "commented names": "# " + CLEAN,
    "title": "Bench test\nRate,250\n\n" + CLEAN,
    "units": CLEAN.replace("C\n", "C\nmV,°C\n"),
    "no units": CLEAN.replace("C\n", "C\n-,-\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "footer": CLEAN + "Total,1236.5\nEOF\n",
    "joined files": CLEAN.replace("4\n", "4\na,b °C\n"),
    "clock": "when,a,b °C\n12:00,1.5,-2\n12:01,0.25,4\n12:02,3,1234.5\n",
    "seconds and id": "id,Time (s),a,b °C\n7,0,1.5,-2\n7,0.1,0.25,4\n7,0.3,3,1234.5\n",
    "header blocks": f"{BLOCK}\t1,5\t-2\n\t0,25\t4\n\n{BLOCK}\t3\t1234,5\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_reads_as_the_clean_file(read, form):
    recording = read(SAVED_AS[form])
    assert (recording.names, recording.samples.tolist()) == (["a", "b °C"], VALUES)


def test_counters_and_epochs_without_names_are_left_out(read):
    recording = read("".join(f"{k % 16}, {k % 3}.5, {1600000000 + k // 2}\n" for k in range(40)))
    assert recording.names == ["1"]
    assert "Left out (time or index): 0, 2." in recording.notes


def test_a_signal_is_not_taken_for_a_clock_by_its_name(read):
    assert read("t,rise time,flat\n3,5,1\n1,2,1\n2,4,1\n").names == ["t", "rise time", "flat"]


@pytest.mark.parametrize("mark", ["", "NaN", "N/A", "#N/A", "mq", "-", "-999.0", "ERR"])
def test_gaps_are_bridged_and_reported(read, mark):
    recording = read(f"a,b\n1,7\n{mark},5\n3,6\n", missing=["-999", "ERR"])
    assert recording.samples.tolist() == [[1, 7], [2, 5], [3, 6]]
    assert "a (1 missing, at most 1 in a row)" in recording.notes[-1]


@pytest.mark.parametrize(
    ("content", "option", "value", "samples"),
    [
        ("a\tb\n1,234\t5\n", "decimal", ",", [[1.234, 5]]),
        ("a\tb\n1,234\t5\n", "decimal", ".", [[1234, 5]]),
        ("a\n1,5\n2,25\n", "decimal", ",", [[1.5], [2.25]]),
        ("a:b\n1:2\n", "delimiter", ":", [[1, 2]]),
        ("a,b\n1,2\nERR,3\n3,1\n", "missing", ["err"], [[1, 2], [2, 3], [3, 1]]),
    ],
)
def test_the_message_names_the_option_that_settles_it(read, content, option, value, samples):
    with pytest.raises(InputError, match=f"--{option}"):
        read(content)
    assert read(content, **{option: value}).samples.tolist() == samples


def test_guesses_can_be_overruled(read):
    assert read("7,12\n1,2\n", header=1).names == ["7", "12"]
    assert read("7,12\n1,2.5\n", header=0).samples.tolist() == [[7, 12], [1, 2.5]]
    assert read("ток,b\n1,2\n".encode("cp1251"), encoding="cp1251").names == ["ток", "b"]
    assert read("time,b\n1,2\n2,1\n", ["time"]).samples.tolist() == [[1], [2]]


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "r.xlsx"
    dated = [[datetime.datetime(2024, 1, day), *row] for day, row in enumerate(VALUES, 1)]
    for row in [["Bench test"], [], ["day", "a", "b"], *dated]:
        book.active.append(row)
    book.create_sheet("blank")
    book.save(path)
    recording = read_recording(path)
    assert (recording.names, recording.samples.tolist()) == (["a", "b"], VALUES)
    book.create_sheet("more").append([0.1, 1e-9 / 3])
    book.save(path)
    with pytest.raises(InputError, match=r"Sheet, more.*--sheet"):
        read_recording(path)
    assert read_recording(path, hints=Hints(sheet="more")).samples[0] == pytest.approx(
        [0.1, 1e-9 / 3], rel=1e-15, abs=0
    )


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "r.xlsx", "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.infolist()[0].file_size = 2**30
    with pytest.raises(InputError, match="over the limit"):
        read_recording(tmp_path / "r.xlsx")


def test_a_matlab_file(tmp_path):
    path = tmp_path / "r.mat"
    savemat(path, {"x": VALUES, "fs": 250})
    assert read_recording(path).samples.tolist() == VALUES
    savemat(path, {"x": VALUES, "row": [3.0, 1, 2]})
    with pytest.raises(InputError, match="--variable"):
        read_recording(path)
    assert read_recording(path, hints=Hints(variable="row")).samples.tolist() == [[3], [1], [2]]


@pytest.mark.parametrize(
    ("dtype", "stored"), [("u1", [192, 0]), ("i2", [2**14, -(2**15)]), ("f4", [0.5, -1])]
)
def test_wav_has_a_full_scale_of_one(tmp_path, dtype, stored):
    wavfile.write(tmp_path / "r.wav", 8000, np.array([stored] * 3, dtype))
    assert read_recording(tmp_path / "r.wav").samples.tolist() == [[0.5, -1]] * 3


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data", ".sigmf"])
def test_sigmf(tmp_path, suffix):
    fields = {"core:datatype": "ci16_be", "core:num_channels": 2}
    (tmp_path / "r.sigmf-meta").write_text(json.dumps({"global": fields}))
    (np.arange(8) * 2**12).astype(">i2").tofile(tmp_path / "r.sigmf-data")
    with tarfile.open(tmp_path / "r.sigmf", "w") as archive:
        for name in ("r.sigmf-meta", "r.sigmf-data"):
            archive.add(tmp_path / name, f"r/{name}")
    samples = read_recording(tmp_path / f"r{suffix}").samples
    assert (samples * 8).tolist() == [[1j, 2 + 3j], [4 + 5j, 6 + 7j]]


@pytest.mark.parametrize("suffix", [".xlsx", ".mat", ".wav", ".sigmf", ".sigmf-meta", ".csv"])
@pytest.mark.parametrize("content", [b"", b"RIFF\x04\0\0\0WAVE", bytes(range(256))])
def test_damaged_files_are_refused(read, suffix, content):
    with pytest.raises(InputError):
        read(content, name=f"r{suffix}")


@pytest.mark.parametrize("suffix", [".csv", ".wav"])
def test_huge_files_are_refused_unread(tmp_path, suffix):
    wavfile.write(tmp_path / "r.wav", 8000, np.zeros(0, "i2"))
    with (tmp_path / f"r{suffix}").open("ab") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="over the limit"):
        read_recording(tmp_path / f"r{suffix}")


def test_compress_says_what_it_did(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    rows = "".join(f"{k};{k % 3},5;{'' if k == 4 else k % 4};\n" for k in range(10))
    (tmp_path / "r.txt").write_text(f"time;a;b;\x1b[2Jnote°\n{rows}", "utf-8")
    (tmp_path / "at.csv").write_text("id,x,y\na,0,0\nb,0,1\n")
    options = "--frame", 4, "--m", 2, "--topology", "at.csv", "--radius", 2
    done = cbdsbl("compress", "r.txt", "--out", "problem", *options, cwd=tmp_path)
    for words in ("(2): a, b", "index): time", "\\x1b[2Jnote", "b (1 missing", "last 2 of 10"):
        assert words in done.stdout, done.stderr
