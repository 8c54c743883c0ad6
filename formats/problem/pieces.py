"""Writing a problem whose frames come a piece at a time, so that memory does not grow with them."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.problem.folder import clear_problem, old_problem
from cbdsbl.formats.problem.node_data import NodeData, write_node_data
from cbdsbl.formats.storage import Array, make_folder
from cbdsbl.formats.topology.files import write_topology

if TYPE_CHECKING:
    import networkx as nx

Piece = tuple["nx.Graph", Mapping[str, NodeData], Mapping[str, Array]]  # graph, nodes and truth
_BY_FRAME = ("frames", "offset", "times")


def write_in_pieces(folder: Path, pieces: Iterable[Piece], frames: int, overwrite: bool) -> None:
    """The pieces hold `frames` frames in all. An old problem stays until the new one is whole."""
    old_problem(folder, overwrite)
    make_folder(folder)
    try:
        with tempfile.TemporaryDirectory(prefix=".draft", dir=folder) as name:
            draft = Path(name)
            graph = _write_draft(draft, pieces, frames)
            clear_problem(folder, overwrite)
            for path in [*draft.glob("nodes/*"), *draft.glob("truth/*")]:
                with path.open("ab") as file:
                    os.fsync(file.fileno())
                make_folder(folder / path.parent.name)
                shutil.move(path, folder / path.relative_to(draft))
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {error.strerror}. Free some space, or choose another place."
        ) from None
    write_topology(folder / "topology.edgelist", graph)  # last, so half a folder never runs


def _write_draft(draft: Path, pieces: Iterable[Piece], frames: int) -> "nx.Graph":
    for name in ("truth", *_BY_FRAME):
        (draft / name).mkdir()
    for graph, nodes, truth in pieces:  # noqa: B007 (the last piece gives all but the frames)
        for site, data in nodes.items():
            _append(draft / "truth" / f"{site}.npy", truth[site], frames)
            for name in _BY_FRAME:
                if (rows := getattr(data, name)) is not None:
                    _append(draft / name / site, rows, frames)
    for site, data in nodes.items():
        path = draft / "nodes" / f"{site}.npz"
        write_node_data(path, data, without=_BY_FRAME)
        with zipfile.ZipFile(path, "a") as archive:
            for name in _BY_FRAME:
                if (draft / name / site).exists():
                    archive.write(draft / name / site, f"{name}.npy")
                    (draft / name / site).unlink()
    return graph


def _append(path: Path, rows: Array, total: int) -> None:
    """To an .npy file that will have `total` rows."""
    with path.open("ab") as file:
        if not file.tell():
            shape = total, *rows.shape[1:]
            header = {"descr": rows.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        file.write(np.ascontiguousarray(rows).data)
