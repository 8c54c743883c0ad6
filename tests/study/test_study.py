"""Sweeps, their statistics, and the commands `reproduce` and `size`."""

import csv
import json
import math
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from cbdsbl.study import measurements
from cbdsbl.study.comparisons import Comparisons
from cbdsbl.study.experiments import EXPERIMENTS
from cbdsbl.study.intervals import Interval, least_m, mean, share
from cbdsbl.study.parameters import Parameters
from cbdsbl.study.reproduce import run_experiment
from cbdsbl.study.sweep import Sweep
from support.harness import assert_one_error, cbdsbl, free_address, until

SMALL = "reproduce", "admm-iterations", "--quick"


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.setattr("cbdsbl.study.parameters.BATCH", 4)
    monkeypatch.setattr("cbdsbl.study.comparisons.BATCH", 4)
    with ThreadPoolExecutor(1) as worker:
        yield Sweep(worker)


def test_kept_batches_serve_only_the_code_that_made_them(tmp_path, monkeypatch):
    monkeypatch.setattr("cbdsbl.study.sweep._PACKAGE", tmp_path)
    computed = []
    for source in "a = 1", "a = 1", "a = 2":
        (tmp_path / "solver.py").write_text(source)
        with ThreadPoolExecutor(1) as worker:
            sweep = Sweep(worker, tmp_path / "batches")
            sweep.trials(measurements.outcome, Parameters(solver="bound"), 1)
        computed.append(sweep.computed)
    assert computed == [1, 0, 1]


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_intervals_cover_the_true_mean():
    draws = np.random.default_rng(0).normal(3, 1, (2000, 100))
    assert 0.9 <= np.mean([found.low <= 3 <= found.high for found in map(mean, draws)]) <= 0.99
    assert share(np.ones(25)).low == pytest.approx(0.867, abs=1e-3)
    assert mean(np.array([1, np.nan, 3]))[::3] == (2, 2)


@pytest.mark.parametrize("misled_by", [-5, 0, 5])
def test_the_least_m_rests_on_all_trials(misled_by):
    def shortfall(m, trials):
        gap = 17 - m + misled_by * (trials == 5)
        return Interval(gap, gap - 2, gap + 1, trials)

    assert least_m(shortfall, 50, 5, 100) == (17, 15, 18, 100)
    assert math.isnan(least_m(shortfall, 12, 5, 100).value)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_writes_its_table_and_plot(name, sweep, tmp_path, monkeypatch):
    whole = EXPERIMENTS[name]
    x = whole.xs[2]
    monkeypatch.setitem(EXPERIMENTS, name, whole._replace(xs=[x], panels=whole.panels[:1]))
    run_experiment(name, sweep, tmp_path, lambda done, total: None, quick=True, trials=4)
    found = {row["solver"]: row for row in rows(tmp_path / f"{name}.csv")}
    assert list(found) == list(whole.solvers)
    for ours in found["paper"], found["fast"]:
        assert float(ours["low"]) <= float(ours["y"]) <= float(ours["high"])
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_quick_study_has_25_trials_a_point(sweep, tmp_path, monkeypatch):
    one_point = EXPERIMENTS["support"]._replace(solvers=["M-SBL"], xs=[20])
    monkeypatch.setitem(EXPERIMENTS, "support", one_point)
    run_experiment("support", sweep, tmp_path, lambda done, total: None, quick=True)
    assert [row["trials"] for row in rows(tmp_path / "support.csv")] == ["25"]


def test_the_network_matches_the_fusion_centre_and_the_bound(sweep):
    ask = Comparisons(sweep, 8)
    errors = [ask.nmse_db(Parameters(name)).value for name in ("bound", "M-SBL", "paper", "fast")]
    assert errors == pytest.approx([errors[0]] * 4, abs=0.1) and errors[0] < -28


def test_messages_are_counted_by_directed_link(sweep):
    for solver, per_exchange in ("fast", 2 * 9), ("EXTRA", 10 * 9):
        setting = Parameters(solver, graph="complete", admm_iter=1)
        iterations, messages = sweep.trials(measurements.race, setting, 4).T
        np.testing.assert_array_equal(messages, per_exchange * iterations)


@pytest.mark.parametrize("method", ["paper", "fast"])
def test_failures_in_a_small_network_leave_a_node(method, sweep):
    tolerated = sweep.trials(measurements.tolerance, Parameters(method, nodes=3, m=30), 4)
    np.testing.assert_allclose(tolerated, 2 / 3)


def test_a_run_resumes_and_dask_gives_the_same_numbers(cluster, tmp_path):
    first = cluster.start(*SMALL, "--out", tmp_path / "local", "--jobs=1")
    until(lambda: list((tmp_path / "local/batches").glob("[!.]*.npy")))
    workers = psutil.Process(first.pid).children()
    first.send_signal(signal.SIGINT)
    first.ends(130)
    assert not psutil.wait_procs(workers, timeout=30)[1]
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "local/batches").glob("[!.]*")}
    assert 0 < len(kept) < 14
    cluster.start(*SMALL, "--out", tmp_path / "local").ends()
    assert all(path.stat().st_mtime_ns == then for path, then in kept.items())

    address = free_address()
    local = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    dask = sys.executable, "-P", "-m", "dask"
    cluster.spawn([*dask, "scheduler", *local, f"--port={address.rpartition(':')[2]}"])
    cluster.spawn([*dask, "worker", address, *local, "--no-nanny"]).says("Registered to")
    cluster.start(*SMALL, "--out", tmp_path / "dask", "--scheduler", address).ends()
    tables = [rows(tmp_path / where / "admm-iterations.csv") for where in ("local", "dask")]
    assert tables[0] == tables[1] and len(tables[0]) == 14


def test_size_finds_the_least_m_and_the_traffic(tmp_path):
    (tmp_path / "links").write_text("a b\nb c\nc d\nd a\n")
    problem = "--n=20", "--k=2", "--snr=30", "--trials=25", "--topology", tmp_path / "links"
    found = json.loads(cbdsbl("size", *problem, "--json").stdout)
    ring = (0, 1), (0, 3), (1, 2), (2, 3)

    def error_at(m):
        setting = Parameters(nodes=4, n=20, k=2, m=m, values="gaussian", graph=ring)
        return 10 * np.log10(measurements.outcome(setting, 0)[:, measurements.NMSE].mean())

    assert error_at(found["m"]) == pytest.approx(found["nmse_db"])
    assert found["nmse_db"] <= -20 < error_at(found["m"] - 1)
    assert found["bytes"] > found["busiest_site_bytes"] > 20 * found["exchanges"] > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("reproduce eleven --out o", "Choose from messages"),
        ("size --n 5 --k 6 --snr 20", "at most 5"),
        ("size --n 8 --k 2 --snr 0 --nodes 2 --trials 2", "No m up to n=8 reaches -20 dB"),
    ],
)
def test_bad_requests_are_explained(tmp_path, arguments, words):
    ended = cbdsbl(*arguments.split(), cwd=tmp_path)
    assert ended.returncode == 2
    assert_one_error(ended.stderr, words)
