"""`cbdsbl generate`."""

import shlex
from pathlib import Path
from typing import Annotated, cast

from cbdsbl.cli.shared.options import argument, flag, option
from cbdsbl.formats.problem.folder import clear_problem, write_problem
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import DEFAULT_GRAPH
from cbdsbl.simulation.scenes import Values


def generate(
    folder: Annotated[Path, argument("Problem folder to write.", "DIR")],
    nodes: Annotated[int, option("Number of nodes.")] = 10,
    n: Annotated[int, option("Length of each node's vector.")] = 50,
    m: Annotated[int, option("Measurements per node.")] = 10,
    k: Annotated[int, option("Size of the shared support.")] = 5,
    snr: Annotated[float, option("Signal-to-noise ratio, in dB.")] = 30,
    graph: Annotated[str, option("Topology: er:P, geo, ring, line, grid…")] = DEFAULT_GRAPH,
    seed: Annotated[int, option("Seed of the data and the topology.")] = 0,
    values: Annotated[str, option("Nonzero values: rademacher or gaussian.")] = "rademacher",
    frames: Annotated[int | None, option("Frames, each with its own support.")] = None,
    snapshots: Annotated[int, option("Snapshots in each frame, with one support.")] = 1,
    is_complex: Annotated[bool, flag("--complex", "Draw complex data.")] = False,
    unknown_noise: Annotated[
        bool, flag("--unknown-noise", "Leave the noise variance to be learnt.")
    ] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace a problem in DIR.")] = False,
) -> None:
    """Write a random problem whose answer is known."""
    problem = generate_problem(
        nodes=nodes,
        n=n,
        m=m,
        k=k,
        snr=snr,
        graph=graph,
        seed=seed,
        values=cast(Values, values),
        frames=frames,
        snapshots=snapshots,
        is_complex=is_complex,
        unknown_noise=unknown_noise,
    )
    clear_problem(folder, overwrite)
    write_problem(folder, *problem)
    links = problem.graph.number_of_edges()
    print(f"Wrote {folder}: {nodes} nodes, {links} links; n={n}, m={m}, k={k}, SNR {snr:g} dB.")
    print(f"Next: cbdsbl run {shlex.quote(str(folder))} --out result")
