"""Random fault schedules."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.figures import Figure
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


def run(in_all: int = 10_000) -> Iterator[Figure]:
    for mode, share in _SHARES.items():
        schedules = round(share * in_all)
        with ProcessPoolExecutor() as pool:
            verdicts = pool.map(partial(_verdict, mode), range(schedules), chunksize=10)
            total = sum(verdicts, Counter[str]())
        name = f"Hangs and broken promises in {schedules} fault schedules, {mode}"
        yield Figure(name, total.pop("FAILED", 0), "", most=0, detail=f"frames: {dict(total)}")
