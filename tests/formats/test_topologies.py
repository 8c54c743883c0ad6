"""Topology files in every form."""

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbdsbl.errors import InputError
from cbdsbl.formats.problem.folder import match_sites
from cbdsbl.formats.topology.files import read_topology, write_topology

GRAPHML = (
    '<graphml><graph><edge source="1" target="2"/><edge source="3" target="2"/></graph></graphml>'
)


def read(folder, name, text, radius=None, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return read_topology(folder / name, radius)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text", "radius"),
    [
        ("t", "1 2 {'weight': 1, 'a': 2}\n2 3 {}\n3 3\n2 1", None),
        ("t", "1.000e+00 2.000e+00\n2.0 3.0\n", None),
        ("t.csv", 'Source,Target,Type\r\n1,"2",Undirected\r\n2, 3,Undirected\r\n', None),
        ("t.csv", "Our links\nvon;nach;Gewicht\n1;2;0,5\n;;\n2;3;1,5\n", None),
        ("t.csv", ",source,target\n0,1,2\n1,2,3\n", None),
        ("t.csv", "weight,to,from\n0.5,1,2\n1.5,2,3\n", None),
        ("t.graphml", '<?xml version="1.0" encoding="UTF-8"?>' + GRAPHML, None),
        ("t.json", '{"nodes": [{"id": 1}], "links": [{"source": "1", "target": 2}, [2, 3]]}', None),
        ("t.json", '{"edges": [{"source": 1, "target": 2}, {"source": "2", "target": 3}]}', None),
        ("t.csv", "mote,x_m,y_m\n1,0.1,0\n2,0.4,0\n3,0.4,0.3\n", 0.3),
        ("t.csv", 'id,x,y\n1,0.5,0\n2,900,0\n3,"1,800",0\n', 1000),
        ("t.csv", "id;x;y\n1;0,5;0\n2;900;0\n3;1.800;0\n", 1000),
        ("t.csv", "from,to,length\n,,km\n1,2,0.5\n2,3,1\n", None),
        ("t.txt", "1 0 0 0\n2 0 0 1,5\n3 0 0 3\n", 2),
        ("t.csv", "lat,lon,id\n60,0,1\n60,0.001,2\n60,0.002,3\n", 60),
    ],
)
def test_every_form_gives_the_same_graph(tmp_path, name, text, radius, encoding):
    graph = read(tmp_path, name, text, radius, encoding)
    assert nx.utils.graphs_equal(graph, nx.path_graph("123"))


@pytest.mark.parametrize(
    ("name", "text", "radius", "cause"),
    [
        ("t.csv", "id,x,y\n1,0,0\n2,1,0", None, "--radius"),
        ("t.txt", "1 0.5 0\n2 1.5 0", None, "--radius"),
        ("t.txt", "1 2\n2 3", 1, "not a position"),
        ("t.txt", "1 0 0\n1 2 0", 1, "second position"),
        ("t.csv", 'id,x,y\n1,900,0\n2,"1,800",0', 1000, "decimals or thousands"),
        ("t.csv", "target,weight\na,0.5\nb,2\nc,1", None, "two ends"),
        ("t.txt", "1 0 0", float("nan"), "above zero"),
        ("t.txt", "0 1 0\n1 0 1\n0 1 0", None, "adjacency"),
        ("t.txt", "a b\nb ../c", None, "line 2.*cannot be an id"),
        ("t.graphml", '<!DOCTYPE g [<!ENTITY a "b">]>' + GRAPHML, None, "entities"),
        ("t.json", '{"links": [[NaN, 1]]}', None, "not an id"),
        ("t.json", '{"links": [{"source": null, "target": 1}]}', None, "not an id"),
    ],
)
def test_a_doubtful_topology_is_refused(tmp_path, name, text, radius, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, name, text, radius)


def test_ids_that_look_like_a_header_are_kept(tmp_path):
    assert len(read(tmp_path, "t", "node1 node2\nnode3 node4")) == 4
    assert len(read(tmp_path, "t", "node1 node2\na b")) == 2
    assert len(read(tmp_path, "t", "txA rxA\nb c")) == 4
    assert set(read(tmp_path, "t", "a,b,a_lat,a_lon,b_lat,b_lon\np,q,1,2,3,4")) == {"p", "q"}
    assert set(read(tmp_path, "t", "mote,x,y,name\n1,0,0,p\n1,0,0,p", 1)) == {"1"}


def test_too_many_sites_are_refused(tmp_path):
    with pytest.raises(InputError, match="characters in line 1"):
        read(tmp_path, "t", "1,2," * 300_000)
    with pytest.raises(InputError, match="limit of 10,000"):
        read(tmp_path, "t", "\n".join(map(str, range(10_001))))


IDS = st.sampled_from(["source", "target", "from", "to", "1", "2", "1.0", "1.5", "sep=a"]) | (
    st.text("a1 ,;|#%\"'{é", min_size=1, max_size=4).map(str.strip).filter(bool)
)


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.lists(st.tuples(IDS, IDS), min_size=1, max_size=4))
def test_any_ids_come_back_as_written(tmp_path_factory, links):
    graph, path = nx.Graph(links), tmp_path_factory.getbasetemp() / "written.edgelist"
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    write_topology(path, graph)
    assert nx.utils.graphs_equal(read_topology(path), graph)


def test_both_sides_of_a_mismatch_are_named():
    with pytest.raises(InputError, match=r"data for 01.*it has 1,"):
        match_sites({"1", "2"}, {"01", "2"}, set())


ALONG_A_MERIDIAN = [("a", 51.50, -0.12), ("b", 51.51, -0.12), ("c", 51.52, -0.12)]  # 1,112 m apart


@pytest.mark.parametrize(
    ("header", "row", "order"),
    [
        ("id,long,lat", "{id},{lon},{lat}", ""),
        ("Name;GPS Lat (°);GPS Long (°)", "{id};{lat};{lon}", ""),
        ("decimalLongitude,decimalLatitude,elevation,code", "{lon},{lat},12,{id}", ""),
        ("# where they stand\n# id lat lon", "{id} {lat} {lon}", ""),
        ("#Net|Station|Latitude|Longitude|SiteName|End", "GB|{id}|{lat}|{lon}|Old Hill|", ""),
        ("Survey 2024\nid,lat,lon,note\n,deg,deg,", "{id},{lat}°N,0°07'12\"W,a roof", ""),
        ("", "{id} {lat} {lon} 30", ":lat,lon"),
        ("id,X,Y", "{id},{lon},{lat}", ":lon,lat"),
    ],
)
def test_degrees_are_not_taken_for_metres(tmp_path, header, row, order):
    rows = [row.format(id=site, lat=lat, lon=lon) for site, lat, lon in ALONG_A_MERIDIAN]
    graph = read(tmp_path, "t.csv", "\n".join([header, *rows]), f"1200{order}")
    assert nx.utils.graphs_equal(graph, nx.path_graph("abc"))


@pytest.mark.parametrize("header", ["", "id x y\n", "id north east\n"])
@pytest.mark.parametrize("radius", [1.2, 1200])
def test_what_may_be_degrees_or_metres_is_refused_until_settled(tmp_path, header, radius):
    text = header + "\n".join(" ".join(map(str, site)) for site in ALONG_A_MERIDIAN)
    with pytest.raises(InputError, match=f"--radius takes {radius}:lat,lon"):
        read(tmp_path, "t", text, radius)
    assert len(read(tmp_path, "t", text, f"{radius}:x,y").edges) == 3


def test_lengths_stay_lengths(tmp_path):
    assert len(read(tmp_path, "t", "# x and y\n1 0 0\n2 1 0\n3 2 0", 1000).edges) == 3
    assert len(read(tmp_path, "t", "id,x_m,y_m\n1,50,50\n2,50,50.01", 100).edges) == 1
    with pytest.raises(InputError, match="latitude over 90"):
        read(tmp_path, "t", "id,lat,lon\n1,151.2,-33.8", 100)
    with pytest.raises(InputError, match="gives 1 a second position"):
        read(tmp_path, "t", "id,name,x,y\n1,a,0,0\n1,b,1,1", 2)


def test_ids_that_differ_by_case_or_a_full_stop_get_a_warning(tmp_path, caplog):
    assert len(read(tmp_path, "t", "mast roof\nRoof gate\n1.1 11\ngate. mast")) == 7
    assert "stop: 'roof' and 'Roof', 'gate' and 'gate.'. Spell" in caplog.text
    read(tmp_path, "t", "a 1 0\nb 2 0\nTotal 3 0", 1)
    assert "'Total'. If that is a row of sums" in caplog.text


@pytest.mark.parametrize(
    ("name", "start", "item", "radius"),
    [
        ("t.txt", "", "a{0} b{0}\n", None),
        ("t.txt", "", "a{0} {0} 0\n", 1),
        ("t.graphml", "<graphml>", '<node id="{0}"/>', None),
        ("t.json", '{"nodes": [', '{{"id": {0}}},', None),
        ("t.gml", "graph [", "node [ id {0} ]", None),
    ],
)
def test_a_file_past_a_limit_is_refused_before_its_damaged_end(tmp_path, name, start, item, radius):
    text = start + "".join(map(item.format, range(21_000))) + '"<<'
    with pytest.raises(InputError, match="limit of 10,000"):
        read(tmp_path, name, text, radius)


def test_a_guessed_header_is_noted(tmp_path, caplog):
    with caplog.at_level("INFO", "cbdsbl"):
        assert len(read(tmp_path, "t", "Links\nsensor gateway\na 1\nb 1")) == 3
    assert "above line 3 is taken as a header" in caplog.text
