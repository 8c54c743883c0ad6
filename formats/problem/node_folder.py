"""A node's data as a folder, with one .npy or CSV file for each array."""

from pathlib import Path

from cbdsbl.errors import InputError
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
            arrays[name] = read_npy(paths[0])
        elif name == "phi":
            arrays[name], separator = read_matrix(paths[0])
        elif name == "noise_var":
            arrays[name], _ = read_matrix(paths[0], height=1, separator=";")
        else:
            height, width = (m, None) if name == "y" else (None, m)
            arrays[name], _ = read_matrix(paths[0], height, width, separator)
        m = len(arrays["phi"]) if arrays["phi"].ndim else None
    return arrays
