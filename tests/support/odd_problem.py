"""A Compose file, with settings, for a problem with awkward ids in an awkward folder."""

import networkx as nx

from cbdsbl.deploy.compose_file import example_problem
from cbdsbl.formats.problem.folder import write_problem
from support.harness import cbdsbl

ODD_IDS = ["${HOME} $x", "a: [b] #'", "A b", "-γ 1e3", "a-b"]


def write_odd_file(scratch):
    graph, nodes, truth = example_problem()
    renamed = dict(zip(nodes, ODD_IDS, strict=True))
    by_id = ({renamed[site]: value for site, value in each.items()} for each in (nodes, truth))
    folder, file = scratch / "my $data", scratch / "odd" / "compose.yaml"
    write_problem(folder, nx.relabel_nodes(graph, renamed), *by_id)
    settings = "--tol=0.01", "--no-precondition", f"--bridges={ODD_IDS[0]},{ODD_IDS[2]}"
    done = cbdsbl("compose", folder, "--out", file, *settings)
    assert done.returncode == 0, done.stderr
    return file
