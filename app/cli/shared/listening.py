"""The options of `cbdsbl node` for a microphone array, and how they are wired together."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from cbdsbl.agents.feeds.lines import TalkerLines
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.agents.node.fit_log import DisagreementLog
from cbdsbl.agents.node.models import ArrayData
from cbdsbl.agents.runtime import Credentials
from cbdsbl.cli.shared.locating import Locating
from cbdsbl.cli.shared.options import flag, option
from cbdsbl.cli.shared.streaming import Streams, run_stream
from cbdsbl.errors import InputError, listed, log
from cbdsbl.protocol.loop import in_background

if TYPE_CHECKING:
    from cbdsbl.formats.recordings.packed import SampleFormat

_RATE, _FORMAT = 16_000, "S16_LE"
_HIGH_RATE = 48_000  # hears any band


@dataclass(frozen=True)
class Listening:
    rate: int | None = None
    format: str | None = None
    with_map: bool = False


def listening_options(
    rate: Annotated[int | None, option("Of raw sound.", "HZ", str(_RATE))] = None,
    format: Annotated[str | None, option("Of raw sound, as for arecord.", "NAME", _FORMAT)] = None,
    map: Annotated[bool, flag("--map", "Add the evidence for every grid point.")] = False,
) -> Listening:
    return Listening(rate, format, map)


async def listen(
    who: Credentials, locating: Locating, given: Listening, streams: Streams, require_masking: bool
) -> None:
    from cbdsbl.agents.feeds.sound import Sound, is_live
    from cbdsbl.formats.recordings.pcm_stream import raw_format

    site, search, geometry = who.site, locating.search, locating.geometry
    if site not in geometry:
        raise InputError(
            f"{locating.path} has no array {site}. Give --id one of {listed(list(geometry))}, or "
            "add this array's microphones."
        )
    if "://" in streams.source:
        raise InputError("Sound comes from a pipe or a file. Give --input - or a path.")
    raw = raw_format(given.format or _FORMAT, len(geometry[site]), given.rate or _RATE)
    live = is_live(streams.source)

    def data_at(rate: int) -> ArrayData:
        return ArrayData.of(search.listeners(geometry, {site: rate})[site], live)

    def on_format(form: "SampleFormat") -> None:
        if given.rate not in (None, form.rate):
            log.warning("The WAV header gives %d samples a second. --rate is ignored", form.rate)
        node.use_data(own := data_at(form.rate))
        if live:
            in_background(own.listener.prepare)

    # The node joins before any sound has come. Nothing that it registers depends on the rate.
    data = data_at(_HIGH_RATE if given.rate is None else given.rate)
    node = LiveNode(who, data, require_masking, DisagreementLog(f"Array {site}"))
    sound = Sound(streams.source, raw, search.window, node, on_format)
    lines = TalkerLines(data.listener.grid.shape, given.with_map)
    await run_stream(who, node, streams, sound, source=sound, lines=lines)
    sound.conclude()
