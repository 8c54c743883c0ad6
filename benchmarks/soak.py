"""Many frames through real processes' pipes, while nodes leave, die and return."""

import numpy as np

from benchmarks.figures import Figure
from testbed.soak import FRAMES, Outcome, soak

CYCLE = 1_000


def health(outcome: Outcome, cycle: int) -> list[Figure]:
    _, usage, statuses, unanswered, wrong = outcome
    (memory, files), (last_memory, last_files) = usage[1], usage[-1]  # bridges' history is full
    sizes = f"{memory / 1e6:.1f} MB after frame {2 * cycle:,}, and {last_memory / 1e6:.1f} MB"
    answers = f"{statuses.total():,} answered: {dict(statuses)}"
    kinds = "; ".join(f"{count} {status}, {flaw}" for (status, flaw), count in wrong.items())
    return [
        Figure("Growth of memory", last_memory / memory, most=1.02, detail=sizes),
        Figure("Growth of file descriptors", last_files - files, "", most=0, detail=f"of {files}"),
        Figure("Frames not accounted for", unanswered, "", most=0, detail=answers),
        Figure("Wrong supports", 100 * wrong.total() / statuses.total(), "%", detail=kinds),
    ]


def run() -> list[Figure]:
    outcome = soak(FRAMES, CYCLE)
    p50, p99 = 1000 * np.percentile(outcome.latencies, [50, 99])
    return [
        Figure("Frames a second", len(outcome.latencies) / sum(outcome.latencies), ""),
        Figure("Latency, p50", p50, " ms"),
        Figure("Latency, p99", p99, " ms"),
        *health(outcome, CYCLE),
    ]
