"""A node's data as a folder, with one .npy or CSV file for each array."""

import re
from itertools import islice
from pathlib import Path

from cbdsbl.errors import InputError
from cbdsbl.formats.limits import MAX_M, check_phi
from cbdsbl.formats.storage import Array, read_npy, reading
from cbdsbl.formats.text.matrix_csv import read_matrix

_NAMES = ("phi", "y", "frames", "noise_var")  # phi first: it says how to read the others
_SUFFIXES = (".npy", ".csv", ".tsv", ".txt")


def read_node_folder(folder: Path) -> dict[str, Array]:
    with reading(folder, "a folder"):
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    arrays: dict[str, Array] = {}
    m = separator = None
    for name in _NAMES:
        paths = [path for path in files if path.stem.lower() == name]
        if len(paths) > 1:
            raise InputError(f"{paths[0]} and {paths[1]} are both {name}. Remove one.")
        if not paths:
            if name == "phi":
                raise InputError(f"{folder} has no phi.npy or phi.csv. Add the m×n matrix.")
        elif paths[0].suffix.lower() == ".npy":
            arrays[name] = read_npy(paths[0], check_phi)
        elif name == "phi":
            check_phi(paths[0], name, _least_shape(paths[0]))
            arrays[name], separator = read_matrix(paths[0])
        elif name == "noise_var":
            arrays[name], _ = read_matrix(paths[0], height=1, separator=";")
        else:
            height, width = (m, None) if name == "y" else (None, m)
            arrays[name], _ = read_matrix(paths[0], height, width, separator)
        m = len(arrays["phi"]) if arrays["phi"].ndim else None
    return arrays


def _least_shape(path: Path) -> tuple[int, int]:
    """Of a text matrix, without parsing it. A first row and column may be labels."""
    with reading(path, "a CSV file of numbers"), path.open("rb") as file:
        rows = filter(re.compile(rb'[\s"(+-]*\d').match, iter(lambda: file.readline(2**25), b""))
        first = next(rows, b"")
        width = first.count(b";") or first.count(b"\t") or first.count(b",")
        return sum(1 for _ in islice(rows, MAX_M + 1)), width or len(first.split()) - 1
