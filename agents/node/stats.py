"""A node's running totals, which are all that a private node tells the coordinator."""

import math
from collections import Counter

from cbdsbl.agents.node.backlog import Backlog
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.supply import SILENT_SENSOR, Supply
from cbdsbl.formats.problem.node_data import is_raw, own_readings
from cbdsbl.formats.results.fit import POOR, FitTotals
from cbdsbl.protocol.messages import Fit, Health, Progress, Traffic
from cbdsbl.recovery.arrays import Array


class Stats:
    def __init__(self) -> None:
        self.measured = 0  # real numbers in the y of the solved frames
        self.statuses: Counter[str] = Counter()
        self.events: set[str] = set()
        self.sent: Counter[str] = Counter()  # bytes, by bridge
        self.received: Counter[str] = Counter()
        self.fit = FitTotals()
        self.refused = 0  # lines or messages that could not be used
        self.dropped_readings: Counter[str] = Counter()  # the stream's decoder counts them
        self.backlog, self.supply = Backlog(), Supply()
        self.agreed_at: float | None = None  # when the network last updated the γ in use
        self._poor: bool | None = None  # the latest frame's fit
        self.computing = self.waiting = 0.0
        self.unconverged = self._fewest_nodes = self._iterations = self._exchanges = 0

    @property
    def rejected(self) -> int:
        return self.refused + self.dropped_readings.total()

    def add(self, estimate: Estimate, y: Array) -> None:
        y = own_readings(y) if is_raw(y) else y
        self.measured += 2 * y.size if y.dtype.kind == "c" and y.imag.any() else y.size
        self.statuses[estimate.status] += 1
        self.events.update(estimate.events)
        self._fewest_nodes = min(self._fewest_nodes or estimate.nodes, estimate.nodes)
        if not estimate.converged:
            self.unconverged += 1
        self._iterations += estimate.iterations
        self._exchanges += estimate.exchanges
        self.fit.add(estimate.error_db, estimate.fit, estimate.missing)

    def note_answer(self, estimate: Estimate, now: float) -> None:
        self.backlog.answer(estimate.frame, now)
        self._poor = estimate.fit == POOR
        if estimate.gamma_age is not None and estimate.status != "alone":
            self.agreed_at = now - estimate.gamma_age

    def health(self, silent: list[str] | None, now: float) -> Health:
        lag_ms, age = round(1000 * self.backlog.lag(now)), self.supply.age(now)
        age_ms = round(1000 * age) if age < math.inf else None
        return Health(silent, len(self.backlog), lag_ms, self._poor, age_ms)

    def trouble(self, now: float) -> str | None:
        """A backlog may hold the source up, which is then not silent."""
        silent = not self.backlog and self.supply.is_silent(now)
        return self.supply.fault() or (SILENT_SENSOR if silent else None)

    def resume(self, earlier: Progress) -> None:
        """Count on from the totals of an earlier process."""
        self.statuses.update(dict(earlier.statuses))
        self.events.update(earlier.events, ["restarted"])
        for site, sent, received in earlier.traffic:
            self.sent[site], self.received[site] = sent, received
        self.measured, self.unconverged = earlier.measured or 0, earlier.unconverged
        self.computing, self.waiting = earlier.computing, earlier.waiting
        self.refused = earlier.rejected or 0
        self._fewest_nodes = earlier.fewest_nodes
        self._iterations, self._exchanges = earlier.iterations, earlier.exchanges
        if earlier.fit is not None:
            frames, error_db, poor_frames, missing = earlier.fit
            self.fit = FitTotals(frames, poor_frames, missing, frames * 10 ** (error_db / 10))

    def progress(self, dropped: int) -> Progress:
        fit = self.fit
        return Progress(
            statuses=list(self.statuses.items()),
            events=sorted(self.events),
            fewest_nodes=self._fewest_nodes,
            unconverged=self.unconverged,
            iterations=self._iterations,
            exchanges=self._exchanges,
            traffic=[Traffic(site, sent, self.received[site]) for site, sent in self.sent.items()],
            computing=self.computing,
            waiting=self.waiting,
            dropped=dropped,
            fit=Fit(fit.frames, fit.error_db, fit.poor_frames, fit.missing) if fit.frames else None,
            measured=self.measured or None,
            rejected=self.rejected or None,
        )
