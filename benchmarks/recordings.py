"""Real recordings.

Five public recordings are compressed with one draw of random projections, and solved in the
simulator with the default settings. The figures are NMSE, without each frame's mean. The lone
sensor assumes γ(i) = 1/(1 + i)² and sends nothing. Keeping the m lowest frequencies, with no
projection, is better on all five. `CBDSBL_RECORDINGS` names the folder of the recordings, which are
not part of the project: the PTB Diagnostic ECG Database (Bousseljot, Kreiseler and Schnabel), the
Intel Berkeley Lab data (Bodik, Hong, Guestrin, Madden, Paskin and Thibaux), Météo-France's Molène
stations, Hecheng Su's csiread samples, and the AMI project's MC-WSJ-AV recordings.
"""

import argparse
import os
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, MissingInputError, Results, Row, db
from cbdsbl.assessment.baselines import lowest_frequencies, with_fixed_prior
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.problems.problem import Problem
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.estep import posterior
from cbdsbl.recovery.metrics import nmse
from testbed import release
from testbed.solving import error_db, in_parallel, in_simulator, results_db, stacked, truth_of
from testbed.variants import VARIANTS, vary

CASES = {  # file, basis, frame, m, and the least gain over the release in dB
    "ecg": ("ecg.csv", "dct", 256, 64, 1.0),
    "intel": ("intel_lab.csv", "dct", 256, 48, 0.3),
    "molene": ("molene.csv", "dct", 256, 64, 0.3),
    "wifi": ("wifi_csi.npy", "dft", 56, 20, 0.6),
    "microphones": ("microphones.wav", "dct", 256, 64, 1.5),
}
TITLES = dict(zip(CASES, ("ECG", "Intel Lab", "Molène", "WiFi", "Microphones"), strict=True))


def baselines(problem: Problem, basis: str) -> tuple[float, float, float]:
    """NMSE of lone sensors: γ(i) = 1/(1 + i)², the same with γ(0) = 0, and the m lowest indices."""
    x, phi = truth_of(problem), np.array([data.phi for data in problem.nodes.values()])
    plain, centred = (with_fixed_prior(phi, x, basis, centred=each) for each in (False, True))
    return (
        error_db(plain, x),
        error_db(centred, x),
        error_db(lowest_frequencies(x, phi.shape[1], basis), x),
    )


def told_gamma(problem: Problem) -> float:
    """NMSE with the nodes' true mean spectrum as γ: about the best that one shared γ can give."""
    x, phi = truth_of(problem), np.array([data.phi for data in problem.nodes.values()])
    energy = abs(x) ** 2
    gamma = (energy / (energy.sum(axis=-1, keepdims=True) + 1e-300)).mean(axis=1, keepdims=True)
    found = posterior(phi, phi @ x[..., None], gamma, np.zeros(1))[0]
    return error_db(found, x)


def measure(
    folder: str, name: str, variant: str, frames: int | None
) -> tuple[float, list[Figure | Row]]:
    file, basis, frame, m, gain = CASES[name]
    whole = compress_recording(read_recording(Path(folder, file)), frame=frame, m=m, basis=basis)
    problem, where = vary(whole, variant, basis, frames), f"{name}, {variant}"
    results = in_simulator(problem)
    ours = results_db(results, problem)
    true_db = 10 * np.log10(nmse(stacked(results, problem), truth_of(problem)))
    off = stacked(results, problem, "error_db") - true_db
    poor = 100 * (stacked(results, problem, "fit") == "poor").mean()
    exchanges = stacked(results, problem, "exchanges").mean()
    figures: list[Figure | Row] = [
        Figure(
            f"NMSE, {where}",
            ours,
            " dB",
            detail=f"{poor:.1f}% poor; {exchanges:.1f} exchanges a frame",
        ),
        Figure(
            f"Median distance of error_db from the truth, {where}",
            float(np.nanmedian(abs(off))),
            " dB",
            most=2 if variant == "upright" else None,
            detail=f"signed: {np.nanmedian(off):+.2f} dB",
        ),
    ]
    if variant != "shuffled":
        figures += [Figure(f"NMSE with each frame's true γ, {where}", told_gamma(problem), " dB")]
    if variant != "mirrored":
        released = release.simulate(problem)
        old, least = results_db(released, problem), gain if variant == "upright" else -0.3
        detail = f"{old:.2f} dB; {stacked(released, problem, 'exchanges').mean():.1f} exchanges"
        figures += [
            Figure(f"Gain over {release.COMMIT}, {where}", old - ours, " dB", least, detail=detail)
        ]
    if variant == "upright":
        fixed, centred, lowest = baselines(problem, basis)
        errors = {"The network": ours, "A lone sensor": fixed, "The m lowest": lowest}
        label = f"{TITLES[name]}, m = {m} of {frame}"
        figures += [Row(label, {column: db(error) for column, error in errors.items()})]
        for rival, theirs, bound in (
            ("the fixed prior", fixed, 0),
            ("the fixed prior with γ(0) = 0", centred, None),
            ("the lowest m", lowest, None),
        ):
            figures += [
                Figure(f"Gain over {rival} ({theirs:.2f} dB), {name}", theirs - ours, " dB", bound)
            ]
    return ours, figures


def run(
    folder: str | None = None,
    names: Sequence[str] = tuple(CASES),
    variants: Sequence[str] = VARIANTS,
    frames: int | None = None,
) -> Results:
    if not (folder := folder or os.environ.get("CBDSBL_RECORDINGS")):
        raise MissingInputError("set CBDSBL_RECORDINGS to the folder of the recordings")
    cases, upright = (
        list(product([folder], names, sorted(variants, key=VARIANTS.index), [frames])),
        {},
    )
    for (_, name, variant, _), (ours, figures) in zip(
        cases, in_parallel(measure, cases), strict=True
    ):
        yield from figures
        if variant == "upright":
            upright[name] = ours
        elif variant == "mirrored" and name in upright:
            yield Figure(f"Loss when mirrored, {name}", ours - upright[name], " dB", -0.5, 0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.recordings", description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--names", nargs="+", choices=CASES, default=tuple(CASES))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--frames", type=int, help="only the first so many")
    for figure in run(**vars(parser.parse_args())):
        print(figure, flush=True)
