"""`cbdsbl run`."""

from cbdsbl.cli.shared.options import Out, ProblemDir, Radius, Topology, grouped
from cbdsbl.cli.shared.output import summarise
from cbdsbl.cli.shared.progress import describe, progress_bar
from cbdsbl.cli.shared.settings import run_settings
from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.launcher import run_folder
from cbdsbl.protocol.loop import run_blocking


@grouped("settings", run_settings)
def run(
    folder: ProblemDir,
    out: Out,
    settings: Settings,
    topology: Topology = None,
    radius: Radius = None,
) -> None:
    """Solve a problem with a real process for each node and bridge, on this machine."""
    with progress_bar() as bar:
        work = run_folder(folder, out, settings, lambda now: bar(*describe(now)), topology, radius)
        report = run_blocking(work)
    summarise(report, out)
