"""A long stream in lockstep.

Five node processes (n = 50, m = 15) get 10,000 frames through pipes. In every thousand frames, one
node ends its input or is killed, and returns 200 frames later. Memory is that of the coordinator,
the bridges and one node that is never stopped.
"""

import numpy as np

from benchmarks.figures import Figure, Results, Row
from testbed.soak import FRAMES, Outcome, soak

CYCLE = 1_000


def health(outcome: Outcome, cycle: int) -> list[Figure | Row]:
    _, usage, statuses, unanswered, wrong = outcome
    (memory, files), (last_memory, last_files) = usage[1], usage[-1]  # bridges' history is full
    sizes = f"{memory / 1e6:.1f} MB after frame {2 * cycle:,}, and {last_memory / 1e6:.1f} MB"
    answers = f"{statuses.total():,} answered: {dict(statuses)}"
    given, span = (
        statuses.total() + unanswered,
        f"{memory / 1e6:.1f} and {last_memory / 1e6:.1f} MB",
    )
    kinds = "; ".join(f"{count} {status}, {flaw}" for (status, flaw), count in wrong.items())
    return [
        Figure("Growth of memory", last_memory / memory, most=1.02, detail=sizes),
        Figure("Growth of file descriptors", last_files - files, "", most=0, detail=f"of {files}"),
        Figure("Frames not accounted for", unanswered, "", most=0, detail=answers),
        Figure("Wrong supports", 100 * wrong.total() / statuses.total(), "%", detail=kinds),
        Row("Frames not answered", {"Measured": f"{unanswered:,} of {given:,}"}),
        Row("Memory, early and at the end", {"Measured": span}),
    ]


def run() -> Results:
    outcome = soak(FRAMES, CYCLE)
    p50, p99 = 1000 * np.percentile(outcome.latencies, [50, 99])
    yield Figure("Frames a second", len(outcome.latencies) / sum(outcome.latencies), "")
    yield Figure("Latency, p50", p50, " ms")
    yield Figure("Latency, p99", p99, " ms")
    yield from health(outcome, CYCLE)
