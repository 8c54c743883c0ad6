"""A long stream in track mode.

The same nodes get 210,000 frames each, ten at a time. One leaves or is killed in every 10,000
frames, and a working bridge is killed and restarted once.
"""

from benchmarks.figures import Figure, Results
from benchmarks.soak import health
from testbed.soak import soak

FRAMES, CYCLE = 210_000, 10_000  # at a node
BURST, DRIFT_EVERY = 10, 100


def run() -> Results:
    outcome = soak(FRAMES, CYCLE, "track", BURST, DRIFT_EVERY)
    millions = outcome.statuses.total() / 1e6
    yield Figure("Frames answered", millions, " million", least=1)
    yield from health(outcome, CYCLE)
