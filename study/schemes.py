"""The consensus schemes that the paper compares with bridge ADMM, for the M-step.

They have no bridges: in an exchange, every node sends its vector to every neighbour.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import networkx as nx
import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.learner import Learner
from cbdsbl.study.metropolis import link_weights


class NeighbourScheme(ABC):
    """Minimises the sum over nodes of ½‖x − proposal‖², for a batch of trials."""

    candidates: ClassVar[tuple[float, ...]]  # values of `parameter` that are worth trying
    _per_trial: ClassVar[tuple[str, ...]] = ()  # a subclass's arrays, with the trial as first axis

    def __init__(self, adjacency: Mask, admm_iter: int, parameter: float) -> None:
        self.admm_iter = admm_iter
        self.parameter = parameter
        self.messages: Array = adjacency.sum(axis=(-2, -1))  # in one exchange
        self._adjacency: Array = adjacency.astype(float)
        self._degree: Array = self._adjacency.sum(axis=-1, keepdims=True)
        self._mean_degree: Array = np.maximum(self._degree.mean(axis=-2, keepdims=True), 1)
        self._own: Array = np.empty((len(adjacency), 0))  # until the first exchange
        self._dual: Array = self._own

    def iterate(self, learner: Learner) -> Mask:
        """Make one iteration, and return which trials stop after it."""
        proposal = learner.propose()
        for _ in range(self.admm_iter):
            own = self.exchange(proposal)
        learner.adopt(own)
        around = (own + self._adjacency @ own) / (1 + self._degree)
        settled: Mask = learner.change(around[None]).max(axis=-1) < learner.config.tol
        return settled & learner.may_stop

    def exchange(self, proposal: Array) -> Array:
        """The vectors that the nodes send next. As with bridges, the first are the proposals."""
        if self._own.size:
            self._update(proposal)
        else:
            self._own, self._dual = proposal.copy(), np.zeros_like(proposal)
        return self._own.copy()

    def select(self, chosen: Mask) -> None:
        """Forget the trials that are not chosen."""
        shared = "messages", "_adjacency", "_degree", "_mean_degree", "_own", "_dual"
        for name in shared + self._per_trial:
            setattr(self, name, getattr(self, name)[chosen])

    def _disagreement(self) -> Array:
        """For each node, the sum over its neighbours of its vector less theirs."""
        return self._degree * self._own - self._adjacency @ self._own

    @abstractmethod
    def _update(self, proposal: Array) -> None:
        """Advance `_own` and `_dual` by one exchange."""


class DADMM(NeighbourScheme):
    """D-ADMM (Mota, Xavier, Aguiar and Püschel): nodes take turns, by the colours of the graph.

    The parameter is ρ times the mean degree.
    """

    candidates = (1.5, 2.0, 3.0, 4.0, 8.0)
    _per_trial = ("_rho", "_later", "_turns")

    def __init__(self, adjacency: Mask, admm_iter: int, parameter: float) -> None:
        super().__init__(adjacency, admm_iter, parameter)
        colours = np.array([_colours(graph) for graph in adjacency])
        earlier = self._adjacency * (colours[:, None, :] < colours[:, :, None])
        self._rho = parameter / self._mean_degree
        self._later = self._adjacency - earlier
        # A node uses the new vectors of earlier colours, so all turns are one triangular system.
        own_weight = np.eye(adjacency.shape[-1]) * (1 + self._rho * self._degree)
        self._turns = np.linalg.inv(own_weight - self._rho * earlier)

    def _update(self, proposal: Array) -> None:
        self._own = self._turns @ (proposal - self._dual + self._rho * (self._later @ self._own))
        self._dual += self._rho * self._disagreement()


def _colours(adjacency: Mask) -> list[int]:
    colour_of = nx.greedy_color(nx.from_numpy_array(adjacency))
    return [colour_of[node] for node in range(len(adjacency))]


class CAMoM(NeighbourScheme):
    """CA-MoM (Zhu, Giannakis and Cano): ADMM with a constraint on each link, all nodes at once.

    The parameter is the penalty times the mean degree.
    """

    candidates = (0.75, 1.0, 1.5, 2.0, 3.0)

    def _update(self, proposal: Array) -> None:
        penalty = self.parameter / self._mean_degree
        pull, weight = penalty * self._disagreement(), 2 * penalty * self._degree
        self._dual += pull
        self._own = (proposal - self._dual - pull + weight * self._own) / (1 + weight)


class Extra(NeighbourScheme):
    """EXTRA (Shi, Ling, Wu and Yin): gradient descent with mixing, and a sum to remove its bias.

    Metropolis weights W, and (I + W)/2 as the second matrix. The parameter is the step.
    """

    candidates = (0.2, 0.3, 0.4, 0.7, 0.85)
    _per_trial = ("_laplacian",)

    def __init__(self, adjacency: Mask, admm_iter: int, parameter: float) -> None:
        super().__init__(adjacency, admm_iter, parameter)
        weights = link_weights(adjacency)
        totals = weights.sum(axis=-1, keepdims=True)
        self._laplacian = np.eye(adjacency.shape[-1]) * totals - weights  # I − W

    def _update(self, proposal: Array) -> None:
        gap = self._laplacian @ self._own
        self._own = self._own - gap - self.parameter * (self._own - proposal) - self._dual
        self._dual += gap / 2


SCHEMES: dict[str, type[NeighbourScheme]] = {"D-ADMM": DADMM, "CA-MoM": CAMoM, "EXTRA": Extra}
