"""Making problems, from the model and from recordings, and scoring their results."""

import json

import networkx as nx
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from cbdsbl.cli.compress import compress
from cbdsbl.cli.generate import generate
from cbdsbl.coordinator.evaluation import score
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.formats.results.files import NodeResult
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import read_problem
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.bases import synthesise

SAMPLES = 20 + np.random.default_rng(0).standard_normal((70, 3))
RECORDING = Recording(["left arm", "b", "c"], SAMPLES)


def invoke(command, *arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def result_of(x, support, status="complete"):
    unused = dict.fromkeys(NodeResult.__dataclass_fields__)
    known = {"x": np.array(x), "support": np.array(support, bool), "status": np.array(status)}
    return NodeResult(**unused | known)


@pytest.mark.parametrize(
    ("options", "shape"),
    [({}, (50,)), ({"snapshots": 3, "is_complex": True}, (50, 3)), ({"frames": 4}, (4, 50))],
)
def test_a_generated_problem_follows_the_model(tmp_path, options, shape):
    write_problem(tmp_path, *generate_problem(nodes=12, snr=20, **options))
    graph, nodes, truth = read_problem(tmp_path)
    assert list(nodes) == [str(j) for j in range(12)]
    assert set(graph) == set(nodes) and nx.is_connected(graph)
    noise = []
    for site, data in nodes.items():
        x = truth[site]
        assert x.shape == data.x_shape == shape
        assert ((x != 0) == (truth["0"] != 0)).all() and np.count_nonzero(x) == x.size // 10
        noise.append(data.y - data.phi @ x if data.frames is None else data.frames - x @ data.phi.T)
        assert data.noise_var == pytest.approx(5 / 10 / 100)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(5 / 10 / 100, rel=0.3)


def test_the_seed_fixes_a_problem():
    first, again, other = (generate_problem(seed=seed) for seed in (1, 1, 2))
    assert nx.utils.graphs_equal(first.graph, again.graph)
    assert (first.nodes["3"].y == again.nodes["3"].y).all()
    assert (first.nodes["3"].y != other.nodes["3"].y).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nodes": 0}, "--nodes"),
        ({"m": -1}, "--m"),
        ({"k": 51}, "--k .* 0 to 50"),
        ({"snr": np.nan}, "--snr"),
        ({"seed": -1}, "--seed"),
        ({"frames": 0}, "--frames"),
        ({"frames": 10**4, "snapshots": 10**4}, "over the limit"),
        ({"values": "ones"}, "--values"),
        ({"graph": "blob"}, "blob"),
        ({"n": 10**6, "m": 10**4}, "over the limit"),
    ],
)
def test_bad_options_of_generate_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        generate_problem(**options)


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("basis", ["dct", "dft", "identity", "wavelet"])
def test_the_truth_explains_the_measurements_and_rebuilds_the_recording(basis, unit):
    recording = Recording(RECORDING.names, SAMPLES * unit)
    graph, nodes, truth = compress_recording(recording, frame=32, m=8, basis=basis)
    assert list(nodes) == ["left_arm", "b", "c"] and nodes["left_arm"].label == "left arm"
    assert set(graph) == set(nodes) and nx.is_connected(graph)
    assert not np.allclose(nodes["b"].phi, nodes["c"].phi)
    for column, (site, data) in zip(recording.samples.T, nodes.items(), strict=True):
        frames = column[:64].reshape(2, 32)
        np.testing.assert_allclose(truth[site] @ data.phi.T, data.frames)
        np.testing.assert_allclose(data.offset, frames.mean(axis=1) * (basis != "identity"))
        np.testing.assert_allclose(synthesise(truth[site], basis) + data.offset[:, None], frames)
        assert data.noise_var is None


def test_a_flat_channel_is_exactly_silent():
    problem = compress_recording(Recording(["a"], np.full((60, 1), 0.1)), frame=30, m=8)
    assert not problem.nodes["a"].frames.any() and not problem.truth["a"].any()


@pytest.mark.parametrize("first", ["left arm", "left_arm"])
def test_a_topology_may_use_ids_or_column_names(first):
    problem = compress_recording(RECORDING, frame=32, graph=nx.path_graph([first, "b", "c"]))
    assert nx.utils.graphs_equal(problem.graph, nx.path_graph(["left_arm", "b", "c"]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frame": 0}, "--frame"),
        ({"frame": 71}, "70 samples of 3 channels"),
        ({"m": 0}, "--m"),
        ({"basis": "haar"}, "--basis 'haar'"),
        ({"graph": nx.path_graph("bcd")}, "lacks the columns left_arm.*: d"),
    ],
)
def test_bad_options_of_compress_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        compress_recording(RECORDING, **{"frame": 32} | options)


def test_generate_replaces_a_problem_only_when_asked_and_able(tmp_path):
    assert f"cbdsbl run {tmp_path}" in invoke(generate, tmp_path, "--nodes", 4)
    for refused in ([], ["--overwrite", "--k", 99]):
        with pytest.raises(InputError):
            invoke(generate, tmp_path, *refused)
        assert len(read_problem(tmp_path).nodes) == 4
    invoke(generate, tmp_path, "--nodes", 2, "--unknown-noise", "--overwrite")
    assert [data.noise_var for data in read_problem(tmp_path).nodes.values()] == [None, None]


def test_compress_says_what_it_took_and_left(tmp_path):
    path, out = tmp_path / "r.csv", tmp_path / "problem"
    np.savetxt(path, SAMPLES, delimiter=",", header="left arm,b,c", comments="")
    said = invoke(compress, path, "--out", out, "--frame", 32, "--m", 8, "--columns", "c,left arm")
    assert "c, 'left arm' as left_arm" in said and "last 6 of 70 samples" in said
    assert set(read_problem(out).nodes) == {"c", "left_arm"}


def test_scores_are_means_over_the_frames_that_count():
    statuses = ["complete", "degraded", "complete", "skipped"]
    x = [[0.9, 0], [1, 0], [5, 5], [np.nan, np.nan]]
    results = {
        "a": result_of(x, [[1, 0], [1, 0], [1, 1], [0, 0]], statuses),
        "b": result_of([[1.0, 1], [0, 0]], [1, 1]),  # two snapshots
        "no truth": result_of([1.0, 0], [1, 0]),
    }
    truth = {"a": np.array([[1, 0], [1, 1], [0, 0], [1, 0]]), "b": np.array([[1, 3], [0, 0]])}
    scores = score(results, truth)
    assert scores["nmse_db"] == pytest.approx(10 * np.log10((0.01 + 0.5 + 0.4) / 3))
    assert scores["nser"] == pytest.approx((0 + 0.5 + 1) / 3)
    assert list(scores["nodes"]) == ["a", "b"]
    assert scores["nodes"]["b"] == pytest.approx({"nmse_db": 10 * np.log10(0.4), "nser": 1})
    assert json.loads(json.dumps(scores, allow_nan=False)) == scores


def test_nothing_to_score_gives_none():
    nothing = {"nmse_db": None, "nser": None}
    scores = score({"a": result_of([0.0], [0], "unfinished")}, {"a": np.ones(1)})
    assert scores == {**nothing, "nodes": {"a": nothing}}


@pytest.mark.parametrize("truth", [np.ones(3), np.array([1, np.nan])])
def test_an_unusable_truth_names_its_node(truth):
    with pytest.raises(InputError, match="truth of node a"):
        score({"a": result_of([1.0, 0], [1, 0])}, {"a": truth})
