"""Live locating.

Four node processes with default options are played two made-up talkers in a made-up room of 6 m by
5 m, as arecord would write them. Their clocks are up to 50 ms apart, and their rates 200 ppm.
One node is killed half-way. Latency is from a window's end, by the earliest clock, to its line.
Growth is of the least resident memory, from the first third of the run to the last.
"""

import asyncio
import math
import sys
import time

import numpy as np
import psutil

from benchmarks.figures import Figure, Results, published
from testbed.live_arrays import arrays
from testbed.piped_cluster import Answer
from testbed.talkers import HEIGHT, PLACES, are_at, record

CLOCK_ERRORS = {"a": 0.0, "b": -0.05, "c": -0.02, "d": -0.035}
DRIFTS = {"a": 1e-4, "b": -1e-4, "c": 0.0, "d": 5e-5}
OPTIONS = "--area=0,6,0,5", f"--height={HEIGHT}", "--input=-"
VICTIM = "d"
LOOP = 10  # seconds of sound

Memory = dict[str, list[float]]  # each process's resident MB, once a second


async def measure(seconds: int) -> tuple[dict[str, list[Answer]], Memory]:
    sounds = record(np.random.default_rng(0), PLACES[:2], LOOP)
    async with arrays() as network:
        await network.hubs()
        for site, sound in sounds.items():
            await network.node(site, *OPTIONS, clock_error=CLOCK_ERRORS[site])
            network.play(site, sound, DRIFTS[site])
        await network.until(lambda: all(network.answers.values()))
        victim = network.processes.pop(f"node {VICTIM}")
        # At any moment of a window, in the middle of a solve too.
        asyncio.get_running_loop().call_later(
            seconds / 2 + np.random.default_rng().random(), victim.kill
        )
        watched = {name: psutil.Process(each.pid) for name, each in network.processes.items()}
        memory: Memory = {name: [] for name in watched}
        try:
            first = min(answers[0]["frame"] for answers in network.answers.values())
            while time.time() < first + seconds + 2:
                await asyncio.sleep(math.floor(time.time()) + 1.9 - time.time())  # between solves
                for name, process in watched.items():
                    memory[name].append(process.memory_info().rss / 1e6)
        finally:
            network.processes[f"node {VICTIM}"] = victim
        return {
            site: [answer for answer in answers if answer["frame"] < first + seconds]
            for site, answers in network.answers.items()
        }, memory


def run(seconds: int = 600) -> Results:
    answers, memory = asyncio.run(measure(seconds))
    survivors = [own for site, own in answers.items() if site != VICTIM]
    lines = [line for own in answers.values() for line in own if line["status"] != "skipped"]
    latencies = np.array([line["arrived"] - line["time"] - 1 for line in lines])
    late = {line["frame"] for line, wait in zip(lines, latencies, strict=True) if wait > 0.5}
    first, kill = min(line["frame"] for line in lines), answers[VICTIM][-1]["frame"] + 1
    at_kill = {min(late & {kill - 1, kill}, default=None)}
    unanswered = sum(seconds - sum(a["status"] != "skipped" for a in own) for own in survivors)
    short = {line["frame"] for line in lines if line["nodes"] < 4 - (line["frame"] >= kill - 1)}
    places = [[(s["x"], s["y"]) for s in line["sources"]] for line in lines]
    right = np.mean([are_at(np.reshape(each, (-1, 2)), PLACES[:2]) for each in places])
    # The allocator keeps or frees one window's table, of 6 MB, at whim. A leak raises the floor.
    third = seconds // 3
    growth = {name: min(own[-third:]) - min(own[:third]) for name, own in memory.items()}
    detail = ", ".join(f"{name} {memory[name][-1]:.0f} MB ({growth[name]:+.1f})" for name in memory)
    which = f"windows {sorted(frame - first for frame in late)}; the kill was at {kill - first}"
    yield from published(
        Figure("Windows played", seconds, ""),
        Figure("Median latency", 1000 * float(np.median(latencies)), " ms"),
        Figure("Longest latency", 1000 * float(latencies.max()), " ms"),
        Figure(
            "Windows later than 0.5 s, but for one at the kill",
            len(late - at_kill),
            "",
            most=0,
            detail=which,
        ),
        Figure("Lines missing at the living nodes", unanswered, "", most=0),
        Figure("Windows that left a living array out", len(short), ""),
        Figure("Lines with both talkers and nothing else", 100 * float(right), "%"),
        Figure(
            "Greatest growth of a process's memory",
            max(growth.values()),
            " MB",
            most=5,
            detail=detail,
        ),
    )


if __name__ == "__main__":  # python -m benchmarks.live_locating SECONDS, which records nothing
    for result in run(*map(int, sys.argv[1:])):
        if isinstance(result, Figure):
            print(result)
