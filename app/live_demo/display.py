"""The spectrum and a waterfall on a terminal, or a line for each change anywhere else."""

import logging
from collections import deque

import numpy as np
from rich.console import Console
from rich.filesize import decimal
from rich.live import Live
from rich.text import Text

from cbdsbl.errors import counted, log
from cbdsbl.live_demo.radios import FRAME_BYTES, FRAME_RATE, Answered, follow
from cbdsbl.recovery.arrays import Mask
from cbdsbl.recovery.metrics import decibels
from cbdsbl.simulation.band import CHANNELS, RADIOS, SAMPLES, SHOWN, SNAPSHOTS

_UNWATCHED_FRAMES = 200
_BAR_ROWS, _WATERFALL_ROWS, _ROW_FRAMES = 5, 7, FRAME_RATE // 2
_FLOOR_DB, _TOP_DB = -5, 40  # of the bars, over the noise
_BLOCKS, _PLAIN_BLOCKS = " ▁▂▃▄▅▆▇█", "   ..::##"
_TITLE = (
    f"{RADIOS} radios watch {CHANNELS} channels. "
    f"A frame is {SNAPSHOTS} snapshots of {SAMPLES} samples."
)


class History:
    def __init__(self) -> None:
        self.frames = self.right = self.right_alone = 0
        self.recent: deque[Answered] = deque(maxlen=2 * FRAME_RATE)
        self.rows: deque[tuple[Mask, int]] = deque(maxlen=_WATERFALL_ROWS)  # found, bytes sent
        self._error, self._row_bytes = 0.0, 0

    def add(self, latest: Answered) -> None:
        self.frames += 1
        self.right += np.array_equal(latest.found, latest.occupied)
        self.right_alone += np.array_equal(latest.alone, latest.occupied)
        self._error += latest.error
        self.recent.append(latest)
        if self.frames % _ROW_FRAMES == 0:
            self.rows.appendleft((latest.found, latest.bytes - self._row_bytes))
            self._row_bytes = latest.bytes

    def traffic(self) -> str:
        return (
            f"The network sent {decimal(self.recent[-1].bytes)}. "
            f"Every sample, at 8 bits, would take {decimal(self.frames * FRAME_BYTES)}."
        )

    def summary(self) -> str:
        return (
            f"The channels were right in {self.right:,} of {counted(self.frames, 'frame')} at "
            f"radio {SHOWN}, or {self.right_alone:,} alone. The radios' error (NMSE) was "
            f"{decibels(self._error / self.frames):.1f} dB.\n{self.traffic()}"
        )


async def watch(seed: int, frames: int | None) -> None:
    """Where nobody may be there to press Ctrl-C, it ends by itself."""
    console, history = Console(markup=False, highlight=False, emoji=False), History()
    log.setLevel(logging.ERROR)  # every agent would say when it starts, and whom it misses
    try:
        if console.is_terminal and not console.is_dumb_terminal:
            await _draw(console, history, seed, frames)
        else:
            await _list(history, seed, frames or _UNWATCHED_FRAMES)
    finally:
        if history.frames:
            print(history.summary(), flush=True)


async def _list(history: History, seed: int, frames: int) -> None:
    def show(latest: Answered) -> None:
        before = history.recent[-1] if history.frames else None
        for name in "occupied", "found", "alone":
            now = getattr(latest, name)
            if before is None or (now != getattr(before, name)).any():
                print(f"frame {history.frames:3}  {name:8} ", *np.flatnonzero(now), flush=True)
        history.add(latest)

    print(f"{_TITLE}\nRadio {SHOWN} is shown, which cannot hear one transmitter.", flush=True)
    await follow(seed, frames, show)


async def _draw(console: Console, history: History, seed: int, frames: int | None) -> None:
    blocks = _PLAIN_BLOCKS if console.options.ascii_only else _BLOCKS

    def show(latest: Answered) -> None:
        history.add(latest)
        live.update(_picture(history, blocks), refresh=True)

    with Live(
        Text("Starting the radios."), console=console, screen=True, auto_refresh=False
    ) as live:
        live.refresh()
        await follow(seed, frames, show)


def _picture(history: History, blocks: str) -> Text:
    latest, full = history.recent[-1], blocks[-1]
    level = 10 * np.log10(latest.power.clip(1e-30))
    eighths = np.interp(level, (_FLOOR_DB, _TOP_DB), (0, 8 * _BAR_ROWS)).astype(int)
    lines = [Text(_TITLE, "bold"), Text()]
    for row in reversed(range(_BAR_ROWS)):
        bars = "".join(blocks[height] for height in (eighths - 8 * row).clip(0, 8))
        lines.append(_line("" if row else f"Radio {SHOWN}", bars, "cyan"))
    lines += [
        _line("Alone", _marks(latest.alone, "^", "."), "cyan"),
        _line("Networked", _marks(latest.found, "^", "."), "blue"),
        _line("On the air", _marks(latest.occupied, "^", "."), "yellow"),
        _line("Unheard", " " * latest.hidden + "^", "dim"),
        Text(),
    ]
    lines.append(_line("Bytes sent", "Channels found, every half second", "dim"))
    for found, sent in history.rows:
        lines.append(_line(f"{sent:,}", _marks(found, full, " "), "blue"))
    lines += [Text()] * (_WATERFALL_ROWS - len(history.rows) + 1)
    error = decibels(float(np.mean([each.error for each in history.recent])))
    wait = 1000 * np.median([each.seconds for each in history.recent])
    lines += [
        Text(f"Frame {history.frames:,}: error {error:.1f} dB, all answers in {wait:.1f} ms."),
        Text(history.traffic()),
        Text("Press Ctrl-C to stop.", "dim"),
    ]
    return Text("\n", no_wrap=True, overflow="crop").join(lines)


def _marks(used: Mask, mark: str, blank: str) -> str:
    return "".join(mark if each else blank for each in used)


def _line(label: str, body: str, style: str) -> Text:
    return Text.assemble(f"{label:>10}  ", (body, style))
