"""What a node shows of its latest answer, to a coordinator that serves a live page."""

import numpy as np

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.models import ArrayData
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.protocol.limits import SUMMARY_BINS, SUMMARY_POINTS, SUMMARY_RANGE_DB, SUMMARY_SIDE
from cbdsbl.protocol.messages import Room, Summary
from cbdsbl.recovery.arrays import Array, pooled


def summary_of(estimate: Estimate, data: NodeData) -> Summary:
    gamma = np.nan_to_num(estimate.gamma, posinf=0).clip(0)
    shares = gamma / (gamma.max() or 1)
    if not isinstance(data, ArrayData):
        decibels = 10 * np.log10(np.maximum(pooled(shares, SUMMARY_BINS), 1e-30))
        return Summary(estimate.frame, _levels(1 + decibels / SUMMARY_RANGE_DB))
    grid = data.listener.grid
    cells = pooled(shares.reshape(grid.shape), SUMMARY_SIDE if grid.area else SUMMARY_BINS)
    microphones, talkers = data.listener.microphones[:, :2], estimate.x[:, :-1]
    room = Room(grid.area, len(cells), _points(microphones), _points(talkers))
    return Summary(estimate.frame, _levels(cells), room)


def _levels(shares: Array) -> bytes:
    return bytes(np.rint(255 * shares.clip(0, 1)).astype(np.uint8).ravel())


def _points(rows: Array) -> list[list[float]]:
    points: list[list[float]] = rows[:SUMMARY_POINTS].clip(-1e12, 1e12).tolist()
    return points
