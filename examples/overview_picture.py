"""Draws the README's picture from a real run: python examples/overview_picture.py FILE.png"""

import sys

import networkx as nx
import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

import cbdsbl
from cbdsbl.coordinator.plan import make_plan
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.report.network import draw_network
from cbdsbl.report.style import STYLE, draw_recovery
from cbdsbl.simulation.scenes import draw_scene


def main(path: str) -> None:
    rng = np.random.default_rng(0)  # the scene of `cbdsbl demo`
    scene = draw_scene(rng, nodes=8, n=64, m=9, k=5, snr=25, values="gaussian", is_complex=True)
    phi, y, x, noise_var = scene.phi[0], scene.y[0, ..., 0], scene.x[0, ..., 0], scene.noise_var[0]
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(8, 4, 0.3, seed=0), str)
    together = cbdsbl.run_cluster(phi, y, noise_var, topology=graph).x
    alone = np.array(
        [cbdsbl.solve_centralized(phi[[j]], y[[j]], noise_var[j]).x[0] for j in range(8)]
    )
    radio = np.argsort(nmse(alone, x))[4]  # a middling one

    style.use(STYLE)
    figure = Figure((10, 2.1))
    network, left, right = figure.subplots(1, 3, width_ratios=(3, 4, 4))
    draw_network(network, make_plan(graph, redundancy=0))
    network.set_title("8 radios, 9 samples each")
    network.margins(0.1, 0.2)
    network.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, markerscale=0.7, borderaxespad=0
    )
    right.sharey(left)
    for axes, name, found in ((left, "alone", alone), (right, "in the network", together)):
        draw_recovery(axes, found[radio], x[radio])
        error = decibels(nmse(found, x)[radio])
        axes.set(title=f"Radio {radio} {name}: error {error:.1f} dB", xlabel="channel")
    left.set_ylabel("magnitude")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.1, borderaxespad=0)
    figure.savefig(path, dpi=170)


if __name__ == "__main__":
    main(sys.argv[1])
