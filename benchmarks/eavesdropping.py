"""What a bridge can work out about |x_j| from its own messages, with and without masking."""

import logging
from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure
from testbed.eavesdropping import guess, guess_after_loss


def run() -> Iterator[Figure]:
    logging.getLogger("cbdsbl").setLevel(logging.ERROR)  # the losses are on purpose
    for masked in (False, True):
        found, baseline = np.median([guess(masked, seed) for seed in range(11)], axis=0)
        name = f"A bridge's error in |x|, {'masked' if masked else 'unmasked'}"
        yield Figure(name, found, " dB", detail=f"{baseline:.1f} dB from the group's sum alone")
    found = np.median([guess_after_loss(seed) for seed in range(11)])
    yield Figure("Error in the |x| of a node that dies in mid-frame, masked", float(found), " dB")
