"""Recordings, and the code that makes scenes of them, which are not part of the project."""

import importlib.util
import os
from pathlib import Path
from types import ModuleType

from benchmarks.figures import MissingInputError


def recordings(folder: str | None) -> Path:
    if not (folder := folder or os.environ.get("CBDSBL_RECORDINGS")):
        raise MissingInputError("set CBDSBL_RECORDINGS to the folder of the recordings")
    return Path(folder)


def load_scene(folder: Path) -> ModuleType:
    path = folder / "scene.py"
    spec = importlib.util.spec_from_file_location(f"{folder.name}_scene", path)
    if not (path.is_file() and spec and spec.loader):
        raise MissingInputError(
            f"{path} is missing; set CBDSBL_RECORDINGS to the folder of {folder.name}/"
        )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
