"""Gathers the windows' answers, and keeps a few numbers of each."""

from array import array
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import counted, listed
from cbdsbl.formats.results.fit import keeps_disagreeing
from cbdsbl.locating.located import Located
from cbdsbl.locating.sounds import Sound
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.locating.listener import Listener

_IN_LINE = 0.01  # an array's width over its length


class Answer(NamedTuple):
    """One array's, for one window."""

    sources: Array  # a row for each: its place, and then its evidence
    nodes: int
    disagrees: bool
    map: Array | None = None


class Tally:
    def __init__(self, listeners: Mapping[str, Listener], sounds: Mapping[str, Sound]) -> None:
        self._listeners, self._sounds = listeners, sounds
        first = next(iter(listeners.values()))
        self._grid, self._window = first.grid, first.window
        self._counts = {name: sound.count(self._window) for name, sound in sounds.items()}
        self.total, self.done, self.bytes = max(self._counts.values()), 0, 0
        self.faults: dict[str, Counter[tuple[int, str]]] = {}  # as `ChannelCheck` counts them
        self._rows, self._nodes = array("d"), np.zeros(self.total, int)
        self._map = np.zeros(len(self._grid.cells))
        self._heard, self._disputed, self._split = Counter[str](), Counter[str](), 0

    def add(self, number: int, answers: Mapping[str, Answer]) -> None:
        """If the network was split, the largest part's answer stands."""
        best = max(answers.values(), key=lambda answer: answer.nodes)
        for source in best.sources:
            self._rows.extend([number * self._window, *source])
        maps = [answer.map for answer in (best, *answers.values()) if answer.map is not None]
        if maps:  # the greatest, since a mean would hide one who says little
            self._map = np.maximum(self._map, maps[0])
        self._split += any(not np.array_equal(a.sources, best.sources) for a in answers.values())
        if len(best.sources) and best.nodes > 1:
            self._heard.update(answers.keys())
            self._disputed.update(name for name, answer in answers.items() if answer.disagrees)
        self._nodes[number], self.done = best.nodes, number + 1

    def located(self) -> Located:
        """Of the windows so far."""
        grid = self._grid
        time, *place, evidence = np.array(self._rows).reshape(-1, len(grid.shape) + 2).T
        x, y, bearing = (None, None, *place) if grid.area is None else (*place, None)
        longest = max(sound.seconds for sound in self._sounds.values())
        disagreeing = [
            name
            for name, heard in self._heard.items()
            if keeps_disagreeing(self._disputed[name], heard)
        ]
        return Located(
            time=time, x=x, y=y, bearing=bearing, evidence=evidence,
            nodes=self._nodes[: self.done],
            window=self._window,
            seconds=min(self.done * self._window, longest),
            geometry={name: each.microphones for name, each in self._listeners.items()},
            area=grid.area,
            step=grid.step,
            map=self._map.reshape(grid.shape),
            disagreeing=disagreeing,
            notes=[*self._on_arrays(disagreeing), *self._on_network(), *self._on_layout()],
            bytes=self.bytes,
        )  # fmt: skip

    def _on_arrays(self, disagreeing: list[str]) -> list[str]:
        notes = [
            f"Array {name} disagrees with the others in {self._disputed[name]:,} of the "
            f"{self._heard[name]:,} windows with a source. Check its place, the way it faces and "
            "the order of its channels. Until then leave it out, since it adds false sources."
            for name in disagreeing
        ]
        notes += [
            f"Channel {channel} of array {name} is {fault} in {counted(count, 'window')}."
            for name, faults in self.faults.items()
            for (channel, fault), count in sorted(faults.items())
        ]
        return notes + [
            f"Array {name} ends at {self._sounds[name].seconds:,.1f} s, and the others go on."
            for name, count in self._counts.items()
            if count < self.done
        ]

    def _on_network(self) -> list[str]:
        notes = []
        due = sum(np.arange(self.done) < count for count in self._counts.values())
        if short := int(np.count_nonzero(self._nodes[: self.done] < due)):
            notes.append(f"Not every array with sound took part in {counted(short, 'window')}.")
        if self._split:
            notes.append(
                f"The arrays' answers differ in {counted(self._split, 'window')}. The one in which "
                "most took part is given."
            )
        if self.done < self.total:
            notes.append(f"The work stopped after {self.done:,} of {self.total:,} windows.")
        return notes

    def _on_layout(self) -> list[str]:
        plans = {name: each.microphones[:, :2] for name, each in self._listeners.items()}
        if self._grid.area is not None:
            alone = f"Array {listed(list(plans))} is alone, so it hears little of a distance."
            return [f"{alone} Add an array, or ask for bearings."] if len(plans) == 1 else []
        offsets = np.vstack([plan - plan.mean(axis=0) for plan in plans.values()])
        length, width = np.linalg.svd(offsets, compute_uv=False)
        if width > _IN_LINE * length:
            return []
        return [
            "Every array lies along one direction, so a bearing and its mirror image in that line "
            "sound alike, and either may be given. Turn one array."
        ]
