"""Locating talkers in rooms.

Four arrays of four microphones hear 100 windows of one second, on a complete graph. Each has its
own gain, and a clock that is up to 20 ms off. Noise is 30 dB down unless a row says otherwise. A
window is right if every talker is found and nothing else: within 15 cm in `office`, whose impulse
responses were measured, and within 5° in `bearings` or 50 cm in `room`, which are simulated.
`room_live` has twice the echo. A share near a half moves by about 5 points from run to run. The
model was developed on these rooms and voices, with other windows.

Only the first column is not told the count. *Vote and peel* lets each onset vote for the places
that it fits, takes the best, and drops its votes. SRP-PHAT and NormMUSIC are pyroomacoustics',
given the responses of the grid's points and summed over the arrays. They are slow, so they get 25
of the windows. NormMUSIC is the better of two runs, on all cells and on the onsets. Bytes are
against shipping 16-bit sound, and times are one array's processor time for a second of sound.

`CBDSBL_RECORDINGS` names the folder that holds `microphones.wav` and `rooms/`, whose `scene.py`
mixes the windows. They are not part of the project. The office was measured by Pezzoli,
Carabias-Orti, Cobos, Antonacci and Sarti (IEEE SPL 2021). The speech is from Kominek and Black's
CMU ARCTIC, and the circle of eight from the AMI project's MC-WSJ-AV recordings.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.io import wavfile

from benchmarks.figures import Figure, MissingInputError, Results, Row, shown
from benchmarks.outside import load_scene, recordings
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.locating.setup import Search
from cbdsbl.locating.simulated import Answers, locate_in_simulator
from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.rooms import board
from testbed.solving import in_parallel

try:
    from pyroomacoustics import doa
except ImportError as error:
    raise MissingInputError("install the extra `bench`, for pyroomacoustics") from error

RATE = 16_000
SAMPLED = 4  # pyroomacoustics gets one window in so many
NETWORK, TOLD, PEEL = "The network", "Told the count", "Vote and peel"
SRP, MUSIC = "SRP-PHAT", "NormMUSIC"
BEARING = 245.0  # of the talker in microphones.wav, by SRP-PHAT on all eight


class Case(NamedTuple):
    scene: str
    talkers: int
    least: float | None = None  # percent of windows
    snr: float = 30.0
    area: tuple[float, ...] | None = None  # in place of the scene's own

    @property
    def label(self) -> str:
        talkers = {0: "noise only", 1: "1 talker"}.get(self.talkers, f"{self.talkers} talkers")
        noise = f", noise {self.snr:g} dB down" * (self.snr != 30)
        return f"`{self.scene}`, {talkers}{noise}{', searched wall to wall' * bool(self.area)}"


TIMED = Case("office", 2, 88)
CASES = (
    Case("office", 1, 97),
    TIMED,
    Case("office", 3, 55),
    Case("office", 2, snr=10),
    Case("office", 0, 97),
    Case("bearings", 2),
    Case("bearings", 3, 92),
    Case("room", 1),
    Case("room", 2, 75),
    Case("room", 3),
    Case("room", 2, area=(0, 6, 0, 5)),
    Case("room", 2, snr=10),
    Case("room_live", 1),
    Case("room_live", 2),
)


class Outcome(NamedTuple):
    right: dict[str, list[bool]]  # for each window that the method got
    seconds: dict[str, float]  # for one array and window
    bytes: float  # against shipping


def in_network(
    search: Search, arrays: Sequence[Array], windows: Sequence[Sequence[Array]]
) -> tuple[list[Array], int]:
    """Each window's places, and the bytes. A window has samples × channels for each array."""
    geometry = {str(index): microphones for index, microphones in enumerate(arrays)}
    listeners = search.listeners(geometry, dict.fromkeys(geometry, RATE))
    sounds = {name: iter([window[int(name)].T for window in windows]) for name in geometry}
    answers: list[Answers] = []
    graph = make_graph("complete", list(geometry), 0)
    sent = locate_in_simulator(listeners, sounds, graph, Settings(), answers.append)
    return [each["0"].x[:, :-1] for each in answers], sent


def by_pyroomacoustics(
    code: ModuleType, scene: Any, method: type, windows: Sequence[Sequence[Array]], count: int
) -> tuple[list[Array], float]:
    """Each window's places, and the seconds for one array's map. It is given bins × m × frames.

    Its own grids hold only directions, so its table of responses is replaced by the scene's.
    """
    maps, seconds = np.zeros((len(windows), len(scene.grid))), 0.0
    bins = np.arange(len(code.BINS))
    for index, microphones in enumerate(scene.mics):
        finder = method(
            microphones.T, RATE, 2 * (len(bins) - 1), num_src=count, n_grid=len(scene.grid)
        )
        finder.mode_vec = scene.steering(microphones).astype(complex)
        began = time.process_time()
        for total, spectra in zip(maps, windows, strict=True):
            finder.locate_sources(spectra[index].swapaxes(0, 1), num_src=count, freq_bins=bins)
            total += finder.grid.values
        seconds += time.process_time() - began
    return [scene.peaks(total, count) for total in maps], seconds / len(windows) / len(scene.mics)


def measure(folder: Path, case: Case, seeds: Sequence[int]) -> Outcome:
    code, count = load_scene(folder), case.talkers
    scene = code.Scene(folder / case.scene)
    windows, truths = zip(*(scene.trial(count, seed, snr=case.snr) for seed in seeds), strict=True)
    area = case.area or (None if scene.bearing else (*scene.meta["x"], *scene.meta["y"]))

    def right(found: Sequence[Array], stride: int = 1) -> list[bool]:
        pairs = zip(found, truths[::stride], strict=True)
        return [len(x) == count and (not count or scene.score(x, truth)[1]) for x, truth in pairs]

    def network(sources: int | None) -> tuple[list[Array], int]:
        search = Search(area=area, height=scene.meta.get("z"), sources=sources)
        return in_network(search, scene.mics, windows)

    began = time.process_time()
    found, sent = network(None)
    seconds = {NETWORK: (time.process_time() - began) / len(seeds) / len(scene.mics)}
    shipping = 2 * sum(sound.size for window in windows for sound in window)
    scores = {NETWORK: right(found)}
    if count and not case.area:
        scores[TOLD] = right(network(count)[0])
        spectra = [[code.stft(sound) for sound in window] for window in windows]
        onsets = [[code.onsets(each) for each in window] for window in spectra]
        steering = [scene.steering(microphones) for microphones in scene.mics]
        scores[PEEL] = right([code.vote_and_peel(scene, each, steering, count) for each in onsets])
        runs = (
            (MUSIC, doa.NormMUSIC, onsets),
            (MUSIC, doa.NormMUSIC, spectra),
            (SRP, doa.SRP, spectra),
        )
        for name, method, cells in runs:
            found, seconds[name] = by_pyroomacoustics(code, scene, method, cells[::SAMPLED], count)
            scores[name] = max(right(found, SAMPLED), scores.get(name, []), key=sum)
    return Outcome(scores, seconds, sent / shipping)


def percent(right: Sequence[bool]) -> float:
    return 100 * sum(right) / len(right)


def report(case: Case, outcome: Outcome) -> Results:
    label, (right, seconds, sent) = case.label, outcome
    cells = {name: f"{percent(each):.0f}%" for name, each in right.items()}
    yield Row(label, cells | {"Bytes": shown(sent, "×")})
    yield Figure(f"Right, {label}", percent(right[NETWORK]), "%", case.least, detail=str(cells))
    if TOLD in right:
        lead = percent(right[TOLD]) - percent(right[PEEL])
        yield Figure("  Told the count, lead over vote and peel", lead, " points", -3)
    for name in (SRP, MUSIC) if TOLD in right and case.talkers > 1 else ():
        lead = percent(right[TOLD][::SAMPLED]) - percent(right[name])
        yield Figure(f"  Told the count, lead over {name} on its windows", lead, " points", 1)
    yield Figure("  Bytes, against shipping 16-bit sound", sent, most=0.15)
    yield Figure("  Processor time at a node", seconds[NETWORK], " s", most=0.06)


def split_circle(path: Path) -> Results:
    """Every other microphone makes one array, and the rest another, whose clock is 20 ms off."""
    sound, circle = wavfile.read(path)[1].astype(float), board(0, 0, count=8, radius=0.1)
    late = RATE // 50
    window = sound[late:, ::2], sound[:-late, 1::2]
    (found,), _ = in_network(Search(area=None), [circle[::2], circle[1::2]], [window])
    bearings = ", ".join(f"{bearing:.0f}°" for bearing in found[:, 0]) or "nobody"
    yield Row(f"A recorded talker at {BEARING:g}°, two arrays 20 ms apart", {NETWORK: bearings})
    yield Figure("Sources in microphones.wav", len(found), "", 1, 1, bearings)
    yield Figure("  Error", abs(found[:, 0] - BEARING).max(initial=0), "°", most=5)


def run(folder: str | None = None, windows: int = 100) -> Results:
    root = recordings(folder)
    load_scene(root / "rooms")  # so that a missing one is reported at once
    first = int(np.random.default_rng().integers(2**30))
    jobs = [(root / "rooms", case, range(first, first + windows)) for case in CASES]
    outcomes = {}
    for case, outcome in zip(CASES, in_parallel(measure, jobs), strict=True):
        outcomes[case] = outcome
        yield from report(case, outcome)
    yield from split_circle(root / "microphones.wav")
    cells = {name: f"{each:.3f} s" for name, each in outcomes[TIMED].seconds.items()}
    yield Row(f"Time for {TIMED.label}", cells)
    detail = f"{cells}; the windows are from seed {first}"
    yield Figure(f"Time for {TIMED.label}", outcomes[TIMED].seconds[NETWORK], " s", detail=detail)
