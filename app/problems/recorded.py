"""Problems made from a recording, with a node for each channel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.encoding.calibration import calibration_frames, fit_direct_rows, whole_frames
from cbdsbl.encoding.fitting import make_projection
from cbdsbl.encoding.projection import splitmix64
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.ids import composed, ids_from_names, in_order
from cbdsbl.formats.limits import MAX_M, MAX_N, MAX_SITES
from cbdsbl.formats.problem.node_data import NodeData, check_basis, check_raw_basis
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.formats.recordings.source import Source
from cbdsbl.formats.sample_times import of_part
from cbdsbl.problems.problem import DEFAULT_GRAPH, Problem, check_range, check_size
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.bases import analyse, sensing_matrix
from cbdsbl.recovery.readings import random_times


def compress_recording(recording: Recording, **options: Any) -> Problem:
    """The whole recording at once, with the options of `compressor`."""
    return compressor(recording.as_source(), **options)(0, len(recording.samples))


def compressor(
    recording: Source,
    *,
    frame: int = 256,
    m: int = 64,
    basis: str = "dct",
    graph: nx.Graph | str = DEFAULT_GRAPH,
    seed: int = 0,
    calibration: Recording | None = None,
    raw: bool = False,
) -> Callable[[int, int], Problem]:
    """A node per channel, which keeps the mean and m projections of each whole frame.

    `graph` is a kind of graph to draw, or a topology whose sites are the ids or the column names.
    The projections are random, or fitted to all channels of a `calibration` together.
    A `raw` node keeps m of each frame's samples instead, at random times.
    The function returned takes the samples from the start of any frame up to a later sample.
    """
    length, channels = recording.length, len(recording.names)
    check_range("--frame", frame, 2, MAX_N)
    check_range("--m", m, 1, MAX_M)
    check_range("--seed", seed, 0)
    check_basis(basis, frame, "--basis")
    if raw:
        check_raw_basis(basis)
        check_range("--m", m, 1, frame)
    if raw and calibration is not None:
        raise InputError("--raw keeps samples, so there is no encoder to fit. Leave --fit out.")
    if length < frame or channels > MAX_SITES:
        raise InputError(
            f"The recording has {length} samples of {channels} channels, but needs a frame of "
            f"{frame} samples, and at most {MAX_SITES} channels. Lower --frame, choose --columns, "
            "or transpose it so that each row is a sample (for an array, give --channels rows)."
        )
    check_size(channels * m * frame, basis == "dft", "Lower --frame or --m, or choose --columns.")
    is_complex = np.iscomplexobj(recording.read(0, 1))
    check_size(
        length // frame * max(frame, m), is_complex or basis == "dft", "Split the recording."
    )

    sites = ids_from_names(recording.names)
    if isinstance(graph, str):
        links = make_graph(graph, sites, seed)
    else:
        links = _match_topology(graph, sites, recording.names)
    node_seeds = splitmix64(seed, channels).tolist()
    direct = None
    if calibration is not None:
        typical = calibration_frames(calibration.samples, basis, frame)
        typical = typical.astype(complex if is_complex else typical.dtype)
        direct = fit_direct_rows(_centre(typical, basis)[0], basis, frame, m)
    projectors = [make_projection(own, m, frame, basis, direct) for own in node_seeds if not raw]
    times = utc = None
    if recording.times is not None:
        times, utc = of_part(recording.times, length, 0, length - length % frame), recording.utc
    nodes = [
        NodeData(
            np.zeros((m, frame)) if raw else sensing_matrix(projectors[column], basis), basis=basis,
            label=name, recording_column=column, recording_times=times, recording_utc=utc,
        )
        for column, name in enumerate(recording.names)
    ]  # fmt: skip

    def compress(start: int, stop: int) -> Problem:
        problem, signals = Problem(links, {}, {}), whole_frames(recording.read(start, stop), frame)
        for j, (site, signal) in enumerate(zip(sites, signals, strict=True)):
            centred, offset = _centre(signal, basis)
            if raw:  # the solver ignores an offset, so taking out the true mean does not help it
                kept = random_times(node_seeds[j], range(start // frame, stop // frame), m, frame)
                frames = np.take_along_axis(centred, kept, axis=1)
            else:
                kept, frames = None, centred @ projectors[j].T
            problem.nodes[site] = replace(nodes[j], frames=frames, offset=offset, times=kept)
            problem.truth[site] = analyse(centred, basis)
        return problem

    return compress


def _centre(frames: Array, basis: str) -> tuple[Array, Array]:
    """Frames without their means, and the means. Sparse samples would turn dense, so they stay."""
    if basis == "identity":
        return frames, np.zeros_like(frames[..., 0])
    # Averaging from the first sample leaves a flat frame exactly zero, not rounding noise.
    offset = frames[..., 0] + (frames - frames[..., :1]).mean(axis=-1)
    return frames - offset[..., None], offset


def _match_topology(graph: nx.Graph, sites: list[str], names: list[str]) -> nx.Graph:
    """The topology with column names replaced by ids."""
    graph = nx.relabel_nodes(graph, lambda site: composed(str(site)))
    if set(graph) != set(sites):
        graph = nx.relabel_nodes(graph, dict(zip(map(composed, names), sites, strict=True)))
    faults = []
    if missing := in_order(set(sites) - set(graph)):
        faults.append(f"lacks the columns {listed(missing)}")
    if strangers := in_order(set(graph) - set(sites)):
        faults.append(f"has sites that are not among the columns: {listed(strangers)}")
    if faults:
        raise InputError(
            f"The topology {', and '.join(faults)}. Name one site after each column, or choose "
            "the columns with --columns."
        )
    return graph
