"""Scenes in which the noise is hard to learn."""

from collections.abc import Callable
from functools import partial

from cbdsbl.simulation.scenes import Scene, draw_scene
from testbed.signals import correlated_rows

noisy_scene = partial(draw_scene, values="gaussian", snr=15)
# How to draw each, and its multiple of the trials: rare wrong supports decide some of the means.
HARD: dict[str, tuple[Callable[..., Scene], int]] = {
    "4 nodes at 15 dB, m = 10": (partial(noisy_scene, nodes=4), 10),
    "4 nodes at 15 dB, m = 14": (partial(noisy_scene, nodes=4, m=14), 10),
    "m = n at 15 dB": (partial(noisy_scene, m=50, k=10), 1),
    "all rows 99% correlated": (partial(correlated_rows, kind="equal"), 3),
    "adjacent rows 99% correlated, m = 20": (partial(correlated_rows, kind="ar1", m=20), 3),
}
