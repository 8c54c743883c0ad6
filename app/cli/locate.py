"""`cbdsbl locate`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.locating import Locating, locating_options
from cbdsbl.cli.shared.options import Out, Radius, argument, flag, grouped, option
from cbdsbl.cli.shared.progress import progress_bar
from cbdsbl.cli.shared.settings import network_settings
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, log, printable
from cbdsbl.formats.storage import make_folder
from cbdsbl.locating.job import Job
from cbdsbl.locating.located import PAGE, TABLE, Located, check_unused
from cbdsbl.locating.places import headline, places_of
from cbdsbl.locating.sounds import open_sounds


@grouped("locating", locating_options)
@grouped("settings", network_settings)
def locate(
    files: Annotated[list[Path], argument("A WAV or FLAC file for each array.", "SOUND...")],
    locating: Locating | None,
    out: Out,
    settings: Settings,
    topology: Annotated[
        str, option("A file of links, or a shape such as ring.", "FILE|SHAPE")
    ] = "complete",
    radius: Radius = None,
    processes: Annotated[bool, flag("--processes", "Run each agent as a real process.")] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the results in DIR.")] = False,
) -> None:
    """Find who talks where, with a node for each microphone array. The nodes share no sound."""
    if locating is None:
        raise InputError("Locating needs --geometry: a table of array,x,y,z in metres.")
    check_unused(out, overwrite)
    is_file = radius is not None or Path(topology).suffix[1:].isalpha()  # unlike er:0.5
    links = Path(topology) if is_file else topology
    with ExitStack() as stack:
        sounds, where = open_sounds(files, stack), str(locating.path)
        job = Job(sounds, locating.geometry, locating.search, settings, links, radius, where)
        make_folder(out)
        try:
            with progress_bar() as bar:
                job.run(processes, lambda n, of: bar(f"Locating: {n:,} of {of:,} windows", n, of))
        except BaseException:
            _save_unfinished(job.tally.located(), out)
            raise
    found = job.tally.located()
    found.save(out, overwrite=True)
    _summarise(found, out)


def _save_unfinished(found: Located, out: Path) -> None:
    """Earlier results are replaced only by a whole run."""
    if len(found.nodes):
        folder = out / "unfinished" if (out / TABLE).exists() else out
        found.save(folder, overwrite=True)
        log.warning("Stopped. The first %g s are in %s.", round(found.seconds, 1), folder)


def _summarise(found: Located, out: Path) -> None:
    print(f"{headline(found)}.")
    for place in places_of(found):
        print(f"  {place.label}: {place.where}, in {len(place.windows):,} of them")
    if found.bytes:
        print(f"The nodes exchanged {found.bytes / 1000:,.1f} kB.")
    print(printable(f"Results are in {out / TABLE} and {out / PAGE}."))
    for note in found.notes:
        log.warning("%s", note)
