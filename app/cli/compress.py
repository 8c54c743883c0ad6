"""`cbdsbl compress`."""

import shlex
from itertools import starmap
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import Radius, argument, flag, option
from cbdsbl.cli.shared.reading import BasisName, Calibration, Reading, with_reading
from cbdsbl.errors import InputError, listed, printable
from cbdsbl.formats.ids import ids_from_names
from cbdsbl.formats.problem.pieces import write_in_pieces
from cbdsbl.formats.recordings.reader import open_recording
from cbdsbl.formats.recordings.stored import pieces
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.problems.problem import DEFAULT_GRAPH
from cbdsbl.problems.recorded import compressor


@with_reading
def compress(
    paths: Annotated[
        list[Path],
        argument("A row per sample, a column per channel; or a file per sensor.", "RECORDING..."),
    ],
    out: Annotated[Path, option("Problem folder to write.", "DIR")],
    frame: Annotated[int, option("Samples per frame.")] = 256,
    m: Annotated[int, option("Measurements kept of each frame.")] = 64,
    basis: BasisName = "dct",
    fit: Calibration = None,
    raw: Annotated[bool, flag("--raw", "Keep m samples of each frame, at random times.")] = False,
    topology: Annotated[Path | None, option("Links between the channels.", shown="random")] = None,
    radius: Radius = None,
    seed: Annotated[int, option("Seed of the projections and the topology.")] = 0,
    overwrite: Annotated[bool, flag("--overwrite", "Replace a problem in DIR.")] = False,
    *,
    reading: Reading,
) -> None:
    """Turn a multi-channel recording into a problem, with a node per channel."""
    if radius is not None and topology is None:
        raise InputError("--radius needs positions. Give their file with --topology.")
    with open_recording(paths, reading.columns, reading.hints) as recording:
        for note in recording.notes:
            print(printable(note))
        calibration = reading.read_calibration(fit) if fit else None
        graph = read_topology(topology, radius) if topology else DEFAULT_GRAPH
        compress = compressor(
            recording,
            frame=frame,
            m=m,
            basis=basis,
            graph=graph,
            seed=seed,
            calibration=calibration,
            raw=raw,
        )
        frames, spare = divmod(recording.length, frame)
        spans = pieces(frames * frame, len(recording.names), frame)
        write_in_pieces(out, starmap(compress, spans), frames, overwrite)

    channels = [
        site if site == name else f"{name!r} as {site}"
        for site, name in zip(ids_from_names(recording.names), recording.names, strict=True)
    ]
    print(f"Channels ({len(channels)}): {printable(listed(channels, most=64))}")
    kept = f"{m} measurements" + ("" if basis == "identity" else " and a mean")
    kept = f"{m} readings at random times" if raw else kept
    print(f"Frames ({frames}): {frame} samples each, kept as {kept}.")
    if fit:
        print(f"The encoder is fitted to {fit}.")
    if spare:
        print(f"Left out the last {spare} of {recording.length} samples: a partial frame.")
    if m >= frame:
        print("--m is not below --frame, so nothing is compressed.")
    print(f"Wrote {out}, with {topology or 'a random connected topology'}.")
    print(f"Next: cbdsbl run {shlex.quote(str(out))} --out result")
