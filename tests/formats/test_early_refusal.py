"""Node data and geometry past a limit are refused before their values are read."""

import io
import zipfile

import numpy as np
import pytest
from scipy.io import matlab, savemat

from cbdsbl.errors import InputError
from cbdsbl.formats.problem.geometry import read_geometry
from cbdsbl.formats.problem.node_data import read_node_data


def test_phi_is_refused_by_its_header(tmp_path, monkeypatch):
    header, facts = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (30_000, 900)}
    np.lib.format.write_array_header_1_0(header, facts)
    (tmp_path / "phi.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("Phi.npy", header.getvalue())
    savemat(tmp_path / "a.mat", {"phi": np.zeros((30_000, 2))})
    monkeypatch.delattr(matlab, "loadmat")
    for path in tmp_path, tmp_path / "a.npz", tmp_path / "a.mat":
        with pytest.raises(InputError, match=r"30000×\d+, over the limit"):
            read_node_data(path)


@pytest.mark.parametrize(("piece", "count"), [("1,2,3\n", 21_000), ("1;", 1_100_000)])
def test_a_text_phi_is_refused_unparsed(tmp_path, piece, count):
    (tmp_path / "phi.csv").write_text(piece * count + "no number")
    with pytest.raises(InputError, match="over the limit of 20000×1000000"):
        read_node_data(tmp_path)


def test_too_many_microphones_are_refused_unparsed(tmp_path):
    (tmp_path / "mics.csv").write_text("array,x,y,z\n" + "a,?,0,0\n" * 100_001)
    with pytest.raises(InputError, match="limit of 100,000"):
        read_geometry(tmp_path / "mics.csv")
