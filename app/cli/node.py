"""`cbdsbl node`."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from cbdsbl.agents.feeds.pipes import is_regular
from cbdsbl.agents.runtime import Credentials, solve_file
from cbdsbl.cli.shared.listening import Listening, listen, listening_options
from cbdsbl.cli.shared.locating import Locating, locating_options
from cbdsbl.cli.shared.options import Out, flag, grouped, option
from cbdsbl.cli.shared.payload import MakeDecoder, MakeRawDecoder, payload_options
from cbdsbl.cli.shared.service import joining, serve
from cbdsbl.cli.shared.streaming import Streams, raw_data, solve_stream, stream_options
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.streams.payloads import WholeFrames


@dataclass(frozen=True)
class NodeWork:
    start: Callable[[Credentials], Coroutine[Any, Any, None]]  # checks the options, reads the data
    streams: Streams | None

    @property
    def is_finite(self) -> bool:
        """Whether its input is a stored file."""
        with suppress(OSError):
            return self.streams is None or is_regular(self.streams.source)
        return False


@grouped("streams", stream_options)
@grouped("listening", listening_options)
@grouped("locating", locating_options)
@grouped("make_decoder", payload_options)
def node_options(
    streams: Streams | None,
    make_decoder: MakeDecoder | None,
    locating: Locating | None,
    listening: Listening,
    data: Annotated[Path | None, option("This node's phi, and y or frames.", "FILE")] = None,
    samples: Annotated[int | None, option("With --raw: samples in a window.", "N")] = None,
    basis: Annotated[str | None, option("With --raw: dct or dft.", "NAME", "dct")] = None,
    out: Out = Path("result"),
    keep_private: Annotated[
        bool, flag("--keep-private", "Tell the coordinator this node's status only.")
    ] = False,
    require_masking: Annotated[
        bool, flag("--require-masking", "Refuse a plan that does not mask this node.")
    ] = False,
) -> NodeWork:
    def start(who: Credentials) -> Coroutine[Any, Any, None]:
        who = replace(who, shows_gamma=not keep_private)
        if locating is not None:
            if not streams or make_decoder or any(x is not None for x in (data, samples, basis)):
                raise InputError(
                    "--geometry reads sound. Give --input, and no --data, --raw or --payload "
                    "options."
                )
            return listen(who, locating, listening, streams, require_masking)
        if listening != Listening():
            raise InputError("--rate, --format and --map are for sound. Add --geometry.")
        if isinstance(make_decoder, MakeRawDecoder):
            if data is not None or streams is None:
                raise InputError(
                    "--raw reads a stream, and no data file. Give --input, and no --data."
                )
            own = raw_data(samples, basis or "dct")
            return solve_stream(who, own, streams, make_decoder(own.phi.shape[1]), require_masking)
        if samples is not None or basis is not None:
            raise InputError(
                "--samples and --basis are for raw readings. Add --raw, or remove them."
            )
        if data is None:
            raise InputError(
                "A node needs --data FILE, with its phi. For plain readings, give --raw."
            )
        if streams is None:
            if make_decoder:
                raise InputError("--payload is for a stream. Add --input, or leave it out.")
            return solve_file(who, read_node_data(data), out, keep_private, require_masking)
        own = read_node_data(data, stream=True)
        decoder = make_decoder(len(own.phi)) if make_decoder else WholeFrames()
        return solve_stream(who, own, streams, decoder, require_masking)

    return NodeWork(start, streams)


@grouped("who", joining)
@grouped("work", node_options)
def node(who: Credentials, work: NodeWork) -> None:
    """Run one sensor's node, on a file or on a stream. It only dials out."""
    serve(work.start(who))
