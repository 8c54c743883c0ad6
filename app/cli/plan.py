"""`cbdsbl plan`."""

import json
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import Radius, argument, flag, grouped
from cbdsbl.cli.shared.settings import plan_settings
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import counted, log
from cbdsbl.formats.problem.folder import topology_path
from cbdsbl.formats.topology.files import read_topology


@grouped("settings", plan_settings)
def plan(
    topology: Annotated[Path, argument("A topology file, or a problem folder.")],
    settings: Settings,
    as_json: Annotated[bool, flag("--json", "Print the whole plan as JSON.")] = False,
    radius: Radius = None,
) -> None:
    """Show which sites must run a bridge, and the ADMM settings."""
    path = topology_path(topology) if topology.is_dir() else topology
    made = settings.plan(read_topology(path, radius))
    for warning in made.warnings:
        log.warning("%s", warning)
    if as_json:
        print(json.dumps(made.to_json(), indent=1))
        return
    print(f"Nodes     {len(made.nodes)}, on {counted(len(made.edges), 'link')}")
    print(f"Bridges   {', '.join(made.bridges)}, using {counted(made.links, 'link')}")
    print(f"Standby   {', '.join(made.standby) or 'none'}")
    print(f"ρ         {made.rho:g}, with relaxation {made.relaxation:g}")
    print(f"Theorem 2 ρ_opt {made.rho_opt:.3g}, κ {made.kappa:.3g}, δ {made.delta:.3g}")
    print("Lemma 1  ", "holds" if made.lemma1 else "is not met, but the bridges join all nodes")
