"""What a bridge can work out about |x_j| from its own messages."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.protocol.codec import decode
from cbdsbl.protocol.fixed_point import words_for
from cbdsbl.protocol.messages import NODE_LOST, Average, Offer
from cbdsbl.protocol.vectors import format_for
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.config import LEVELS
from cbdsbl.recovery.metrics import decibels
from cbdsbl.simulation.network import Name
from cbdsbl.simulation.simulator import Fault, Simulation


class Guesses(NamedTuple):
    """Errors in |x_j|, in dB, each given the best scale: preconditioning hides that one number."""

    from_messages: float
    from_sum: float


def guess(masked: bool, seed: int) -> Guesses:
    """Undo ADMM's last step to get a node's proposal Σ(i,i) + |μ(i)|², and take its root."""
    problem = generate_problem(graph="complete", values="gaussian", seed=seed)
    offers: defaultdict[int, list[Array]] = defaultdict(list)
    means: dict[int, Array] = {}

    def overhear(sender: Name, receiver: Name, data: bytes) -> None:
        message, words = decode(data), words_for("linear")
        if isinstance(message, Average):
            means[message.exchange] = format_for("linear").unpack(message.values)
        elif isinstance(message, Offer) and message.values:
            if masked:
                offer = words.view(message.values).view("<i8") @ np.array(words.places)
            else:
                offer = format_for("linear").unpack(message.values)
            offers[message.member].append(offer)

    settings = Settings(method="paper", masked=masked)
    plan = Simulation(problem.graph, problem.nodes, settings, tap=overhear).run().plan
    before, last = (np.array([offers[j][place] for j in sorted(offers)]) for place in (-2, -1))
    agreed = means[max(means) - 1]
    dual = before - agreed
    proposal = (1 + plan.rho / 2) * (last - dual) - plan.rho / 2 * (agreed - dual)
    truth = np.abs([problem.truth[site] for site in plan.nodes])
    return Guesses(_error(proposal, truth), _error(np.tile(agreed, (len(truth), 1)), truth))


def guess_after_loss(seed: int) -> float:
    """In a masked run, from the means just before and after a node dies late in the frame."""
    problem = generate_problem(graph="complete", values="gaussian", seed=seed)
    settings, means = Settings(method="paper", masked=True), dict[bool, list[Array]]()

    def overhear(sender: Name, receiver: Name, data: bytes) -> None:
        if receiver == ("node", "1") and isinstance(average := decode(data), Average):
            mean = format_for("linear").unpack(average.values)
            means.setdefault(average.flags & NODE_LOST > 0, []).append(mean)

    undisturbed = Simulation(problem.graph, problem.nodes, settings)
    plan = undisturbed.run().plan
    loss = Fault("kill", (("node", "9"),), after=int(0.8 * undisturbed.network.messages))
    Simulation(problem.graph, problem.nodes, settings, faults=[loss], tap=overhear).run()
    before, after = means[False][-1], means[True][0]
    dual = (len(plan.nodes) - 1) * (before - after)
    return _error((before + plan.rho / 2 * dual)[None], np.abs(problem.truth["9"])[None])


def _error(energy: Array, truth: Array) -> float:
    found = np.sqrt(np.maximum(energy[:, :-LEVELS], 0))
    cosine = (found * truth).sum(1) / np.linalg.norm(found, axis=1) / np.linalg.norm(truth, axis=1)
    return decibels(float(np.mean(1 - cosine**2)))
