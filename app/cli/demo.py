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
from cbdsbl.simulation.scenes import draw_scene

_RADIOS, _CHANNELS, _SAMPLES, _OCCUPIED, _SNR = 8, 64, 9, 5, 25


def demo(
    seed: Annotated[int, option("Seed of the scene.", min=0)] = 0,
    live: Annotated[bool, flag("--live", "Follow a changing spectrum in track mode.")] = False,
    frames: Annotated[
        int | None, option("Stop --live after so many.", "N", "never, on a terminal", min=1)
    ] = None,
) -> None:
    """Watch radios find the occupied channels together."""
    if live:
        from cbdsbl.live_demo.display import watch

        serve(watch(seed, frames))
    elif frames is not None:
        raise InputError("--frames is for the live demo. Add --live, or leave it out.")
    else:
        _one_frame(seed)


def _one_frame(seed: int) -> None:
    # Each radio hears the same transmitters through its own Rayleigh fading.
    scene = draw_scene(
        np.random.default_rng(seed),
        nodes=_RADIOS, n=_CHANNELS, m=_SAMPLES, k=_OCCUPIED, snr=_SNR,
        values="gaussian", is_complex=True,
    )  # fmt: skip
    phi, y, x, noise_var = scene.phi[0], scene.y[0, ..., 0], scene.x[0, ..., 0], scene.noise_var[0]
    print(
        f"{_RADIOS} radios watch {_CHANNELS} channels, of which {_OCCUPIED} are in use. "
        f"Each takes only {_SAMPLES} samples, at {_SNR} dB.",
        flush=True,
    )
    log.info("Starting a process for each node and bridge…")
    network = run_cluster(phi, y, noise_var, topology="er:0.6")
    centre = solve_centralized(phi, y, noise_var)
    log.setLevel(logging.ERROR)  # lone radios are meant to fit poorly, as the table shows
    alone = [solve_centralized(phi[[j]], y[[j]], noise_var[j]).x[0] for j in range(_RADIOS)]

    print(f"\nOccupied channels  {_spectrum(scene.support[0, 0])}")
    print(f"The network found  {_spectrum(network.support[0])}")
    print(f"\nError (NMSE, dB)   {'alone':>8} {'network':>8} {'fusion centre':>14}")
    errors = np.stack([nmse(np.array(found), x) for found in (alone, network.x, centre.x)], axis=1)
    for radio, row in enumerate(errors):
        print(_row(f"radio {radio}", row))
    print(_row("mean", errors.mean(axis=0)))
    print(
        f"\nThe network took {network.exchanges} exchanges and {network.bytes / 1000:.1f} kB, "
        "and no radio sent its samples."
    )


def _spectrum(occupied: Mask) -> str:
    picture = "".join("#" if busy else "." for busy in occupied)
    return f"{picture}  {' '.join(map(str, np.flatnonzero(occupied)))}"


def _row(name: str, errors: Array) -> str:
    alone, network, centre = map(decibels, errors)
    return f"  {name:<16} {alone:8.1f} {network:8.1f} {centre:14.1f}"
