"""A problem with its spectrum mirrored or shuffled, to show what the solver owes to its shape."""

from dataclasses import replace

import numpy as np

from cbdsbl.problems.problem import Problem
from cbdsbl.recovery.bases import analyse, synthesise

VARIANTS = "upright", "mirrored", "shuffled"


def vary(problem: Problem, variant: str, basis: str, frames: int | None = None) -> Problem:
    """Mirroring negates every second sample. Shuffling permutes x and the columns of Φ alike."""
    varied = Problem(problem.graph, {}, {})
    for site, data in problem.nodes.items():
        phi, x = data.phi, problem.truth[site][:frames]
        assert data.frames is not None
        y, n = data.frames[:frames], x.shape[1]
        if variant == "mirrored":
            x = analyse(synthesise(x, basis) * (-1) ** np.arange(n), basis)
            y = x @ phi.T
        elif variant == "shuffled":
            order = np.random.default_rng(0).permutation(n)
            phi, x = phi[:, order], x[:, order]
        varied.nodes[site] = replace(data, phi=phi, frames=y, basis=None, offset=None)
        varied.truth[site] = x
    return varied
