"""Latency in track mode.

Ten node processes get the *Drift* scene at 20 frames a second. Latency is from writing a frame to
reading its answer, over 200 frames for each row. The delay is each way, on every link.
"""

import asyncio
import signal
import time
from contextlib import AsyncExitStack
from functools import partial

import numpy as np

from benchmarks.figures import Figure, Results, Row
from cbdsbl.problems.problem import Problem
from cbdsbl.recovery.metrics import decibels, nmse
from testbed.delay_line import DelayLine
from testbed.piped_cluster import Answer, Piped, free_address, piped_cluster, play
from testbed.track_scenes import FRAME_RATE, tracking_scene

DELAY = 0.1  # seconds, each way on every link
STRETCH = 200  # frames: twice the time after which a silent node counts as lost
WARM_UP = 60
CASES = "undisturbed", "with 100 ms of delay", "with one frozen node"

Heard = list[tuple[int, float, float]]  # each answer's frame, latency and NMSE


async def play_in_time(nodes: list[Piped], frames: range) -> None:
    """The nodes take turns within the period, or they would queue for this machine's cores."""
    began = time.monotonic()
    for count, frame in enumerate(frames):
        for place, node in enumerate(nodes):
            due = began + (count + place / len(nodes)) / FRAME_RATE
            await asyncio.sleep(due - time.monotonic())
            node.give([frame])
    for node in nodes:
        await node.catch_up()


async def measure(problem: Problem) -> Heard:
    line, answers = DelayLine(), list[tuple[str, Answer, float]]()

    def keep(site: str, answer: Answer, latency: float) -> None:
        answers.append((site, answer, latency))

    async with AsyncExitStack() as relays, piped_cluster(problem) as cluster:
        await cluster.coordinator("--mode=track")
        cluster.address = await relays.enter_async_context(line.to(cluster.address))
        for site in cluster.plan.members:
            public = await relays.enter_async_context(line.to(own := free_address()))
            await cluster.bridge(site, "--bind", own, "--advertise", public)
        nodes = [await cluster.node(site, partial(keep, site)) for site in problem.nodes]
        await play(nodes, [0])
        await play_in_time(nodes, range(1, WARM_UP))
        undisturbed, delayed, frozen = _stretches()
        await play_in_time(nodes, undisturbed)
        line.seconds = DELAY
        await play_in_time(nodes, delayed)
        line.seconds = 0
        nodes.pop().process.send_signal(signal.SIGSTOP)
        await play_in_time(nodes, frozen)
    return [
        (answer["frame"], latency, _error(problem, site, answer))
        for site, answer, latency in answers
    ]


def _stretches() -> list[range]:
    starts = (WARM_UP + place * STRETCH for place in range(len(CASES)))
    return [range(start, start + STRETCH) for start in starts]


def _error(problem: Problem, site: str, answer: Answer) -> float:
    truth = problem.truth[site][answer["frame"]]
    found = np.zeros_like(truth)
    found[answer["support"]] = answer["values"]
    return float(nmse(found[None], truth[None])[0])


def run() -> Results:
    heard = np.array(asyncio.run(measure(tracking_scene("drift", _stretches()[-1].stop))))
    usual = None
    for case, frames in zip(CASES, _stretches(), strict=True):
        _, latencies, errors = heard[np.isin(heard[:, 0], frames)].T
        p50, p90, p99 = 1000 * np.percentile(latencies, [50, 90, 99])
        detail = (
            f"p50 {p50:.2f} ms, p90 {p90:.2f} ms, p99 {p99:.2f} ms; "
            f"NMSE {decibels(errors.mean()):.1f} dB"
        )
        yield Row(case.capitalize(), {"Median": f"{p50:.2f} ms", "p99": f"{p99:.1f} ms"})
        if usual is None:
            usual = p50
            yield Figure(f"Median latency, {case}", p50, " ms", detail=detail)
        else:
            yield Figure(f"Median latency {case}", p50 / usual, most=2, detail=detail)
