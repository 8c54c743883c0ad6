"""The table of microphones."""

import numpy as np
import pytest

from cbdsbl.errors import InputError
from cbdsbl.formats.problem.geometry import read_geometry, write_geometry


@pytest.mark.parametrize(
    "content",
    [
        b"array,x,y,z\n01,1.5,2,-0.25\n01,1.6,2,0",
        b"\xef\xbb\xbfsep=;\r\nHall;;\r\nZ (m);Array;note;X;Y\r\n"
        b"m;;;[m];m\r\n-0,25;01;a, b;1,5;2\r\n0;01;;1,6;2\r\n;;;;",
        "array\tx\ty\tz\r\n01\t1.5\t2\t−0.25\r\n01\t1.6\t2\t0\r\n".encode("utf-16"),
        b"# array x y z\n01  1.5 2 -0.25\n# moved\n01  1.6 2 0\n",
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "mics.csv").write_bytes(content)
    found = read_geometry(tmp_path / "mics.csv")
    assert {n: m.tolist() for n, m in found.items()} == {"01": [[1.5, 2, -0.25], [1.6, 2, 0]]}


def test_what_is_written_is_read_back(rng, tmp_path):
    geometry = {name: rng.standard_normal((2, 3)) for name in ('a, "b"', "#1", "é;")}
    write_geometry(tmp_path / "mics.csv", geometry)
    np.testing.assert_equal(read_geometry(tmp_path / "mics.csv"), geometry)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "needs the columns"),
        ("array,x,y\na,1,2", "needs the columns"),
        ("array,x,y,z\n", "no microphones"),
        ("array,x,y,z\na,1,2,3\na,1,2", "line 3 has '' for z"),
        ("array,x,y,z\na,1,5,2,3", "line 2 has more cells"),
        ("array,x,y,z\n,1,2,3", "names no array"),
        ("array,x,y,z,x\na,1,2,3,4", "two columns named x"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, words):
    (tmp_path / "mics.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_geometry(tmp_path / "mics.csv")


def test_a_slip_in_an_arrays_name_gets_a_warning(tmp_path, caplog):
    (tmp_path / "mics.csv").write_text("array,x,y,z\n,-,-,-\nHall,0,0,1\nhall,0.1,0,1")
    assert list(read_geometry(tmp_path / "mics.csv")) == ["Hall", "hall"]
    assert "'Hall' and 'hall'" in caplog.text
