"""Draws the README's picture from a real run: python examples/overview_picture.py FILE.png"""

import sys

import networkx as nx
import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cbdsbl
from cbdsbl.coordinator.plan import make_plan
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.report.network import draw_network
from cbdsbl.report.style import AMBER, BLUE, GREY, STYLE
from cbdsbl.simulation.band import CHANNELS, RADIOS, SAMPLES, SHOWN, TRANSMITTERS, Band

FLOOR_DB = -10  # whatever is weaker is drawn here


def draw_channels(axes: Axes, band: Band, x: Array, support: Mask) -> None:
    on_air = np.maximum(band.levels[SHOWN], FLOOR_DB)
    axes.plot(band.channels, on_air, "o", color=AMBER, mfc="none", ms=8, label="on the air")
    at = np.flatnonzero(support)
    level = 10 * np.log10(np.maximum(np.mean(abs(x[at]) ** 2, axis=1), 10 ** (FLOOR_DB / 10)))
    axes.vlines(at, FLOOR_DB, level, color=BLUE, lw=1.2)
    axes.plot(at, level, ".", color=BLUE, ms=7, label="found")
    arrow = {"arrowstyle": "-", "color": GREY, "shrinkB": 5}
    axes.annotate(
        "out of its range", (band.hidden, FLOOR_DB), (-28, 8), textcoords="offset points",
        ha="right", arrowprops=arrow,
    )  # fmt: skip


def main(path: str) -> None:
    rng = np.random.default_rng(0)  # the scene of `cbdsbl demo`
    band = Band.draw(rng)
    y = band.frame(rng).y[0]
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(RADIOS, 4, 0.3, seed=0), str)
    together = cbdsbl.run_cluster(band.phi, y, topology=graph)
    alone = cbdsbl.solve_centralized(band.phi[SHOWN], [y[SHOWN]])

    style.use(STYLE)
    figure = Figure((10, 2.1))
    network, left, right = figure.subplots(1, 3, width_ratios=(3, 4, 4))
    draw_network(network, make_plan(graph, redundancy=0))
    network.set_title(f"{RADIOS} radios, {SAMPLES} samples a snapshot")
    network.margins(0.1, 0.2)
    network.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, markerscale=0.7, borderaxespad=0
    )
    right.sharey(left)
    for axes, name, found, row in (
        (left, "alone", alone, 0),
        (right, "in the network", together, SHOWN),
    ):
        draw_channels(axes, band, found.x[row], found.support[row])
        known = np.count_nonzero(found.support[row] & band.occupied)
        title = f"Radio {SHOWN} {name} knows of {known} of {TRANSMITTERS}"
        axes.set(title=title, xlabel="channel", xlim=(-2, CHANNELS + 1))
    left.set_ylabel("dB over the noise")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.1, borderaxespad=0)
    figure.savefig(path, dpi=170)


if __name__ == "__main__":
    main(sys.argv[1])
