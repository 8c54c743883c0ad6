"""The statistics by which a study compares solvers, with rivals tuned on separate trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbdsbl.recovery.arrays import Array
from cbdsbl.study import costs, measurements
from cbdsbl.study.intervals import Interval, least_m, mean, mean_in_db, share
from cbdsbl.study.parameters import BATCH, Parameters
from cbdsbl.study.rivals import RIVALS
from cbdsbl.study.schemes import SCHEMES
from cbdsbl.study.sweep import Measurement, Sweep

_TUNING_SEED = 2**31  # added to the study's own
_TUNING_TRIALS = 100
_AS_GOOD = 10**0.01  # times the least NMSE: 0.1 dB


@dataclass(frozen=True)
class Comparisons:
    sweep: Sweep
    trials: int

    def nmse_db(self, params: Parameters) -> Interval:
        return mean_in_db(self.outcome(params, measurements.NMSE))

    def nser(self, params: Parameters) -> Interval:
        return mean(self.outcome(params, measurements.NSER))

    def exact(self, params: Parameters) -> Interval:
        return share(self.outcome(params, measurements.EXACT, sign=-1))

    def iterations(self, params: Parameters) -> Interval:
        return mean(self.outcome(params, measurements.ITERATIONS))

    def iterations_to_goal(self, params: Parameters) -> Interval:
        return mean(self._race(params)[:, measurements.RACE_ITERATIONS])

    def messages_to_goal(self, params: Parameters) -> Interval:
        return mean(self._race(params)[:, measurements.MESSAGES])

    def nmse_db_after(self, params: Parameters, iteration: int) -> Interval:
        return mean_in_db(self._rows(measurements.trace, params)[:, iteration - 1])

    def tolerated(self, params: Parameters) -> Interval:
        """A trial that misses the goal with no failure at all counts as tolerating none."""
        return mean(np.nan_to_num(self._rows(measurements.tolerance, params)[:, 0]))

    def intact_succeeds(self, params: Parameters) -> Interval:
        return share(~np.isnan(self._rows(measurements.tolerance, params)[:, 0]))

    def least_m_for_nmse(self, params: Parameters, goal: float = measurements.GOAL) -> Interval:
        return self._least_m(params, measurements.NMSE, goal)

    def least_m_for_support(self, params: Parameters) -> Interval:
        return self._least_m(params, measurements.FOUND, 0.9, sign=-1)

    def _least_m(self, params: Parameters, column: int, goal: float, sign: int = 1) -> Interval:
        def shortfall(m: int, trials: int) -> Interval:
            found = replace(self, trials=trials).outcome(replace(params, m=m), column, sign)
            return mean(sign * (found - goal))

        return least_m(shortfall, params.n, min(BATCH, self.trials), self.trials)

    def outcome(self, params: Parameters, column: int, sign: int = 1) -> Array:
        return self._rows(measurements.outcome, self.tuned_for(params, column, sign))[:, column]

    def tuned_for(self, params: Parameters, column: int, sign: int = 1) -> Parameters:
        """With the candidate that `outcome` uses. `sign` is −1 where more is better."""
        return self._tuned(measurements.outcome, params, lambda rows: sign * rows[:, column].mean())

    def thriftiest(self, params: Parameters) -> Parameters:
        """With the candidate that sends least, of those whose NMSE is as good as the best's."""
        if params.solver not in RIVALS:
            return params
        errors = self._scores(
            measurements.outcome, params, lambda rows: rows[:, measurements.NMSE].mean()
        )
        sent = self._scores(costs.cost, params, lambda rows: rows[:, costs.BYTES].mean())
        good = errors <= _AS_GOOD * errors.min()
        return replace(params, candidate=int(np.where(good, sent, np.inf).argmin()))

    def _race(self, params: Parameters) -> Array:
        def cost(rows: Array) -> float:
            iterations = rows[:, measurements.RACE_ITERATIONS]
            return np.nan_to_num(iterations, nan=measurements.LONGEST_RACE).mean()

        return self._rows(measurements.race, self._tuned(measurements.race, params, cost))

    def _tuned(
        self, measure: Measurement, params: Parameters, cost: Callable[[Array], float]
    ) -> Parameters:
        """With the candidate that costs least on other trials with these very parameters."""
        tunable = RIVALS.get(params.solver) or SCHEMES.get(params.solver)
        if tunable is None or len(tunable.candidates) == 1:
            return params
        return replace(params, candidate=int(self._scores(measure, params, cost).argmin()))

    def _scores(
        self, measure: Measurement, params: Parameters, cost: Callable[[Array], float]
    ) -> Array:
        """Each candidate's cost, on the trials that are kept for tuning."""
        count = len((RIVALS.get(params.solver) or SCHEMES[params.solver]).candidates)
        seed, trials = params.seed + _TUNING_SEED, min(self.trials, _TUNING_TRIALS)
        apart = [replace(params, seed=seed, candidate=candidate) for candidate in range(count)]
        return np.array([cost(self.sweep.trials(measure, each, trials)) for each in apart])

    def _rows(self, measure: Measurement, params: Parameters) -> Array:
        return self.sweep.trials(measure, params, self.trials)
