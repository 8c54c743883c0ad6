"""Ids whose accents are spelt in two ways, GML topologies, and sparse matrices."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import cbdsbl
from cbdsbl.errors import InputError
from cbdsbl.formats.ids import ids_from_names
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.problems.problem import read_problem
from cbdsbl.protocol.keys import load_security, make_bundles, write_bundle

ONE, TWO = "caf\u00e9", "cafe\u0301"
GML = 'Creator "x"\ngraph [ directed 1 node [ id 0 label "a" ] node [ id 1 label "%s" ] %s]'


def test_two_spellings_of_an_accent_are_one_site(tmp_path):
    (tmp_path / "links.csv").write_text(f"{ONE},north\n{TWO},mast\n", "utf-8")
    assert set(read_topology(tmp_path / "links.csv")[ONE]) == {"north", "mast"}
    assert ids_from_names([TWO]) == [ONE]


def test_files_stored_under_either_spelling_open(tmp_path):
    nodes, truth = {TWO: NodeData(np.eye(2), np.ones(2))}, {TWO: np.ones(2)}
    write_problem(tmp_path, nx.empty_graph([TWO]), nodes, truth)
    assert [list(part) for part in read_problem(tmp_path)] == [[ONE]] * 3
    write_bundle(tmp_path / "key", make_bundles({TWO: []})[1])
    assert list(load_security(tmp_path / "key", ONE, False).bundle.sites) == [ONE]


@pytest.mark.parametrize(("label", "link"), [("caf&#233;", ("a", ONE)), ("a", "01"), ("/", "01")])
def test_gml(tmp_path, label, link):
    (tmp_path / "t.gml").write_text(GML % (label, "edge [ source 0 target 1 ] " * 2))
    assert list(read_topology(tmp_path / "t.gml").edges) == [tuple(link)]


@pytest.mark.parametrize(
    ("name", "rest", "says"),
    [("t.txt", "", r"\.gml"), ("t.gml", "edge [ source 0 target 7 ]", "undefined target")],
)
def test_gml_is_never_read_as_something_else(tmp_path, name, rest, says):
    (tmp_path / name).write_text(GML % ("b", rest))
    with pytest.raises(InputError, match=says):
        read_topology(tmp_path / name)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array])
def test_phi_may_be_sparse(form):
    phi = np.random.default_rng(0).normal(size=(16, 40))
    y = [2 * phi[:, 7], -phi[:, 7]]
    for given in (form(phi), [form(phi)] * 2):
        assert np.flatnonzero(cbdsbl.solve_centralized(given, y).support[0]).tolist() == [7]
