"""`cbdsbl demo`."""

import logging
from typing import Annotated

import numpy as np

from cbdsbl.api import run_cluster, solve_centralized
from cbdsbl.cli.shared.options import flag, option
from cbdsbl.cli.shared.service import serve
from cbdsbl.errors import InputError, log
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.simulation.band import CHANNELS, RADIOS, SAMPLES, SHOWN, SNAPSHOTS, TRANSMITTERS, Band


def demo(
    seed: Annotated[int, option("Seed of the scene.", min=0)] = 0,
    live: Annotated[bool, flag("--live", "Follow a changing spectrum in track mode.")] = False,
    frames: Annotated[
        int | None, option("Stop --live after so many.", "N", "never, on a terminal", min=1)
    ] = None,
    locate: Annotated[bool, flag("--locate", "Find made-up talkers in a room.")] = False,
) -> None:
    """Watch radios find the occupied channels together, or microphones find talkers."""
    if locate:
        if live or frames is not None:
            raise InputError("--live and --frames are for the radios. Leave them out of --locate.")
        from cbdsbl.locating.demo import show_locating

        show_locating(seed)
    elif live:
        from cbdsbl.live_demo.display import watch

        serve(watch(seed, frames))
    elif frames is not None:
        raise InputError("--frames is for the live demo. Add --live, or leave it out.")
    else:
        _one_frame(seed)


def _one_frame(seed: int) -> None:
    rng = np.random.default_rng(seed)
    band = Band.draw(rng)
    scene = band.frame(rng)
    phi, y, x = band.phi, scene.y[0], scene.x[0].reshape(RADIOS, -1)
    print(
        f"{RADIOS} radios watch {CHANNELS} channels, of which {TRANSMITTERS} are in use. Each "
        f"takes {SNAPSHOTS} snapshots of only {SAMPLES} samples.\nThey hear the transmitters at "
        f"different levels, and radio {SHOWN} cannot hear the one on channel {band.hidden}.",
        flush=True,
    )
    log.info("Starting a process for each node and bridge…")
    network = run_cluster(phi, y, topology="er:0.6")
    centre = solve_centralized(phi, y)
    log.setLevel(logging.ERROR)  # the table shows how a lone radio fares
    alone = [solve_centralized(own, [heard]) for own, heard in zip(phi, y, strict=True)]

    print(f"\nOccupied channels  {_spectrum(band.occupied)}")
    print(f"Radio {SHOWN} alone      {_spectrum(alone[SHOWN].support[0])}")
    print(f"The network found  {_spectrum(network.support[SHOWN])}")
    supports = np.array([each.support[0] for each in alone]), network.support
    known = np.stack([(each & band.occupied).sum(axis=1) for each in supports], axis=1)
    estimates = np.array([each.x for each in alone]), network.x, centre.x
    errors = np.stack([nmse(each.reshape(x.shape), x) for each in estimates], axis=1)
    print(f"\n{'':19}{'Error (NMSE, dB)':>32}{'Channels known':>21}")
    print(f"{'':19}{'alone':>8} {'network':>8} {'fusion centre':>14} {'alone':>11} {'network':>8}")
    for radio in range(RADIOS):
        print(_row(f"radio {radio}", errors[radio], known[radio]))
    print(_row("mean", errors.mean(axis=0), known.mean(axis=0)))
    print(
        "\nA lone radio has the same solver and snapshots, and recovers what it hears well. The "
        f"network\ntells it of the rest, in {network.exchanges} exchanges and "
        f"{network.bytes / 1000:.1f} kB. No radio sent its samples, which come to "
        f"{2 * y.size / 1000:.1f} kB at 8 bits."
    )


def _spectrum(occupied: Mask) -> str:
    picture = "".join("#" if busy else "." for busy in occupied)
    return f"{picture}  {' '.join(map(str, np.flatnonzero(occupied)))}"


def _row(name: str, errors: Array, known: Array) -> str:
    alone, network, centre = map(decibels, errors)
    counts = f"{known[0]:11.2g} {known[1]:8.2g}"
    return f"  {name:<16} {alone:8.1f} {network:8.1f} {centre:14.1f} {counts}"
