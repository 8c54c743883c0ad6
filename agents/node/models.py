"""Which model a node's frame starts with. That follows from what its sensor gives."""

from dataclasses import dataclass, field

import numpy as np

from cbdsbl.agents.node.raw import system_of
from cbdsbl.formats.problem.node_data import NodeData, is_raw
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.config import SolverConfig
from cbdsbl.recovery.locating.listener import Listener
from cbdsbl.recovery.locating.talkers import Talkers
from cbdsbl.recovery.memory import Memory
from cbdsbl.recovery.methods import make_learner
from cbdsbl.recovery.model import EarlyStop, Model, first_model


@dataclass(frozen=True)
class ArrayData(NodeData):
    """A microphone array. A frame is a window of m×samples, and phi only gives m and n."""

    listener: Listener = field(kw_only=True)
    live: bool = field(default=False, kw_only=True)  # its windows follow the wall clock

    @staticmethod
    def of(listener: Listener, live: bool = False) -> "ArrayData":
        shape = len(listener.microphones), len(listener.grid.cells)
        return ArrayData(np.broadcast_to(0.0, shape), listener=listener, live=live)


def grid_of(data: NodeData) -> int | None:
    return data.listener.fingerprint if isinstance(data, ArrayData) else None


def period_of(data: NodeData) -> float | None:
    return data.listener.window if isinstance(data, ArrayData) and data.live else None


def model_for(
    data: NodeData,
    y: Array,
    config: SolverConfig,
    memory: Memory | None,
    suffices: EarlyStop | None,
    admm_iter: int,
) -> Model:
    if isinstance(data, ArrayData):
        # One exchange is all that a mean needs where one bridge serves every node.
        return Talkers(data.listener, y, config.prune_margin if admm_iter == 1 else None)
    learner = make_learner(*system_of(data, y), data.noise_var, config, memory)
    if is_raw(y):  # the plan cannot know how many readings come
        learner.rows = float(learner.sensor.rows)
    model = first_model(learner, suffices)
    if data.basis == "wavelet":  # its indices are places in time, which no two frames share
        model.checks_first = False
    return model
