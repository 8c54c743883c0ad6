"""Live progress on stderr: a bar on a terminal, and a line now and then in a log."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from cbdsbl.errors import log
from cbdsbl.protocol.messages import Overview

_LINE_EVERY = 5.0  # seconds


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float], None]]:
    """Gives a function that takes a description, the work done and the work in all."""
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    said = ("", -_LINE_EVERY)

    def show(text: str, done: float, total: float) -> None:
        nonlocal said
        bar.update(task, description=text, completed=done, total=total)
        new_stage = text.split()[:1] != said[0].split()[:1]
        if bar.disable and (new_stage or time.monotonic() - said[1] > _LINE_EVERY):
            said = text, time.monotonic()
            log.info("%s", text)

    quiet = not console.is_terminal
    bar = Progress(*columns, TimeElapsedColumn(), console=console, transient=True, disable=quiet)
    task = bar.add_task("", total=None)
    # Stopped work is unfinished work, so it must not end with status 0.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    with nullcontext() if quiet else bar:
        yield show


def describe(overview: Overview) -> tuple[str, float, float]:
    agents = overview.agents
    if not overview.started:
        ready = sum(agent.state == "ready" for agent in agents)
        return f"Starting agents: {ready} of {len(agents)} are up", ready, len(agents)
    nodes = [agent for agent in agents if agent.role == "node" and agent.state != "lost"]
    done = min((node.frames_done for node in nodes), default=0)
    frames = max((node.frames or 0 for node in nodes), default=0)
    lost = sum(agent.state == "lost" for agent in agents)
    text = f"Solving on {len(nodes)} nodes: {done}{f' of {frames}' if frames else ''} frames done"
    return text + (f", {lost} agents lost" if lost else ""), done, frames or 1
