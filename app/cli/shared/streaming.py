"""The options of `cbdsbl node` for a stream, and how they are wired together."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cbdsbl.agents.feeds.lines import Lines
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.agents.feeds.pipes import line_writer, read_lines
from cbdsbl.agents.feeds.row_shift import RowShift
from cbdsbl.agents.feeds.stream_runner import Source, StreamRunner
from cbdsbl.agents.node.fit_log import FitLog
from cbdsbl.agents.runtime import Credentials
from cbdsbl.cli.shared.options import option
from cbdsbl.errors import InputError
from cbdsbl.formats.limits import MAX_M
from cbdsbl.formats.problem.node_data import NodeData, check_raw_basis
from cbdsbl.formats.results.fit import CAUSES, RAW_CAUSES
from cbdsbl.formats.streams.advice import Advising
from cbdsbl.formats.streams.payloads import Decoder
from cbdsbl.formats.streams.raw_windows import RawWindows
from cbdsbl.formats.streams.windows import Windows
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.bases import synthesise

# The plan prunes by the m that a node registers, and too high a guess would prune too much.
_SAMPLES_PER_READING, _MOST_ROWS = 16, 64


@dataclass(frozen=True)
class Streams:
    source: str
    target: str


def stream_options(
    input: Annotated[
        str | None, option("Take frames from -, a file or mqtt://HOST/TOPIC.", "SOURCE")
    ] = None,
    output: Annotated[
        str | None, option("Send estimates to -, a file or mqtt://HOST/TOPIC.", "TARGET", "-")
    ] = None,
) -> Streams | None:
    if input is None and output is not None:
        raise InputError("--output is for a stream. Add --input, or name a folder with --out.")
    return None if input is None else Streams(input, output or "-")


def raw_data(samples: int | None, basis: str) -> NodeData:
    """Each window's readings make its Φ, so this one has only a shape."""
    if samples is None or not 2 <= samples <= MAX_M:
        raise InputError(f"--raw needs --samples: how many to give a window, from 2 to {MAX_M}.")
    check_raw_basis(basis)
    rows = min(max(samples // _SAMPLES_PER_READING, 1), _MOST_ROWS)
    return NodeData(np.zeros((rows, samples)), basis=basis)


async def solve_stream(
    who: Credentials, data: NodeData, streams: Streams, decoder: Decoder, require_masking: bool
) -> None:
    causes = RAW_CAUSES if isinstance(decoder, RawWindows) else CAUSES
    node = LiveNode(who, data, require_masking, FitLog(f"Node {who.site}", causes))
    if isinstance(decoder, Windows) and data.basis:
        # Loading the transform at the first frame would hold up the stamps of arriving readings.
        synthesise(np.zeros(data.phi.shape[1]), data.basis)
    advising = Advising(decoder)
    check = RowShift(data.phi).check if type(decoder) is Windows else None
    await run_stream(who, node, streams, advising, check=check)
    advising.conclude()


async def run_stream(
    who: Credentials,
    node: LiveNode,
    streams: Streams,
    decoder: Decoder,
    *,
    source: Source | None = None,  # by default, lines or a broker's messages
    lines: Lines | None = None,
    check: Callable[[Array, Array], None] | None = None,
) -> None:
    from_url, to_url = (end if "://" in end else None for end in (streams.source, streams.target))
    mqtt = inbox = outbox = None
    supply = node.expect_stream()
    if from_url or to_url:
        from cbdsbl.agents.feeds.mqtt.transport import Mqtt

        mqtt = Mqtt(who.site, from_url, to_url)
        inbox, outbox = mqtt.inbox, mqtt.outbox
        supply.brokers, supply.fault = mqtt.brokers, mqtt.fault
        supply.lost_sessions = mqtt.lost_sessions
    async with AsyncExitStack() as stack:
        source = source or inbox or Source(read_lines(streams.source))
        send = stack.enter_context(line_writer(streams.target)) if outbox is None else outbox.put
        if mqtt:  # first, so that a node with a wrong password never joins
            await stack.enter_async_context(mqtt.connected(who.wait, who.state, streams.target))
        await stack.enter_async_context(node)
        runner = StreamRunner(node, source, decoder, send, check, lines)
        await runner.run(*([mqtt.failure()] if mqtt else []))
