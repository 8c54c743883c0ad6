"""Hard streams in track mode.

Five nodes read 30 frames, with n = 40 and k = 5, or n = 100 and k = 10. m is 2k or 3k, and the
whole support is replaced every 1, 3 or 10 frames. The noise is given. A row holds twelve such
streams, with no budget. *Levels* has 256 snapshots, a spread of 15 dB and a learnt noise.
"""

from itertools import product

import numpy as np

from benchmarks.figures import Figure, Results, Row, db
from testbed.fit import Honesty, honesty
from testbed.solving import in_parallel
from testbed.track_scenes import HARD_SIZES, Answers, answers_to, hard_stream, level_stream

FRAMES = 30
SNRS = 8, 15, 30


def both_modes(n: int, ratio: int, snr: float, every: int, seed: int) -> tuple[Answers, Answers]:
    problem = hard_stream(n, ratio * HARD_SIZES[n], snr, every, FRAMES, seed=seed)
    return answers_to(problem, mode="track"), answers_to(problem)


def _joined(runs: list[Answers]) -> Answers:
    return Answers._make(map(np.concatenate, zip(*runs, strict=True)))


def _honesty(answers: Answers) -> Honesty:
    error, claimed, good, _ = answers
    return honesty(error, claimed, ~good)


def _row(name: str, track: Answers, lockstep: Answers) -> Row:
    wrong, boastful, _ = _honesty(track)
    cells = {"Lockstep": db(lockstep.mean_db), "Track": db(track.mean_db)}
    cells["Answers from a round"] = f"{track.asked.mean():.0%}"
    cells["`good`, and above −3 dB"] = f"{wrong:.1f}%"
    return Row(name, cells | {"`good`, and 6 dB worse than claimed": f"{boastful:.1f}%"})


def run() -> Results:
    rng = np.random.default_rng()
    scenes = product(HARD_SIZES, (2, 3), SNRS, (1, 3, 10))
    cases = [(*scene, int(rng.integers(2**31))) for scene in scenes]
    tracks, locksteps = zip(*in_parallel(both_modes, cases), strict=True)
    for case, track, lockstep in zip(cases, tracks, locksteps, strict=True):
        name = "Loss against lockstep, n = {}, m = {}k, {} dB, new every {}".format(*case)
        loss = track.mean_db - lockstep.mean_db
        yield Figure(name, loss, " dB", most=1.5, detail=f"seed {case[-1]}")
    for snr in SNRS:
        chosen = [i for i, case in enumerate(cases) if case[2] == snr]
        yield _row(
            f"{snr} dB", *(_joined([runs[i] for i in chosen]) for runs in (tracks, locksteps))
        )
    names = "Good and above −3 dB", "Good and 6 dB worse than claimed", "Under −10 dB and poor"
    shares = _honesty(_joined(list(tracks))), _honesty(_joined(list(locksteps)))
    for name, most, share, lockstep_share in zip(names, (1, 3, 8), *shares, strict=True):
        yield Figure(name, share, "%", most=most, detail=f"lockstep: {lockstep_share:.1f}%")
    problem = level_stream(rng, FRAMES, every=10)
    track, lockstep = answers_to(problem, mode="track"), answers_to(problem)
    yield Figure("Loss against lockstep, Levels", track.mean_db - lockstep.mean_db, " dB", most=0.5)
    yield _row("*Levels*", track, lockstep)
