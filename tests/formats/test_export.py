"""`cbdsbl export`."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from cbdsbl.cli.export import export
from cbdsbl.errors import InputError
from cbdsbl.formats.results.files import NodeResult

X = np.array([[1.5, 0], [0, 2]])
STATUS = np.array(["complete", "unfinished"])
FRAMED = NodeResult(
    "a", 1, X, X != 0, X, X, X[0], STATUS, STATUS, *[X[0]] * 5, signal=X + 20, label="T (°C)"
)


def exported(folder, result, **options):
    (folder / "a.npz").write_bytes(result.to_bytes())
    export(folder, folder / "out.csv", overwrite=True, **options)
    with (folder / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=";" if "decimal_comma" in options else ","))


def test_signals_keep_their_names_units_and_status(tmp_path):
    assert exported(tmp_path, FRAMED) == [
        ["frame", "sample", "T (°C)", "status"],
        ["0", "0", "21.5", "complete"],
        ["0", "1", "20.0", "complete"],
        ["1", "0", "", "unfinished"],
        ["1", "1", "", "unfinished"],
    ]
    assert exported(tmp_path, FRAMED, coefficients=True, decimal_comma=True)[1][2] == "1,5"
    export(tmp_path, tmp_path / "out.mat")
    saved = loadmat(tmp_path / "out.mat", simplify_cells=True)
    np.testing.assert_equal(saved["signal"], [21.5, 20, np.nan, np.nan])
    assert (saved["names"], list(saved["status"])) == ("T (°C)", list(STATUS))


def test_complex_snapshots(tmp_path):
    single = dict.fromkeys(["events", "nodes", "converged", "iterations"], np.array(1))
    x = np.array([[1 + 2j, 3], [4, 5]])
    result = replace(FRAMED, x=x, support=X[0] != 0, status=STATUS[0], signal=None, **single)
    rows = exported(tmp_path, replace(result, label=None))
    assert rows[0] == ["snapshot", "index", "a (real)", "a (imag)", "status"]
    assert [complex(float(row[2]), float(row[3])) for row in rows[1:]] == [1 + 2j, 4, 3, 5]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @a", " '@a"),
        ("a;-1", "a;'-1"),
        ("\x1b[2J", "\\x1b[2J"),
        ("a-b", "a-b"),
    ],
)
def test_a_name_stays_text(tmp_path, name, cell):
    assert exported(tmp_path, replace(FRAMED, label=name))[0][2] == cell


def test_nothing_is_replaced_unasked(tmp_path):
    exported(tmp_path, FRAMED)
    with pytest.raises(InputError, match="--overwrite"):
        export(tmp_path, tmp_path / "out.csv")
    with pytest.raises(InputError, match=r"\.csv or \.mat"):
        export(tmp_path, tmp_path / "out.xlsx")


def test_a_streams_output_is_not_taken_for_a_wrong_folder(tmp_path):
    (tmp_path / "north.jsonl").write_text('{"frame": 0}\n')
    (tmp_path / "plan.json").write_text("{}")
    for given in (tmp_path, tmp_path / "north.jsonl"):
        with pytest.raises(InputError, match="JSON lines to --output"):
            export(given, tmp_path / "out.csv")
