"""Frames of raw readings at a node: what the solver is given, and what it leaves to be added."""

from dataclasses import replace

import numpy as np

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.formats.problem.node_data import NodeData, is_raw
from cbdsbl.formats.results.fit import fit_of
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.judge import judge
from cbdsbl.recovery.readings import measure, whole_x


def system_of(data: NodeData, y: Array) -> tuple[Array, Array]:
    """A frame's Φ, and its y as m×T."""
    if is_raw(y):
        return measure(y["time"], y["value"], data.phi.shape[1], str(data.basis))
    return data.phi, y.reshape(len(data.phi), -1)


def filled_in(estimate: Estimate, data: NodeData, readings: Array) -> Estimate:
    """With the offset at index 0, and as `missing` the samples whose slots had no reading."""
    times, values, n = readings["time"], readings["value"], len(estimate.x)
    x = whole_x(estimate.x, estimate.error_db, times, values, str(data.basis))
    support = estimate.support.copy()
    support[0] = x[0] != 0
    # Of the offset: each sample's own error averages out, and the noise as far as it was seen.
    std = estimate.std.copy()
    std[0] = np.sqrt((n * estimate.noise_var + std[1:] @ std[1:]) / len(times))
    missing = n - len(np.unique(np.floor(times[times >= 0])))
    if len(times) == 1:  # it looks steady whatever the signal does
        error_db, poor = judge(0.0, 0.0, unfounded=True)
        estimate = replace(estimate, fit=fit_of(bool(poor)), error_db=float(error_db))
    return replace(estimate, x=x, support=support, std=std, missing=missing)
