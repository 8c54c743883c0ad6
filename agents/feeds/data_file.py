"""The feed of a node whose frames are all in its data file."""

from typing import Any

import numpy as np

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.formats.results.files import NodeResult
from cbdsbl.formats.results.fit import UNJUDGED
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.bases import synthesise

# What a result holds for a frame that is not solved.
_BLANK = {
    "x": np.nan, "support": False, "gamma": np.nan, "std": np.nan, "noise_var": np.nan,
    "status": "unfinished", "events": "", "nodes": 0, "converged": False,
    "iterations": 0, "exchanges": 0, "error_db": np.nan, "fit": UNJUDGED, "missing": 0,
    "gamma_age": np.nan, "filled_by": "",
}  # fmt: skip


class DataFileFeed:
    """Given what this node had `saved` before a restart, it carries on from there."""

    def __init__(self, site: str, data: NodeData, saved: NodeResult | None = None) -> None:
        self.site, self.data = site, data
        self.frames, self.solved = data.frame_count or 0, 0
        self._saved = saved
        self._run = 0
        self._changes: tuple[float, ...] = ()
        self._rows: dict[str, list[Any]] = {name: [] for name in _BLANK}

    @property
    def finished(self) -> bool:
        return self.solved == self.frames

    def start(self, run: int) -> list[Estimate]:
        self._run, saved, self._saved = run, self._saved, None
        if saved is None or saved.run != run or saved.x.shape != self.data.x_shape:
            return []
        earlier = _estimates_in(saved)
        for estimate in earlier:
            self.take(estimate)
        return earlier

    def next(self) -> tuple[int, Array] | None:
        return None if self.finished else (self.solved, self.data.measurements(self.solved))

    def take(self, estimate: Estimate) -> None:
        age = np.nan if estimate.gamma_age is None else float(estimate.gamma_age)
        flat = {"x": estimate.x.ravel(), "events": ",".join(estimate.events), "gamma_age": age}
        flat["filled_by"] = estimate.filled_by or ""
        for name, rows in self._rows.items():
            rows.append(flat.get(name, getattr(estimate, name)))
        self._changes = self._changes or estimate.changes
        self.solved += 1

    def result(self) -> NodeResult:
        """Frames that are not solved yet hold NaN. Safe to call from another thread."""
        data, solved = self.data, self.solved
        columns = {}
        for name, blank in _BLANK.items():
            rows = np.array(self._rows[name][:solved])
            rest = np.full((self.frames - solved, *rows.shape[1:]), blank)
            whole = np.concatenate([rows, rest]) if len(rest) else rows
            columns[name] = whole if data.frames is not None else whole[0, ...]
        x = columns.pop("x").reshape(data.x_shape)
        if (columns["filled_by"] == "").all():
            del columns["filled_by"]
        return NodeResult(
            self.site,
            self._run,
            x,
            **columns,
            changes=np.array(self._changes),
            signal=signal_of(x, data),
            label=data.label,
            basis=data.basis,
            recording_column=data.recording_column,
            recording_times=data.recording_times,
            recording_utc=data.recording_utc,
        )


def signal_of(x: Array, data: NodeData) -> Array | None:
    """The signal in the recording's own units, where the basis is known."""
    if data.basis is None:
        return None
    index = 0 if data.frames is None else 1  # the axis of length n; any after it is the snapshot
    signal = synthesise(x.swapaxes(index, -1), data.basis).swapaxes(index, -1)
    if data.offset is None:
        return signal
    signal = signal + data.offset.reshape(-1, *[1] * (x.ndim - 1))
    return signal if data.offset.dtype.kind == "c" else signal.real


def _estimates_in(result: NodeResult) -> list[Estimate]:
    columns = {name: values for name in _BLANK if (values := getattr(result, name)) is not None}
    if not result.has_frames:
        columns = {name: values[None] for name, values in columns.items()}
    estimates = []
    for frame in range(np.count_nonzero(columns["status"] != "unfinished")):
        row = {name: v[frame] if v.ndim > 1 else v[frame].item() for name, v in columns.items()}
        row["events"] = tuple(filter(None, row["events"].split(",")))
        if np.isnan(row.get("gamma_age", 0.0)):
            row["gamma_age"] = None
        estimates.append(Estimate(frame, **row, changes=() if frame else tuple(result.changes)))
    return estimates
