"""What a bridge can learn.

A bridge estimates each node's |x| from the messages that it receives, in a run of `--method paper`
on ten nodes at 30 dB. The figures are the median error over 11 problems, at the best scale. An
error near 0 dB means that it learnt nothing.
"""

import logging

import numpy as np

from benchmarks.figures import Figure, Results, published
from testbed.eavesdropping import guess, guess_after_loss


def run() -> Results:
    logging.getLogger("cbdsbl").setLevel(logging.ERROR)  # the losses are on purpose
    for masked in (False, True):
        found, baseline = np.median([guess(masked, seed) for seed in range(11)], axis=0)
        name = f"Error from a node's messages, {'masked' if masked else 'unmasked'}"
        yield from published(Figure(name, found, " dB"))
    found = np.median([guess_after_loss(seed) for seed in range(11)])
    yield from published(
        Figure("The same from the group's sum alone", baseline, " dB"),
        Figure("The same for a masked node that dies in mid-frame", float(found), " dB"),
    )
