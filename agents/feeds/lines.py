"""The line that a stream gives for each frame: of a signal, or of talkers."""

from typing import Any, Protocol

import numpy as np

from cbdsbl.agents.feeds.data_file import signal_of
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.formats.problem.node_data import NodeData, is_raw
from cbdsbl.formats.streams.estimates import estimate_line, parts, skipped_line, spaced_line
from cbdsbl.formats.streams.payloads import Timestamp
from cbdsbl.recovery.arrays import Array


class Lines(Protocol):
    def answer(self, estimate: Estimate, y: Array, timestamp: Timestamp) -> bytes: ...

    def skipped(self, frame: int, timestamp: Timestamp) -> bytes: ...


class SignalLines:
    def __init__(self, data: NodeData) -> None:
        self._data = data
        self._support: list[int] = []

    def answer(self, estimate: Estimate, y: Array, timestamp: Timestamp) -> bytes:
        (support,) = estimate.support.nonzero()
        indices = support.tolist()
        appeared, vanished = [], []
        if indices != self._support:
            before, now = set(self._support), set(indices)
            self._support, appeared, vanished = indices, sorted(now - before), sorted(before - now)
        signal = signal_of(estimate.x, self._data)
        if signal is not None and is_raw(y):
            signal = signal.real
        fields = {
            "frame": estimate.frame,
            "status": estimate.status,
            "support": indices,
            **parts("values", estimate.x[support]),
            "std": estimate.std[support].tolist(),
            "nodes": estimate.nodes,
            "appeared": appeared,
            "vanished": vanished,
            "events": estimate.events,
            "converged": estimate.converged,
            "exchanges": estimate.exchanges,
            "error_db": estimate.error_db,
            "fit": estimate.fit,
            "missing": estimate.missing,
            **({} if signal is None else parts("signal", signal)),
            "gamma_age": estimate.gamma_age,
        }
        return estimate_line(fields, timestamp, estimate.filled_by)

    def skipped(self, frame: int, timestamp: Timestamp) -> bytes:
        return skipped_line(frame, timestamp)


class TalkerLines:
    """`shape` is the grid's. Channels count from 1."""

    def __init__(self, shape: tuple[int, ...], with_map: bool) -> None:
        self._shape, self._with_map = shape, with_map
        self._names = ("bearing", "evidence") if len(shape) == 1 else ("x", "y", "evidence")

    def answer(self, estimate: Estimate, y: Array, timestamp: Timestamp) -> bytes:
        rows = estimate.x.round(4).tolist()
        return self._line(
            estimate.frame,
            timestamp,
            sources=[dict(zip(self._names, row, strict=True)) for row in rows],
            status=estimate.status,
            nodes=estimate.nodes,
            fit=estimate.fit,
            left_out=(np.flatnonzero(np.isnan(y[:, 0])) + 1).tolist(),
            events=estimate.events,
            map=estimate.gamma.reshape(self._shape).round(4).tolist() if self._with_map else None,
        )

    def skipped(self, frame: int, timestamp: Timestamp) -> bytes:
        return self._line(
            frame, timestamp, sources=[], status="skipped", nodes=0, fit=None, left_out=[],
            events=[], map=None,
        )  # fmt: skip

    def _line(self, frame: int, time: Timestamp, **fields: Any) -> bytes:
        if not self._with_map:
            del fields["map"]
        return spaced_line({"frame": frame, "time": time, **fields})
