"""A simulated run that a test can strike with a fault."""

import math

import pytest

from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.protocol.codec import decode
from cbdsbl.protocol.messages import Average
from cbdsbl.simulation.simulator import Fault, Simulation
from support.harness import error_db, fusion_centre

both_methods = pytest.mark.parametrize("method", ["paper", "fast"])


class Scene:
    """A problem, its plan, and a way to strike in the middle of the second frame."""

    def __init__(self, graph="er:0.6", frames=3, nodes=8, m=12, **settings):
        self.problem = generate_problem(nodes=nodes, n=30, m=m, k=3, graph=graph, frames=frames)
        self.settings = Settings(**settings)
        self.plan = self.settings.plan(self.problem.graph)
        self.plain = min(self.plan.nodes, key=lambda site: site in self.plan.members)
        self.wire = []
        self.calm = self.simulation().run()
        self.midway = next(
            count
            for count, message in enumerate(decode(data) for *_, data in self.wire)
            if isinstance(message, Average) and (message.frame, message.exchange) == (1, 3)
        )

    @property
    def traffic(self):
        """Sender, receiver and message, for all that the latest simulation sent."""
        return [(sender, receiver, decode(data)) for sender, receiver, data in self.wire]

    def simulation(self, **options):
        self.wire.clear()

        def tap(*sent):
            self.wire.append(sent)

        return Simulation(*self.problem[:2], self.settings, tap=tap, **options)

    def strike(self, kind, *victims, seconds=math.inf, frame_seconds=0):
        simulation = self.simulation(faults=[Fault(kind, victims, self.midway, seconds)])
        if frame_seconds:  # slow frames down only after the blow, which is placed by message count
            slow = {("node", site): frame_seconds / 20 for site in self.plan.nodes}
            simulation.network.later(0.2, lambda: simulation.network.job_seconds.update(slow))
        return simulation.run(until=1e4)

    def assert_as_good_as_a_centre(self, results, sites):
        centre = fusion_centre(self.problem, sites, method=self.settings.method)[:, 1:]
        truth = [self.problem.truth[site][1:] for site in sites]
        found = [results[site].x[1:] for site in sites]
        assert error_db(found, truth) == pytest.approx(error_db(centre, truth), abs=0.2)
