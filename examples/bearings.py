"""Six antenna arrays find the bearings of three sources: python examples/bearings.py FILE.png"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

import cbdsbl

GRID = np.arange(-90, 91, 2)  # the bearings to choose from, in degrees
SOURCES = np.array([-32, 10, 18])
SPACINGS = np.linspace(0.6, 1, 6)  # of each array's antennas, in half wavelengths
ANTENNAS, SNAPSHOTS = 10, 4


def steering(bearings: np.ndarray) -> np.ndarray:
    """Arrays × antennas × bearings: what a unit wave from each bearing gives at each antenna."""
    places = SPACINGS[:, None, None] * np.arange(ANTENNAS)[:, None]
    return np.asarray(np.exp(1j * np.pi * places * np.sin(np.radians(bearings))) / ANTENNAS**0.5)


def main(path: str) -> None:
    rng = np.random.default_rng(0)

    def normal(rows: int) -> np.ndarray:
        parts = rng.standard_normal((len(SPACINGS), rows, SNAPSHOTS, 2))
        return np.asarray(parts @ [1, 1j] / np.sqrt(2))

    y = steering(SOURCES) @ normal(len(SOURCES)) + 0.055 * normal(ANTENNAS)  # 20 dB
    phi = steering(GRID)
    solution = cbdsbl.simulate(phi, y, topology="ring")
    gamma = solution.gamma[0]
    power = gamma * solution.support[0]
    peaks = (power > 0) & (power == maximum_filter(power, 3))
    print("Bearings:", GRID[peaks])

    beams = np.mean(abs(phi.conj().swapaxes(1, 2) @ y) ** 2, axis=(0, 2))
    figure = Figure((8, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(GRID, beams / beams.max(), color="#9aa5b4", label="beamformer,\nall six arrays")
    axes.plot(GRID, gamma / gamma.max(), ".-", color="#1769aa", label="the network's γ")
    axes.plot(SOURCES, [1.08] * len(SOURCES), "v", color="#e69f00", label="true bearings")
    axes.set(xlabel="bearing (degrees)", ylabel="relative power", xticks=GRID[::15])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    main(sys.argv[1])
