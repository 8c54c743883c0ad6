"""Streaming nodes on the simulated network, whose frames come when a test says."""

from collections import deque

from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.problems.generated import generate_problem
from cbdsbl.simulation.simulator import Simulation


class Stream:
    def __init__(self, network):
        self.network, self.waiting, self.answers = network, deque(), {}

    def start(self, run):
        return []

    def next(self):
        return self.waiting.popleft() if self.waiting else None

    def take(self, estimate):
        self.answers[estimate.frame] = self.network.now, estimate


class Streaming(Simulation):
    def __init__(self, settings, graph="complete", nodes=5, **options):
        self.problem = generate_problem(nodes=nodes, n=20, m=10, k=2, graph=graph)
        self.streams = {}
        super().__init__(self.problem.graph, self.problem.nodes, settings, **options)

    def launch(self, name):
        role, site = name
        if role != "node":
            super().launch(name)
            return
        stream = self.streams[site] = Stream(self.network)
        token = self.network.random.getrandbits(32)
        node = NodeMachine(site, self.problem.nodes[site], stream, "tcp://simulated:1", token)
        self.network.start(name, node)

    def feed(self, site, frames):
        y = self.problem.nodes[site].measurements(0)
        self.streams[site].waiting.extend((frame, y) for frame in frames)
        self.network.machines["node", site].advance(self.network.now)
        self.network.step(("node", site))
