"""What a user's program could rely on after an example: statuses, files, columns and fields.

An outcome is a set of such facts. Later code may add to them, and must keep them all. Numbers are
not among them, since a more accurate result is no break.
"""

import csv
import json
from contextlib import suppress

import numpy as np
import yaml


def of_output(text):
    """The fields of whatever JSON was printed, as one document or as one a line."""
    facts = set()
    for part in text, *text.splitlines():
        with suppress(ValueError):
            facts |= _fields(json.loads(part))
    return facts


def of_folder(folder):
    return {
        f"{path.relative_to(folder).as_posix()}: {fact}"
        for path in folder.rglob("*")
        if path.is_file()
        for fact in ("is written", *_of_file(path))
    }


def _of_file(path):
    if path.suffix == ".csv":
        header = next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
        return {f"column {place} is {name}" for place, name in enumerate(header)}
    if path.suffix in (".json", ".key"):
        return _fields(json.loads(path.read_text()))
    if path.suffix == ".yaml":
        return _fields(yaml.safe_load(path.read_text()))
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return {f"array {name} has {each.ndim} axes" for name, each in arrays.items()}
    return set()


def _fields(value, path=""):
    facts = {f"field {path[1:]}"} if path else set()
    if isinstance(value, dict):
        return facts.union(*(_fields(each, f"{path}.{key}") for key, each in value.items()))
    if isinstance(value, list):
        return facts.union(*(_fields(each, path) for each in value))
    return facts
