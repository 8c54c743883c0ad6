"""A node's result file, <id>.npz."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.ids import composed
from cbdsbl.formats.results.fit import GOOD, POOR, UNJUDGED, FitTotals
from cbdsbl.formats.storage import Array, check_version, npz_bytes, read_json, read_npz

RESULT_FORMAT = 2  # which adds frames of snapshots; any other result is written as version 1
REPORT_FORMAT = 1
PLAN_FORMAT = 1

# From best to worst; docs/streams.md says what each means.
STATUSES = ("complete", "degraded", "late", "alone", "skipped", "unfinished")
UNSOLVED = ("skipped", "unfinished")  # frames with no estimate
_SCALARS = {"site", "run", "label", "basis", "recording_column", "recording_utc"}


@dataclass(frozen=True)
class NodeResult:
    """With `frames` as input, every array but `changes` has a first axis of length F."""

    site: str
    run: int
    x: Array  # n, n×T, F×n or F×n×T
    support: Array
    gamma: Array  # the network's shared vector
    std: Array
    noise_var: Array
    status: Array  # text, one of STATUSES
    events: Array  # text, separated by commas
    nodes: Array  # how many took part
    converged: Array
    iterations: Array
    exchanges: Array
    changes: Array  # the stopping measure at each iteration of the first frame
    signal: Array | None = None
    label: str | None = None
    basis: str | None = None  # in which x gives `signal`
    # The first release wrote none of these three.
    error_db: Array | None = None
    fit: Array | None = None  # text
    missing: Array | None = None
    gamma_age: Array | None = None  # seconds; not in the first release either
    # As in the node's data, where `compress` wrote them.
    recording_column: int | None = None
    recording_times: Array | None = None
    recording_utc: bool | None = None
    filled_by: Array | None = None  # text; only for raw readings

    @property
    def has_frames(self) -> bool:
        return self.support.ndim == 2

    @property
    def has_snapshots(self) -> bool:
        return self.x.ndim > self.support.ndim

    def fit_totals(self) -> FitTotals:
        totals = FitTotals()
        if self.error_db is not None and self.fit is not None and self.missing is not None:
            columns = (np.ravel(each).tolist() for each in (self.error_db, self.fit, self.missing))
            for frame in zip(*columns, strict=True):
                totals.add(*frame)
        return totals

    def to_bytes(self) -> bytes:
        present = {f.name: getattr(self, f.name) for f in fields(self)}
        arrays = {name: value for name, value in present.items() if value is not None}
        version = RESULT_FORMAT if self.has_frames and self.has_snapshots else 1
        return npz_bytes({"version": version, **arrays})


def read_result(source: Path | bytes, name: str | None = None) -> NodeResult:
    label = name or str(source)
    arrays: dict[str, Any] = read_npz(source, label)
    try:
        check_version(label, arrays["version"].item(), RESULT_FORMAT)
        known = {f.name: arrays[f.name] for f in fields(NodeResult) if f.name in arrays}
        for key in known.keys() & _SCALARS:
            known[key] = known[key].item()
        result = NodeResult(**known)
        if not _consistent(result):
            raise ValueError
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{label} is not a result of cbdsbl. Move it out of the way.") from None
    return result


def results_in(folder: Path) -> dict[str, NodeResult]:
    """Empty if there are none."""
    return {composed(path.stem): read_result(path) for path in folder.glob("[!.]*.npz")}


def newest_run(folder: Path, results: Mapping[str, NodeResult]) -> int:
    """The run of the result file that was written last."""
    written = {composed(path.stem): path.stat().st_mtime_ns for path in folder.glob("[!.]*.npz")}
    return results[max(results, key=written.__getitem__)].run


def read_results(folder: Path) -> dict[str, NodeResult]:
    if not (results := results_in(folder)):
        raise InputError(f"{folder} holds no results. Give the --out folder of a run.")
    return results


def read_report(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    if not path.exists():
        return {}
    report = read_json(path, REPORT_FORMAT)
    nodes = report.get("nodes")
    if not (
        {"status", "converged", "iterations", "exchanges"} <= report.keys()
        and isinstance(nodes, dict)
        and nodes
        and all(isinstance(node, dict) and "status" in node for node in nodes.values())
    ):
        raise InputError(f"{path} is not a report of cbdsbl. Move it out of the way.")
    return report


def worst(statuses: Any) -> str:
    return max(map(str, statuses), key=STATUSES.index, default="complete")


def _consistent(result: NodeResult) -> bool:
    frames, age, times = result.support.shape[:-1], result.gamma_age, result.recording_times
    per_frame = (result.status, result.events, result.nodes, result.converged, result.iterations)
    return (
        result.support.dtype == bool
        and result.support.ndim in (1, 2)
        and result.x.dtype.kind in "fc"
        and result.x.shape[: result.support.ndim] == result.support.shape
        and result.x.ndim <= result.support.ndim + 1
        and all(array.shape == frames for array in per_frame)
        and bool(np.isin(result.status, STATUSES).all())
        and _fit_is_consistent(result)
        and (age is None or (age.shape == frames and age.dtype.kind == "f"))
        and (result.filled_by is None or result.filled_by.shape == frames)
        and isinstance(result.recording_column, int | None)
        and (times is None or (times.ndim == 1 and times.dtype.kind == "f"))
    )


def _fit_is_consistent(result: NodeResult) -> bool:
    error_db, fit, missing = result.error_db, result.fit, result.missing
    if error_db is None or fit is None or missing is None:
        return error_db is None and fit is None and missing is None
    return (
        error_db.shape == fit.shape == missing.shape == result.status.shape
        and (error_db.dtype.kind, fit.dtype.kind, missing.dtype.kind) == ("f", "U", "i")
        and bool(np.isin(fit, (GOOD, POOR, UNJUDGED)).all())
    )
