"""`cbdsbl simulate`."""

from cbdsbl.cli.shared.options import Out, ProblemDir, Radius, Topology, grouped
from cbdsbl.cli.shared.output import summarise
from cbdsbl.cli.shared.settings import run_settings
from cbdsbl.coordinator.report import note_truth
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.storage import make_folder, write_atomically, write_json
from cbdsbl.problems.problem import fit_settings, read_problem
from cbdsbl.simulation.simulator import Simulation


@grouped("settings", run_settings)
def simulate(
    folder: ProblemDir,
    out: Out,
    settings: Settings,
    topology: Topology = None,
    radius: Radius = None,
) -> None:
    """Solve a problem with the same agents as `run`, all in this process."""
    problem = read_problem(folder, topology, radius)
    simulation = Simulation(problem.graph, problem.nodes, fit_settings(problem, settings))
    make_folder(out)
    results, report, plan = simulation.run(problem.truth)
    note_truth(report, folder / "truth")
    for site, result in results.items():
        write_atomically(out / f"{site}.npz", result.to_bytes())
    write_json(out / "plan.json", plan.to_json())
    write_json(out / "report.json", report)
    summarise(report, out)
