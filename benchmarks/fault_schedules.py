"""Random faults.

Each seeded schedule strikes a simulated network with up to four kills, stops, restarts, slow nodes
or partitions, on links that delay and duplicate messages. Unless the network is served, they also
lose up to 20% of them. A schedule fails if the run hangs, a living node leaves a frame unanswered,
or a status is untrue.
"""

import logging
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.figures import Figure, Results, Row, shown
from testbed import serve_schedules, track_schedules
from testbed.fault_schedules import check

_CHECKS: dict[str, Callable[[int], Counter[str]]] = {
    "lockstep": check,
    "track": track_schedules.check,
    "served": serve_schedules.check,
}
_SHARES = {"lockstep": 0.5, "track": 0.45, "served": 0.05}


def _verdict(mode: str, seed: int) -> Counter[str]:
    logging.getLogger("cbdsbl").setLevel(logging.ERROR)
    try:
        return _CHECKS[mode](seed)
    except Exception as error:
        print(f"{mode}, seed {seed}: {error!r}", flush=True)
        return Counter(["FAILED"])


def run(in_all: int = 10_000) -> Results:
    for mode, share in _SHARES.items():
        schedules = round(share * in_all)
        with ProcessPoolExecutor() as pool:
            verdicts = pool.map(partial(_verdict, mode), range(schedules), chunksize=10)
            total = sum(verdicts, Counter[str]())
        name = f"Hangs and broken promises in {schedules} fault schedules, {mode}"
        failed = total.pop("FAILED", 0)
        yield Figure(name, failed, "", most=0, detail=f"frames: {dict(total)}")
        yield Row(mode.capitalize(), {"Schedules": shown(schedules), "Failed": shown(failed)})
