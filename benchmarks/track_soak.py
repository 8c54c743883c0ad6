"""The soak in track mode: over a million frames, counted over all five nodes."""

from benchmarks.figures import Figure
from benchmarks.soak import health
from testbed.soak import soak

FRAMES, CYCLE = 210_000, 10_000  # at a node
BURST, DRIFT_EVERY = 10, 100


def run() -> list[Figure]:
    outcome = soak(FRAMES, CYCLE, "track", BURST, DRIFT_EVERY)
    millions = outcome.statuses.total() / 1e6
    return [Figure("Frames answered", millions, " million", least=1), *health(outcome, CYCLE)]
