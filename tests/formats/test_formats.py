"""Users' files: good ones come back as written, and bad ones are refused with their cause."""

import networkx as nx
import numpy as np
import pytest

from cbdsbl.errors import InputError
from cbdsbl.formats.ids import check_id, ids_from_names, in_order
from cbdsbl.formats.problem.folder import clear_problem, match_sites, node_paths, topology_path
from cbdsbl.formats.problem.node_data import NodeData, read_node_data, write_node_data
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.formats.storage import (
    npy_bytes,
    npz_bytes,
    read_json,
    read_npy,
    write_atomically,
    write_json,
)
from cbdsbl.formats.topology.files import read_topology, write_topology

PHI = np.arange(12.0).reshape(3, 4)
Y = np.array([1.0, 2, 3])


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        path = tmp_path / name
        write_atomically(path, content.encode() if isinstance(content, str) else content)
        return path

    return save


def test_node_data_comes_back_as_written(tmp_path):
    written = NodeData(PHI * 1j, None, np.ones((2, 3)), 0.5, "dft", np.array([4.0, 5]), "T (°C)")
    write_node_data(tmp_path / "a.npz", written)
    read = read_node_data(tmp_path / "a.npz")
    np.testing.assert_equal(vars(read), vars(written))
    assert (read.frame_count, read.x_shape, read.measurements(1).shape) == (2, (2, 4), (3, 1))


def test_integers_capitals_and_a_row_vector_are_accepted(saved):
    data = read_node_data(saved("a.npz", npz_bytes({"Phi": PHI.astype(int), "Y": [[1, 2, 3]]})))
    assert data.phi.dtype == float and data.y.tolist() == [1, 2, 3] and data.noise_var is None


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": PHI, "y": Y}, "no `phi`; it holds a, y"),
        ({"phi": PHI}, "no `y` or `frames`.*--input"),
        ({"phi": PHI, "y": Y, "frames": [Y]}, "both"),
        ({"phi": Y, "y": Y}, r"phi has shape \(3,\)"),
        ({"phi": PHI.T, "y": Y}, "phi has 4 rows"),
        ({"phi": PHI, "y": np.ones((3, 0))}, "y has shape"),
        ({"phi": PHI, "frames": np.ones((3, 2))}, "frames has shape"),
        ({"phi": np.where(PHI == 6, np.nan, PHI), "y": Y}, r"phi\[1, 2\] is NaN"),
        ({"phi": PHI, "y": [1, np.inf, 3]}, r"y\[1\] is infinity"),
        ({"phi": PHI, "y": Y * np.nan}, "every value of y is NaN"),
        ({"phi": PHI, "y": ["1", "2", "3"]}, "not numeric"),
        ({"phi": PHI, "y": Y, "noise_var": -1}, "noise_var"),
        ({"phi": PHI, "y": Y, "noise_var": np.nan}, "noise_var"),
        ({"phi": PHI, "y": Y, "noise_var": Y}, "noise_var"),
        ({"phi": PHI, "y": Y, "noise_var": None}, "pickled"),
        ({"phi": PHI, "y": Y, "basis": "haar"}, "'haar' is unknown"),
        ({"phi": PHI, "y": Y, "offset": Y}, "one per frame"),
        ({"phi": PHI, "y": Y, "version": 99}, "Upgrade"),
    ],
)
def test_bad_node_data_is_refused(saved, arrays, cause):
    with pytest.raises(InputError, match=rf"a\.npz.*{cause}"):
        read_node_data(saved("a.npz", npz_bytes(arrays)))


def test_a_lost_measurement_is_a_warning(saved, caplog):
    read_node_data(saved("a.npz", npz_bytes({"phi": PHI, "y": [1, np.nan, 3]})))
    assert "the first at y[1]" in caplog.text


@pytest.mark.parametrize("read", [read_node_data, read_npy, read_topology, read_recording])
def test_a_missing_file_is_named(tmp_path, read):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("read", "content"),
    [(read_npy, npy_bytes(PHI)), (read_node_data, npz_bytes({"phi": PHI, "y": Y}))],
    ids=["npy", "npz"],
)
def test_a_file_cut_short_is_refused(tmp_path, read, content):
    for length in range(0, len(content), 7):
        (tmp_path / "cut").write_bytes(content[:length])
        with pytest.raises(InputError, match="damaged"):
            read(tmp_path / "cut")


@pytest.mark.parametrize(
    ("shape", "cause"),
    [(b"(3, 4 , }       ", "damaged"), (b"(99999, 99999),}", "over the limit")],
)
def test_a_wrong_header_is_refused_before_loading(saved, shape, cause):
    with pytest.raises(InputError, match=cause):
        read_npy(saved("a.npy", npy_bytes(PHI).replace(b"(3, 4), }       ", shape)))


def test_json_is_versioned(tmp_path, saved):
    write_json(tmp_path / "a.json", {"version": 2})
    assert read_json(tmp_path / "a.json", 2) == {"version": 2}
    with pytest.raises(InputError, match="Upgrade"):
        read_json(tmp_path / "a.json", 1)
    with pytest.raises(InputError, match="damaged"):
        read_json(saved("b.json", "[]"), 1)


def test_a_failed_write_leaves_no_draft(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(InputError, match="Cannot write"):
        write_atomically(tmp_path / "taken", b"data")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


@pytest.mark.parametrize("site", ["", "..", "a/b", "a\\b", "a\nb", "x" * 200])
def test_an_id_must_make_a_file_name(site):
    with pytest.raises(InputError, match="cannot be an id"):
        check_id(site)


def test_names_become_distinct_ids():
    names = ["T (°C)", "a", "A", "", "m/s", "aux", "con.1"]
    assert ids_from_names(names) == ["T_C", "a", "A_2", "column4", "m_s", "aux_", "con_1_"]


def test_ids_sort_as_people_expect():
    assert in_order(["z", "v10", "10", "v2", "aa", "2"]) == ["2", "10", "aa", "v2", "v10", "z"]


def test_a_topology_comes_back_as_written(tmp_path):
    graph = nx.path_graph(["1", "roof top", "#2", '5" pipe', "it's"])
    graph.add_node("lone")
    write_topology(tmp_path / "t", graph)
    assert nx.utils.graphs_equal(read_topology(tmp_path / "t"), graph)


def test_comments_weights_and_loops_are_ignored(saved):
    graph = read_topology(saved("t", "\ufeff# links\r\na b 0.5\r\n\r\nb b\nb a # again\n"))
    assert list(graph.edges) == [("a", "b")]


@pytest.mark.parametrize(("text", "cause"), [("# none", "no sites"), ('a "b', "not an edge list")])
def test_a_bad_topology_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_topology(saved("t", text))


def test_a_folder_says_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match="has no topology"):
        topology_path(tmp_path)
    with pytest.raises(InputError, match="has no data files"):
        node_paths(tmp_path)


def test_sites_and_nodes_must_match():
    match_sites({"a", "b"}, {"a"}, bridge_only={"b"})
    with pytest.raises(InputError, match="has b, with no data"):
        match_sites({"a", "b"}, {"a"}, set())
    with pytest.raises(InputError, match="data for c"):
        match_sites({"a"}, {"a", "c"}, set())


def test_only_a_problems_own_files_are_cleared_and_only_when_asked(tmp_path, saved):
    node, notes = saved("nodes/a.npz", ""), saved("notes.txt", "")
    with pytest.raises(InputError, match="--overwrite"):
        clear_problem(tmp_path, overwrite=False)
    assert node.exists()
    clear_problem(tmp_path, overwrite=True)
    assert notes.exists() and not node.exists()


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a,b\n1,2.5\n3,4\n", ["a", "b"]),
        ('\ufeffa, "b, c"\r\n1, 2.5\r\n\r\n3, 4\r\n', ["a", "b, c"]),
        ("1,2.5\n3,4", ["0", "1"]),
        ("7,12\n1,2.5\n3,4\n", ["7", "12"]),
    ],
)
def test_csv_with_a_header_or_none(saved, text, names):
    recording = read_recording(saved("r.csv", text))
    assert recording.names == names
    assert recording.samples.tolist() == [[1, 2.5], [3, 4]]
    assert bool(recording.notes) == names[0].isdecimal()


def test_a_csv_of_whole_numbers_keeps_its_first_line(saved):
    assert read_recording(saved("r.csv", "7,12\n1,2\n")).samples.tolist() == [[7, 12], [1, 2]]


def test_columns_are_chosen_by_name_or_place(saved):
    path = saved("r.csv", "clock,a,b\n12:00,1,2\n")
    recording = read_recording(path, ["b", "1"])
    assert (recording.names, recording.samples.tolist()) == (["b", "a"], [[2, 1]])
    with pytest.raises(InputError, match=r"no column c\. Choose from clock, a, b"):
        read_recording(path, ["c"])


def test_a_complex_array_is_a_recording(saved):
    recording = read_recording(saved("r.npy", npy_bytes(PHI.astype(np.complex64) * 1j)))
    np.testing.assert_array_equal(recording.samples, PHI * 1j)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("r.csv", "", "no columns of numbers"),
        ("r.csv", "a,b\n", "no columns of numbers"),
        ("r.csv", "a,b\n1,2\n3\n", "line 3 has 1 values"),
        ("r.csv", "a,b\n1,2\n3,oops\n", "line 3 has 'oops' in column b"),
        ("r.csv", "1,inf\n3,4\n", "sample 1 of column 1"),
        ("r.csv", b"\xff\xfe\x00", "not a text table"),
        ("r.npy", npy_bytes(np.ones((2, 2, 2))), "samples×channels"),
        ("r.npy", npy_bytes(np.ones((0, 2))), "no samples"),
        ("r.doc", "", "not a known kind"),
    ],
)
def test_a_bad_recording_is_refused(saved, name, content, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(saved(name, content))


@pytest.mark.parametrize("find", [topology_path, node_paths])
@pytest.mark.parametrize(
    ("name", "words"), [("log.csv", "compress .*log.csv --out"), ("topology.csv", "its folder")]
)
def test_a_file_given_for_a_problem_is_answered_with_the_next_step(tmp_path, find, name, words):
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=words):
        find(tmp_path / name)
