"""Bridge ADMM, which averages the nodes' proposals.

A node sends each bridge an *offer*, γ_j + λ/ρ, and the bridge returns the mean of its offers.
That is the paper's full bridge update. Its short form assumes that the multipliers sum to zero,
which stops being true for good once a node is lost.
"""

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask, entry
from cbdsbl.recovery.config import CLUTTER, SolverConfig, values

# With this ρ and the most relaxation, one exchange takes a bridge all the way to its nodes' mean.
LOOSE_RHO = 1.2


def node_update(proposal: Array, pull: Array, bridges: Array | int, rho: Array | float) -> Array:
    """γ_j, given the proposal a_j, and as `pull` the sum of γ_b − λ/ρ over the node's bridges."""
    return (proposal + (rho / 2) * pull) / (1 + (rho / 2) * bridges)


def offer(own: Array, agreed: Array, dual: Array, relaxation: Array | float) -> Array:
    """What a node sends a bridge, from γ_j, the last γ_b and λ/ρ.

    The bridge's mean of these is the next γ_b, and the offer less that mean is the next λ/ρ.
    A relaxation of 1 is the paper's iteration.
    """
    return agreed + dual + relaxation * (own - agreed)


def coarsened(offers: Array) -> Array:
    """With log γ rounded to a sixteenth, in place. A vote's own scatter is twenty times that."""
    values(offers)[...] = np.rint(values(offers) * 16) / 16
    return offers


def prune(mean: Array, config: SolverConfig) -> Mask | None:
    """Raise log γ to the pruning floor in place, and return which indices stand above it."""
    if not config.prunes:
        return None
    log_gamma, floor = values(mean), prune_floor(mean, config)
    active: Mask = log_gamma > floor
    np.maximum(log_gamma, floor, out=log_gamma)
    return active


def prune_floor(shared: Array, config: SolverConfig) -> Array:
    """The log γ at which pruned indices rest."""
    return entry(shared, CLUTTER) - config.prune_margin
