"""Decentralized joint-sparse recovery. These names are the public API (docs/commands.md)."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cbdsbl.agents.blocking import BlockingNode
    from cbdsbl.agents.embedded import Bridge, Node
    from cbdsbl.agents.node.feed import Estimate
    from cbdsbl.api import Solution, run_cluster, simulate, solve_centralized
    from cbdsbl.assessment.comparison import Assessment, assess
    from cbdsbl.encoding.encoder import Encoder
    from cbdsbl.errors import InputError, SetupError, UnreachableError
    from cbdsbl.locating.api import locate
    from cbdsbl.locating.located import Located

__all__ = [
    "Assessment",
    "BlockingNode",
    "Bridge",
    "Encoder",
    "Estimate",
    "InputError",
    "Located",
    "Node",
    "SetupError",
    "Solution",
    "UnreachableError",
    "assess",
    "locate",
    "run_cluster",
    "simulate",
    "solve_centralized",
]

_HOMES = {
    "agents.blocking": ("BlockingNode",),
    "agents.embedded": ("Bridge", "Node"),
    "agents.node.feed": ("Estimate",),
    "api": ("Solution", "run_cluster", "simulate", "solve_centralized"),
    "assessment.comparison": ("Assessment", "assess"),
    "encoding.encoder": ("Encoder",),
    "errors": ("InputError", "SetupError", "UnreachableError"),
    "locating.api": ("locate",),
    "locating.located": ("Located",),
}


def __getattr__(name: str) -> object:
    """Names load on first use, so that an agent never imports the planner."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"cbdsbl.{module}"), name)
    raise AttributeError(f"module 'cbdsbl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
