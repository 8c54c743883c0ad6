"""Frames through the pipes of real node processes, and frames that start from the last."""

import asyncio
import json
import os
import socket
import subprocess

import numpy as np
import pytest

from cbdsbl.agents.feeds.pipes import line_writer, read_lines
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.streams.payloads import WholeFrames
from cbdsbl.protocol.loop import run_blocking
from support.harness import DEADLINE, assert_one_error, cbdsbl, error_db, until
from testbed.drift import drifting, warm_and_cold
from testbed.soak import NODES, soak


def line(frame, y):
    return json.dumps({"frame": frame, "y": y.tolist()}) + "\n"


def start_hubs(cluster, problem):
    write_problem(cluster.problem, *problem)
    for site, data in problem.nodes.items():
        np.savez(cluster.problem / "nodes" / f"{site}.npz", phi=data.phi, noise_var=data.noise_var)
    return cluster.coordinator("--bridges=0", "--redundancy=0"), cluster.bridge("0")


def test_lines_in_and_out_then_everyone_exits(cluster):
    problem = drifting(6, every=3, changes=1, nodes=3, m=20, graph="complete")
    hubs, nodes = start_hubs(cluster, problem), {}
    for site, data in problem.nodes.items():
        lines = [line(7 + frame, y) for frame, y in enumerate(data.frames)]
        lines[2:2] = ["not json\n", "\n", line(8, data.frames[0]), '{"frame": 99, "y": [1]}\n']
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        nodes[site] = cluster.node(site, "--input", "-", "--output", "-", **pipes)
        nodes[site].stdin.write("".join(lines).rstrip())
        nodes[site].stdin.close()
    for site, node in nodes.items():
        answers, truth = [json.loads(text) for text in node.stdout], problem.truth[site]
        node.ends()
        assert [answer["frame"] for answer in answers] == list(range(7, 13))
        assert {(answer["status"], answer["nodes"]) for answer in answers} == {("complete", 3)}
        assert {(answer["gamma_age"], answer["timestamp"]) for answer in answers} == {(0, None)}
        x, before = np.zeros_like(truth), set()
        for place, answer in enumerate(answers):
            x[place, answer["support"]] = answer["values"]
            now = set(np.flatnonzero(truth[place]).tolist())
            assert answer["support"] == sorted(now) and len(answer["std"]) == len(now)
            assert [answer["appeared"], answer["vanished"]] == [
                sorted(now - before),
                sorted(before - now),
            ]
            before = now
        assert error_db(x, truth) < -25
        assert all(words in node.log for words in ("line 3", "must rise", "20 rows")), node.log
    for hub in hubs:
        hub.ends()


def test_a_torn_line_uses_up_its_number_and_stray_text_does_not(cluster):
    problem = drifting(5, every=1, changes=1, nodes=1, m=25, graph="complete")
    start_hubs(cluster, problem)
    lines = [json.dumps({"y": y.tolist()}) for y in problem.nodes["0"].frames]
    text = [
        "Booting",
        lines[0],
        lines[1][:40],
        '{"volts": 3}',
        lines[2][9:],
        '{"y": [1]}',
        lines[4],
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    node = cluster.node("0", "--input", "-", **pipes)
    node.stdin.write("\n".join(text))
    node.stdin.close()
    assert [json.loads(answer)["frame"] for answer in node.stdout] == [0, 4]


def test_a_stopped_node_names_the_frames_that_it_leaves(cluster):
    problem = drifting(3, every=3, changes=1, nodes=2, m=20, graph="complete")
    write_problem(cluster.problem, *problem)
    node = cluster.node("0", "--input", "-", stdin=subprocess.PIPE, text=True)
    frames = problem.nodes["0"].frames
    print(*(line(*each) for each in enumerate(frames)), "end", file=node.stdin, flush=True)
    node.says("not JSON")
    node.terminate()
    node.ends()
    assert "Skipped on stopping: frames 0, 1, 2" in node.log


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows(tmp_path, encoding):
    async def frames():
        lines = read_lines(str(tmp_path / "in"))
        return [WholeFrames().feed(text, 0)[0].number async for text in lines if text.strip()]

    (tmp_path / "in").write_text(
        line(4, np.ones(2)) + line(5, np.ones(2)), encoding, newline="\r\n"
    )
    assert asyncio.run(frames()) == [4, 5]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_full_pipe_blocks_neither_the_loop_nor_any_line(tmp_path):
    os.mkfifo(pipe := str(tmp_path / "pipe"))
    keep_open = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    lines = [b"%d" % number * (1 if number % 500 else 9_000) for number in range(30_000)]

    async def write():
        with line_writer(pipe) as send:
            await send(lines[1:])
            await send(lines[:1])

    async def read():
        return [text async for text in read_lines(pipe)]

    async def main():  # one loop serves both ends, so a write that blocked would never return
        return await asyncio.gather(write(), read())

    assert run_blocking(main())[1] == [*lines[1:], lines[0], b""]
    os.close(keep_open)


def test_sockets_serve_as_pipes(cluster):
    problem = drifting(3, every=3, changes=1, nodes=1, m=25, graph="complete")
    start_hubs(cluster, problem)
    ours, theirs = socket.socketpair()
    with theirs:
        node = cluster.node("0", "--input", "-", stdin=theirs, stdout=theirs)
    ours.settimeout(DEADLINE)
    with ours, ours.makefile("rw") as both:
        for frame, y in enumerate(problem.nodes["0"].frames):
            print(line(frame, y), file=both, flush=True)
            assert json.loads(both.readline())["frame"] == frame
    node.ends()


def test_an_empty_input_ends_the_run_too(cluster):
    problem = drifting(1, every=1, changes=1, nodes=2, graph="complete")
    hubs = start_hubs(cluster, problem)
    nodes = [cluster.node(site, "--input", "-", stdin=subprocess.DEVNULL) for site in "01"]
    for process in (*nodes, *hubs):
        process.ends()
    until((cluster.out / "report.json").exists)
    assert cluster.report()["exchanges"] == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [(["--output", "-"], "Add --input"), (["--input", "absent.jsonl"], "absent.jsonl")],
)
def test_bad_options_are_explained(tmp_path, options, words):
    np.savez(tmp_path / "phi.npz", phi=np.eye(3))
    joining = "--id", "a", "--coordinator", "tcp://127.0.0.1:1"
    ended = cbdsbl("node", *joining, "--data", "phi.npz", *options, cwd=tmp_path)
    assert ended.returncode == 2
    assert_one_error(ended.stderr, words)


def test_a_short_soak_accounts_for_every_frame():
    _, usage, statuses, unanswered, wrong = soak(frames=60, cycle=30)
    assert unanswered == 0 and statuses.total() == 60 * NODES - 2 * 6
    assert statuses["complete"] and statuses["degraded"]
    # A returning node may solve a frame without the others. If that goes wrong, it must say so.
    for status, flaw in wrong:
        assert status not in ("complete", "degraded") and flaw.endswith("poor fit"), wrong
    assert usage[1][1] <= usage[0][1] + 2  # a dead peer's connection may not be closed yet


@pytest.mark.parametrize("known", [True, False])
def test_a_slow_drift_saves_exchanges_and_misses_nothing(known):
    warm, cold = warm_and_cold(drifting(12, every=10, changes=1, known=known))
    assert warm[0] <= (6 if known else cold[0] / 2)  # then a cold start is quick too
    assert warm[1] <= cold[1] + 0.1 and warm[2] == 0


def test_new_supports_are_found_as_well_as_from_cold():
    warm, cold = warm_and_cold(drifting(6, every=1, changes=5, values="gaussian"))
    np.testing.assert_allclose(warm[1:], cold[1:], atol=0.02)
