"""Windows of raw readings at a node: what the solver is given, and whether its answer is kept."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.formats.problem.node_data import NodeData, is_raw, own_readings
from cbdsbl.formats.results.fit import fit_of
from cbdsbl.recovery.arrays import Array, Mask, power
from cbdsbl.recovery.bases import analyse, synthesise
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.judge import Verdict, judge
from cbdsbl.recovery.readings import MOST_ROWS, basis_at, interpolate, measure, whole_x

SOLVER, LINES = "solver", "lines"
_DEVIATIONS = 2.58  # which a normal variable passes with the chance FALSE_ALARM
_ENOUGH = 512  # readings to leave out in turn, where the solver had fewer rows
_INSTANT = 1e-9  # samples between two readings at one time


class Window(NamedTuple):
    """The answer to a window of raw readings. Index 0 is the offset."""

    filled_by: str
    x: Array
    support: Mask
    std: Array
    verdict: Verdict
    missing: int  # samples whose slots had no reading

    def onto(self, estimate: Estimate) -> Estimate:
        return replace(
            estimate, filled_by=self.filled_by, x=self.x, support=self.support, std=self.std,
            error_db=float(self.verdict.error_db), fit=fit_of(bool(self.verdict.poor)),
            missing=self.missing,
        )  # fmt: skip


def system_of(data: NodeData, y: Array) -> tuple[Array, Array]:
    """A frame's Φ, and its y as m×T."""
    if is_raw(y):
        own = own_readings(y)
        return measure(own["time"], own["value"], data.phi.shape[1], str(data.basis))
    return data.phi, y.reshape(len(data.phi), -1)


def window_of(found: Recovered, data: NodeData, y: Array) -> Window | None:
    """The solver's x if it clearly predicts the readings better than straight lines, or else those.

    None unless y is raw readings.
    """
    if not is_raw(y):
        return None
    own, basis, n = own_readings(y), str(data.basis), len(found.support)
    times, values = own["time"], own["value"]
    x, std = whole_x(found.x[:, 0], times, values, basis), found.std.copy()
    tried = own[:: math.ceil(len(own) / min(max(2 * n, _ENOUGH), MOST_ROWS))]
    # The logarithm of a mean of m squares has a variance of 2/m, and two such means are compared.
    # Each moves by half of their margin, which also covers the prior's having seen the readings.
    margin = math.exp(_DEVIATIONS / math.sqrt(len(tried)))
    # Readings that come in bursts vouch for each other, and only the posterior sees the gaps.
    share = 10 ** (found.error_db.item() / 10)
    expected = power(x[1:]).sum() * share / max(1 - share, 1e-9)
    known = np.r_[y[: -len(own)], tried]
    of_lines = n * _lines_left_out(known)[-len(tried) :] if len(own) > 1 else np.zeros(1)
    solved, trust = False, 0.0
    if len(tried) > 2:
        of_solver = n * _solver_left_out(found, tried, len(own), basis)
        # The margin must come from the inner readings, since beyond the outer ones both are alike.
        inner = of_lines[1:-1].mean()
        clearly = of_solver[1:-1].mean() * margin < inner / margin
        solved = bool(clearly and of_solver.sum() < of_lines.sum() and expected < inner)
        # The solver's weight against holding the last reading, each by one over its error.
        of_holding = n * power(np.diff(tried["value"])).mean()
        trust = of_holding / (of_holding + of_solver.mean() + 1e-300)

    if solved:
        error = max(of_solver.mean() * margin, expected)
        # Of the offset: each sample's own error averages out, and the noise as far as it was seen.
        std[0] = math.sqrt((n * found.noise_var.item() + std[1:] @ std[1:]) / len(own))
    else:
        bend = trust * _bend(y, x) if basis == "dct" else 0 * x  # the DFT would join the two ends
        x = _lines(y, n, basis) + bend
        error = of_lines.mean() * margin * _reach(known["time"], len(tried), n)
        error += power(bend).sum()  # no reading has tested it
        std[:] = math.sqrt(error / n)
    verdict = judge(
        error,
        power(x[1:]).sum(),
        approximate=solved and bool(found.poor.item() or found.compressible.item()),
        # One reading looks steady whatever the signal does. So do ones too small to be squared.
        unfounded=len(own) == 1 or bool(error == 0 and (values != values[0]).any()),
    )
    support = np.r_[x[0] != 0, found.support[1:]]
    missing = n - len(np.unique(np.floor(times[times >= 0])))
    return Window(SOLVER if solved else LINES, x, support, std, verdict, missing)


def _lines(y: Array, n: int, basis: str) -> Array:
    """x of straight lines, which are level beyond the outer readings."""
    level = y["value"][-1]
    x = analyse(interpolate(y["time"], y["value"] - level, n), basis)  # exact if they are steady
    x[0] += level * math.sqrt(n)
    return x


def _bend(y: Array, solved: Array) -> Array:
    """x of how the solver's signal moves on beyond the outer readings, in the DCT.

    The readings vouch for no move over their largest step, and less so past their longest gap.
    """
    times, grid = y["time"], np.arange(len(solved))
    curve = synthesise(np.r_[0, solved[1:]], "dct")
    bend = curve - np.interp(grid.clip(times[0], times[-1]), grid, curve)
    step, gap = (abs(np.diff(y[name])).max(initial=0) for name in ("value", "time"))
    beyond = np.where(grid < times[0], times[0], len(grid) - times[-1]).clip(_INSTANT)
    bend *= np.minimum(abs(bend), step) / np.maximum(abs(bend), 1e-300)
    return analyse(bend * np.minimum(gap / beyond, 1), "dct")


def _solver_left_out(found: Recovered, readings: Array, of: int, basis: str) -> Array:
    """The squared error of each reading as the others predict it, with any offset.

    The readings are some or all `of` those that the solver had.
    """
    used = np.flatnonzero(found.x[:, 0])
    waves = basis_at(readings["time"], len(found.x), basis, used)
    waves = waves - waves.mean(axis=0)
    energy = np.maximum(of * power(waves).mean(axis=0), 1e-24)
    covariance = (waves * (found.prior[used] / found.prior_noise / energy)) @ waves.conj().T
    # A free offset takes the mean out. Any variance for it will do, and one in scale rounds least.
    count, offset = len(waves), covariance.diagonal().real.mean()
    precision = np.linalg.inv(covariance + np.eye(count) + offset)
    precision -= 1 / (count * (1 + count * offset))
    misses = precision @ (readings["value"] - readings["value"].mean())
    return power(misses / np.maximum(precision.diagonal().real, 1e-30))


def _lines_left_out(readings: Array) -> Array:
    """The squared error of each reading, from the line between its neighbours."""
    values = readings["value"]
    before, after = _nearness(readings["time"])
    misses = before * (values - np.roll(values, 1)) + after * (values - np.roll(values, -1))
    return power(misses / (before + after))


def _reach(times: Array, last: int, n: int) -> float:
    """The lines' error at the samples, over that at the `last` readings when each is left out.

    Leaving one out joins two gaps. A random walk's error is 1/(1/a + 1/b), at a and b from the
    nearest readings. That gives 1/3 for even times, and about 1 for random ones.
    """
    if last == 1:
        return 1.0
    grid, edges = np.arange(n), np.r_[-np.inf, times, np.inf]
    place = np.searchsorted(times, grid)
    a, b = (np.maximum(gap, _INSTANT) for gap in (grid - edges[place], edges[place + 1] - grid))
    left_out = np.mean(1 / np.add(*_nearness(times))[-last:])
    # A reading that falls on a sample still has its noise.
    return max(float(np.mean(1 / (1 / a + 1 / b)) / left_out), 1 / 3)


def _nearness(times: Array) -> tuple[Array, Array]:
    """One over the gap before each reading, and after it. It is 0 where there is no neighbour."""
    inverse = np.r_[0, 1 / np.maximum(np.diff(times), _INSTANT), 0]
    return inverse[:-1], inverse[1:]
