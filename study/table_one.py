"""The paper's Table I, measured: every method on the same trials, and how its cost grows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array
from cbdsbl.study import costs, measurements
from cbdsbl.study.comparisons import Comparisons
from cbdsbl.study.intervals import Interval, mean, mean_in_db
from cbdsbl.study.parameters import BATCH, Parameters
from cbdsbl.study.rivals import RIVALS

NAME = "table-one"
TRIALS = 100
SETTING = Parameters()
LOW_SNR = 5  # dB; at the setting's own, most methods reach the support-aware bound

SIZES = {"n": (50, 100, 200, 400), "L": (8, 16, 32)}
GROWTHS = tuple(product(("bytes", "seconds"), SIZES))
_GROWTH_M = 15  # enough to recover the signal at the largest n
_MARGIN = 0.25  # by which a fitted power may exceed the table's

# The highest power in each of Table I's O(·), in the order of GROWTHS, at fixed m, k and degree.
CLAIMS: dict[str, tuple[int | None, ...]] = {
    "paper": (1, 0, 2, 0),
    "fast": (1, 0, 2, 0),
    "DCOMP": (1, 1, 1, 1),
    "DCSP": (1, 0, 1, 0),
    "DRL-1": (1, 0, 2, 0),
    "DRL-2": (None,) * 4,  # the paper names it, but gives it no row
    "DR-LASSO": (1, None, 2, None),  # it leaves open how T₂, the averaging rounds, depends on L
    "Turbo-BCS": (0, 1, 3, 1),
    "DCS-AMP": (1, 0, 1, 0),
}
_TOLD = "noise variance, which it can also learn"
_SHARES = {
    "paper": "a proposal for γ, which shows |x| to a bridge unless masked",
    "fast": "a proposal for log γ on the active indices, which shows |x| to a bridge unless masked",
}


class Growth(NamedTuple):
    """A cost of one node in one iteration, against n or L."""

    sizes: tuple[int, ...]
    costs: Array
    claimed: int | None

    @property
    def power(self) -> float:
        return float(np.polyfit(np.log(self.sizes), np.log(self.costs), 1)[0])

    @property
    def verdict(self) -> str:
        """O(·) is an upper bound, so slower growth agrees with it."""
        if self.claimed is None:
            return ""
        return "holds" if self.power <= self.claimed + _MARGIN else "exceeded"


class Row(NamedTuple):
    solver: str
    nmse_db: Interval
    low_snr_nmse_db: Interval
    least_m: Interval
    sent: Interval
    seconds: float
    iterations: float
    growth: dict[tuple[str, str], Growth]

    def cells(self) -> dict[str, str | float | None]:
        cells: dict[str, str | float | None] = {"solver": self.solver}
        intervals = {
            "nmse_db": self.nmse_db,
            f"nmse_db_at_snr_{LOW_SNR}": self.low_snr_nmse_db,
            "least_m": self.least_m,
            "bytes": self.sent,
        }
        for name, (value, low, high, _) in intervals.items():
            cells |= {name: value, f"{name}_low": low, f"{name}_high": high}
        cells |= {"seconds": self.seconds, "iterations": self.iterations}
        cells["trials"] = self.nmse_db.trials
        for (cost, size), growth in self.growth.items():
            name = f"{cost}_power_of_{size}"
            cells |= {name: round(growth.power, 2) + 0, f"{name}_claimed": growth.claimed}
            cells[f"{name}_verdict"] = growth.verdict
        rival = RIVALS.get(self.solver)
        return cells | {
            "told": rival.told if rival else _TOLD,
            "leaves_a_node": rival.shares if rival else _SHARES[self.solver],
            "note_on_bytes": rival.caveat if rival else "",
        }


def measure_table(compare: Comparisons, seed: int, show: Callable[[int, int], None]) -> list[Row]:
    jobs = [partial(_row, compare, replace(SETTING, solver=name, seed=seed)) for name in CLAIMS]
    return compare.sweep.gather(jobs, lambda done: show(done, len(jobs)))


def _row(compare: Comparisons, params: Parameters) -> Row:
    tuned = compare.thriftiest(params)
    spent = compare.sweep.trials(costs.cost, tuned, compare.trials)
    found = compare.sweep.trials(measurements.outcome, tuned, compare.trials)
    return Row(
        params.solver,
        mean_in_db(found[:, measurements.NMSE]),
        compare.nmse_db(replace(params, snr=LOW_SNR)),
        compare.least_m_for_nmse(params),
        mean(spent[:, costs.BYTES]),
        spent[:, costs.SECONDS].mean(),
        spent[:, costs.ITERATIONS].mean(),
        _growth(compare, tuned),
    )


def _growth(compare: Comparisons, params: Parameters) -> dict[tuple[str, str], Growth]:
    def each_iteration(n: int = SIZES["n"][0], L: int = SIZES["L"][0]) -> Array:
        # Each node is linked to the next two around a ring, so that its degree stays at four.
        links = tuple((node, (node + step) % L) for node in range(L) for step in (1, 2))
        sized = replace(params, n=n, nodes=L, m=_GROWTH_M, graph=links)
        total = compare.sweep.trials(costs.cost, sized, min(compare.trials, BATCH)).sum(axis=0)
        return np.asarray(total / total[costs.ITERATIONS] / L)

    columns = {"bytes": costs.BYTES, "seconds": costs.SECONDS}
    found = {}
    for (cost, size), claimed in zip(GROWTHS, CLAIMS[params.solver], strict=True):
        curve = np.array([each_iteration(**{size: x})[columns[cost]] for x in SIZES[size]])
        found[cost, size] = Growth(SIZES[size], curve, claimed)
    return found
