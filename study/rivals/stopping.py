"""The stopping rule of the iterative rivals: the estimate has all but ceased to move."""

from collections.abc import Iterable

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.study.rivals import traffic

TOLERANCE = 0.01  # at 0.03 some lose accuracy; see study/rivals.md


def settle(iterates: Iterable[tuple[Array, ...]], step: float = 1) -> tuple[list[Array], Array]:
    """Each trial's first iterate with ‖Δx‖ < TOLERANCE·step·‖x‖ over the network, or else its last.

    An iterate is x and any other arrays, with trials first. Also gives the iterations (trials,).
    `step` is the share of each update that a damped method takes.
    """
    rest = iter(iterates)
    kept = [part.copy() for part in next(rest)]
    going, iterations = np.ones(len(kept[0]), bool), np.ones(len(kept[0]), int)
    for parts in rest:
        change, size = (np.square(x).sum(axis=(1, 2)) for x in (parts[0] - kept[0], parts[0]))
        for old, new in zip(kept, parts, strict=True):
            old[going] = new[going]
        iterations += going
        going &= change >= (TOLERANCE * step) ** 2 * size
        if not going.any():
            break
    return kept, iterations


def checks(adjacency: Mask, iterations: Array) -> Array:
    """The bytes of the rule: after every iteration but the first, one sum over the network."""
    return (iterations - 1) * traffic.summed(adjacency, traffic.VALUE)
