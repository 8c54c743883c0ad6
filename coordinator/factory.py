"""Puts together the coordinator that the settings ask for."""

from functools import partial

import networkx as nx

from cbdsbl.coordinator.assignments import Assignments, TrackAssignments
from cbdsbl.coordinator.elastic import ElasticMembership
from cbdsbl.coordinator.fixed import FixedMembership
from cbdsbl.coordinator.machine import CoordinatorMachine
from cbdsbl.coordinator.settings import Settings


def coordinator_for(
    graph: nx.Graph, settings: Settings, nonce: int, wait: float, complete: bool = False
) -> CoordinatorMachine:
    """With `complete`, every planned agent is known to be on its way."""
    policy = ElasticMembership if settings.elastic else partial(FixedMembership, complete=complete)
    assignments = TrackAssignments() if settings.tracking else Assignments()
    return CoordinatorMachine(graph, settings, nonce, wait, policy, assignments)
