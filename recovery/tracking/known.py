"""What a round leaves with a node, and what the node makes of a frame by it."""

from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.estimate import Recovered

Changes = dict[int, bool]  # index, and whether it is now in use


class Known(NamedTuple):
    support: Mask  # all that the network found
    gamma: Array  # the network's shared vector
    levels: Array  # this sensor's, on any scale; zero where it hears nothing
    noise_var: float  # in the user's units
    heard: Mask  # by this sensor beyond doubt, so that its silence there means something
    stale: float = -np.inf  # the log odds that the support is wrong

    def with_support(self, support: Mask) -> "Known":
        """In γ, an index that joins gets the mean of the others."""
        typical = self.gamma[self.support].mean() if self.support.any() else 1.0
        moved = np.where(support == self.support, self.gamma, typical * support)
        return self._replace(support=support, gamma=moved)


class Followed(NamedTuple):
    found: Recovered
    changes: Changes  # to tell the other nodes
    stale: float  # the chance that the support has been replaced
    doubt: float  # the error that a round would remove, over the error that would remain
