"""Node data as MATLAB, spreadsheets and NumPy save it."""

import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from cbdsbl.errors import InputError
from cbdsbl.formats.matlab import read_mat
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.results.files import read_results
from cbdsbl.problems.generated import generate_problem

PHI = np.array([[1.5, 0, 2], [0, -1, 0.25], [3, 1, 0]])
Y = [1.5, np.nan, -2]
COMMAS, SEMICOLONS = "1.5,0,2\n0,-1,0.25\n3,1,0\n", "1,5;0;2\r\n0;-1;0,25\r\n3;1;0\r\n"


def folder_of(folder, encoding="utf-8", **texts):
    for name, text in texts.items():
        (folder / f"{name}.csv").write_bytes(text.encode(encoding))
    return read_node_data(folder)


@pytest.mark.parametrize("oned_as", ["row", "column"])
@pytest.mark.parametrize("phi", [PHI, sparse.csc_array(PHI)])
def test_matlab_vectors_and_scalars(tmp_path, phi, oned_as):
    arrays = {"Phi": phi, "y": Y, "noise_var": 0.5, "basis": "dct", "notes": {"a": 1}}
    savemat(tmp_path / "a.mat", arrays, oned_as=oned_as, do_compression=True)
    data = read_node_data(tmp_path / "a.mat")
    np.testing.assert_equal((data.phi, data.y, data.noise_var, data.basis), (PHI, Y, 0.5, "dct"))
    assert "notes" not in read_mat(tmp_path / "a.mat")


def test_matlab_sizes_are_checked_before_loading(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"phi": sparse.csc_array((10**6, 10**4))})
    with pytest.raises(InputError, match="over the limit"):
        read_mat(path)
    header = path.read_bytes()[:128]
    for claimed, cause in [(2**32 - 8, "over the limit"), (64, "longer than its header")]:
        packed = zlib.compress(struct.pack("<II", 14, claimed) + bytes(10**5))
        path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)
        with pytest.raises(InputError, match=cause):
            read_mat(path)


def test_cut_and_text_matlab_files_are_refused(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"phi": PHI, "y": Y})
    whole = path.read_bytes()
    for length in range(0, len(whole), 5):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            read_node_data(path)
    path.write_bytes(b"# Created by Octave".ljust(512))
    with pytest.raises(InputError, match="'-v7'"):
        read_mat(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("phi", "y"),
    [
        (COMMAS, "1.5\n\n-2\n"),
        (COMMAS, "1.5,,-2"),
        (COMMAS.replace(",", " "), "# y\n1.5\n#N/A\n-2\n\n"),
        (SEMICOLONS, "1,5\r\nNaN\r\n-2\r\n"),
        ("a,b,c,\n" + COMMAS.replace("\n", ",\n"), 'y\n1.5\n""\n-2\n'),
        (",0,1,2\n0,1.5,0,2\n1,0,-1,0.25\n2,3,1,0\n", ",0\n0,1.5\n1,\n2,-2.0\n"),
    ],
)
def test_spreadsheet_folders(tmp_path, phi, y, encoding):
    data = folder_of(tmp_path, encoding, phi=phi, y=y, noise_var="0,5")
    np.testing.assert_equal((data.phi, data.y, data.noise_var), (PHI, Y, 0.5))


def test_complex_frames(tmp_path):
    data = folder_of(tmp_path, phi=COMMAS, frames="1+2i,(3-4j),\n-1 - 1i,2,\n")
    np.testing.assert_equal(data.frames, [[1 + 2j, 3 - 4j, np.nan], [-1 - 1j, 2, np.nan]])


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ("1,5\n2,5\n3,5", "one number or two"),
        ("1\nx2\n3", "line 2"),
        ("1.5;1,234", "thousands"),
        ("1\n(2)\n3", "line 2"),
        ("1\n#DIV/0!\n3", "line 2"),
    ],
)
def test_doubtful_numbers_are_refused(tmp_path, y, cause):
    with pytest.raises(InputError, match=cause):
        folder_of(tmp_path, phi=COMMAS, y=y)


def test_reading_npz_needs_no_scipy(tmp_path):
    np.savez(tmp_path / "a.npz", phi=PHI, y=Y)
    code = (
        "import sys, pathlib, cbdsbl.formats.problem.node_data as files;"
        "files.read_node_data(pathlib.Path(sys.argv[1])); sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "a.npz"]).returncode == 0


def test_every_form_runs_over_positions(tmp_path):
    problem = generate_problem(nodes=3, n=20, m=12, k=2, snr=40, seed=1)
    for site, suffix in [("1", "npy"), ("2", "csv")]:
        (folder := tmp_path / "nodes" / site).mkdir(parents=True)
        for name in ("phi", "y"):
            save = np.save if suffix == "npy" else np.savetxt
            save(folder / f"{name}.{suffix}", getattr(problem.nodes[site], name))
    savemat(tmp_path / "nodes/0.mat", {"phi": problem.nodes["0"].phi, "y": problem.nodes["0"].y})
    (tmp_path / "places.csv").write_text("id,x,y\n0,0,0\n1,1,0\n2,2,0\n")
    options = [tmp_path, "--topology", tmp_path / "places.csv", "--radius=1.2", "--out"]
    for command in ("run", "simulate", "compose"):
        line = [sys.executable, "-m", "cbdsbl", command, *options, tmp_path / command]
        subprocess.run(line, check=True, timeout=60)
    for command in ("run", "simulate"):
        for site, x in problem.truth.items():
            np.testing.assert_allclose(read_results(tmp_path / command)[site].x, x, atol=0.1)
    for piece in ("./places.csv", "--topology=/topology.csv", "--radius=1.2"):
        assert piece in (tmp_path / "compose").read_text()
