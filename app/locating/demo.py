"""`cbdsbl demo --locate`: a made-up conversation, saved as a user's recordings would be."""

import wave
from itertools import count
from pathlib import Path

import numpy as np

from cbdsbl.formats.storage import make_folder, write_atomically
from cbdsbl.locating.api import locate
from cbdsbl.locating.located import PAGE
from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.rooms import AREA, BOARDS, HEIGHT, PLACES, RATE, record

_TURNS = (0,), (0,), (0, 1), (1,), (1,), (), (2,), (2,), (0, 2), (0, 2), (1, 2), (1,)  # by second


def show_locating(seed: int) -> None:
    names = (Path("locate-demo" + f"-{n}" * (n > 1)) for n in count(1))
    folder = next(name for name in names if not name.exists())
    print(
        f"{len(PLACES)} made-up voices take turns in a made-up room. {len(BOARDS)} boards of four "
        "microphones listen, and share no sound.\nNobody tells them how many are talking.",
        flush=True,
    )
    files = _save_conversation(np.random.default_rng(seed), folder)
    found = locate(files, folder / "mics.csv", area=AREA, height=HEIGHT)
    found.save(folder)
    assert found.x is not None and found.y is not None
    print(f"\nSecond  {'Talking, at x and y in metres':<32}Found")
    for second, talkers in enumerate(_TURNS):
        heard = np.column_stack([found.x, found.y])[found.time == second]
        truth = np.array([PLACES[talker] for talker in talkers])
        print(f"{second:6}  {_places(truth):<32}{_places(heard)}")
    sound = sum(path.stat().st_size for path in files)
    print(
        f"\nThe boards exchanged {found.bytes / 1000:,.0f} kB, for {sound / 1000:,.0f} kB of "
        f"sound. Open {folder / PAGE} to see the room. To run it yourself:\n"
        f"  cbdsbl locate {' '.join(map(str, files))} --geometry {folder / 'mics.csv'} "
        f"--area {','.join(f'{edge:g}' for edge in AREA)} --height {HEIGHT} --out found"
    )


def _save_conversation(rng: np.random.Generator, folder: Path) -> list[Path]:
    make_folder(folder)
    rows = [f"{name},{x:.4f},{y:.4f},{z}\n" for name, own in BOARDS.items() for x, y, z in own]
    write_atomically(folder / "mics.csv", "".join(["array,x,y,z\n", *rows]).encode())
    seconds = [record(rng, [PLACES[talker] for talker in talkers]) for talkers in _TURNS]
    for name, microphones in BOARDS.items():
        samples = np.vstack([second[name] for second in seconds])
        with wave.open(str(folder / f"{name}.wav"), "wb") as file:
            file.setparams((len(microphones), 2, RATE, 0, "NONE", ""))
            file.writeframes((32767 * samples.clip(-1, 1)).astype(np.int16).tobytes())
    return [folder / f"{name}.wav" for name in BOARDS]


def _places(points: Array) -> str:
    return "  ".join(f"({x:.1f}, {y:.1f})" for x, y in sorted(points.tolist())) or "nobody"
