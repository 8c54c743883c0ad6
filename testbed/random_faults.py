"""Draws the faults of a schedule, for either mode."""

import math
import random
from collections.abc import Iterable, Sequence
from typing import Any

from cbdsbl.simulation.network import LinkFaults, Name
from cbdsbl.simulation.simulator import Fault

HANG = 20_000  # simulated seconds
GRAPHS = ("er:0.8", "er:0.5", "ring", "line", "grid", "star", "geo", "complete")
_KINDS: tuple[Any, ...] = ("kill", "kill", "kill", "stop", "slow", "partition")


def draw_faults(rng: random.Random, names: Sequence[Name], messages: int) -> list[Fault]:
    """Up to four, each after any of so many messages."""
    faults = []
    for _ in range(rng.randint(0, 4)):
        kind = rng.choice(_KINDS)
        victims = tuple(rng.sample(names, rng.randint(1, 3)))
        mended = kind == "slow" or rng.random() < 0.6
        seconds = math.exp(rng.uniform(-5, 3.5)) if mended else math.inf
        faults.append(Fault(kind, victims, int(messages * rng.random() ** 1.5), seconds))
    return faults


def draw_link_faults(rng: random.Random) -> LinkFaults:
    return LinkFaults(*(most * rng.choice([0, rng.random(), 1]) for most in (0.2, 0.2, 0.3)))


def struck_by(faults: Iterable[Fault]) -> set[Name]:
    return {name for fault in faults if fault.kind in ("kill", "stop") for name in fault.victims}
