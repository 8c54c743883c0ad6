"""Random fault schedules in track mode. `python -m testbed.track_schedules SEED` replays one."""

import logging
import math
import random
import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import UnreachableError
from cbdsbl.simulation.network import LinkFaults, Name
from cbdsbl.simulation.simulator import Fault
from testbed.live_simulation import LiveSimulation
from testbed.random_faults import GRAPHS, HANG, draw_faults, draw_link_faults, struck_by
from testbed.track_scenes import tracking_scene

_FRAMES, _JUMP_EVERY, _RATE = 20, 8, 0.4  # the support jumps at 22.5 s and at 42.5 s
_LAST_JUMP = 16
_CALM_FROM = 30.0  # seconds; link faults end then, and γ must recover if the others have
_STORM = 100_000  # messages
_MESSAGES = 80  # for each node, about what the first two rounds take


class _Timed(LiveSimulation):
    calm_from = 0.0

    def _inject(self, fault: Fault) -> None:
        self.calm_from = max(self.calm_from, self.network.now + fault.seconds)
        if fault.kind == "slow":  # the job that has begun is slow to its end
            self.calm_from += self._settings.timeouts().round + self._settings.timeouts().peer
        super()._inject(fault)

    def _count(self, sender: Name, receiver: Name, data: bytes) -> None:
        assert self.network.messages < _STORM, "a storm of messages"


def check(seed: int) -> Counter[str]:
    """Count the frames by status, and raise AssertionError if a promise is broken."""
    rng = random.Random(seed)
    nodes, graph, known = rng.randint(3, 8), rng.choice(GRAPHS), rng.random() < 0.7
    problem = tracking_scene(
        "jumps", _FRAMES, nodes=nodes, n=20, m=10, k=2, graph=graph, known=known, seed=seed,
        drift_every=_JUMP_EVERY // 2, jump_every=_JUMP_EVERY,
    )  # fmt: skip
    settings = Settings(mode="track", redundancy=rng.choice([0, 1, 1, 2]), round_timeout=10)
    if seed % 3 == 2:
        settings = replace(settings, masked=True, allow_exposed=True)
    names = list(_Timed(problem, settings, _RATE).network.machines)
    faults, link_faults = draw_faults(rng, names, _MESSAGES * nodes), draw_link_faults(rng)
    run = _Timed(problem, settings, _RATE, faults=faults, link_faults=link_faults, seed=seed)
    run.network.later(_CALM_FROM, lambda: setattr(run.network, "link_faults", LinkFaults()))
    run.play(until=HANG)
    assert all(isinstance(error, UnreachableError) for error in run.failures.values())
    if not any(run.answers.values()):
        assert faults, "the run never started"
        return Counter(["never started"])
    struck = struck_by(faults) | run.failures.keys()
    slow = {name for fault in faults if fault.kind == "slow" for name in fault.victims}
    for site, answers in run.answers.items():
        rows = [answer.row for answer in answers]
        assert rows == sorted(set(rows)), f"{site} answered twice"
        assert all(np.isfinite(answer.estimate.x).all() for answer in answers)
        if ("node", site) not in struck:
            assert len(rows) == _FRAMES, f"{site} left frames unanswered"
        if answers and ("node", site) not in struck | slow:
            # Frames that came before the run began have waited for that.
            began = (answers[0].row + 1) / _RATE + answers[0].latency
            waits = [a.latency for a in answers if (a.row + 1) / _RATE > began]
            longest = settings.timeouts().frame + 0.1
            assert max(waits, default=0) < longest, f"{site} waited too long"
    statuses = Counter(a.estimate.status for answers in run.answers.values() for a in answers)
    if run.calm_from < _CALM_FROM and not run.failures:
        _check_recovery(run)
        statuses["schedules checked for recovery"] += 1
    return statuses


def _check_recovery(run: LiveSimulation) -> None:
    last = [(site, answers[-1]) for site, answers in run.answers.items()]
    assert all(answer.row == _FRAMES - 1 for _, answer in last), "a node did not come back"
    assert all(answer.estimate.status != "alone" for _, answer in last), "a node stays alone"
    errors = [
        np.sum(abs(answer.estimate.x.ravel() - run.problem.truth[site][answer.row].ravel()) ** 2)
        for site, answers in run.answers.items()
        for answer in answers
        if answer.row > _LAST_JUMP
    ]
    # Each frame has an energy of 2, on average.
    assert np.median(errors) < 2 * math.pow(10, -1.5), "γ did not recover"


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    print(check(int(sys.argv[1])))
