"""How each release made its folder in stored/. The files stand for users' own, and never change.

python -P make_stored_files.py PROTOCOL.md OUT, with the release (`release.unpack`) and tests/ on
PYTHONPATH. PROTOCOL.md is the release's docs/protocol.md.
"""

import json
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, chdir
from pathlib import Path

import networkx as nx
import numpy as np
from paho.mqtt import publish
from scipy.io import savemat

from cbdsbl import Encoder
from cbdsbl.protocol import messages
from cbdsbl.protocol.codec import encode
from support.snapshots import describe_commands, describe_message

SMALL = "--nodes 4 --n 16 --m 10 --k 2 --graph complete"
WAVES = np.cos(np.pi * np.outer(np.arange(32) + 0.5, [2, 5]) / 8)
TONES = WAVES @ [[1, 2, -1, 2], [3, -1, 2, 1]] + 20
COMMAND = sys.executable, "-P", "-m", "cbdsbl"
FIRST = 1_700_000_000


def cbdsbl(line):
    return subprocess.check_output([*COMMAND, *line.split()])


def start(stack, words, **options):
    process = stack.enter_context(subprocess.Popen(words, text=True, **options))
    stack.callback(process.kill)
    return process


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def problems_and_results():
    cbdsbl(f"generate problems/plain {SMALL}")
    cbdsbl(f"generate problems/snapshots {SMALL} --snapshots 2 --complex --unknown-noise")
    np.savetxt("recording.csv", TONES, "%.9f", ",", header="a,b,c,d", comments="")
    cbdsbl("compress recording.csv --out problems/frames --frame 16 --m 10")
    for name, options in (
        ("plain", "--method paper"),
        ("snapshots", ""),
        ("frames", "--masked --allow-exposed"),
    ):
        cbdsbl(f"run problems/{name} --out results/{name} {options}")
    cbdsbl("export results/frames --out export.csv")
    cbdsbl("keys problems/plain --out test_only_keys")


def other_forms():
    """What users write themselves, in each form that the release reads."""
    node, forms = np.load("problems/plain/nodes/0.npz"), Path("node_forms")
    arrays = {name: node[name] for name in ("phi", "y", "noise_var")}
    for folder in ("npy", "csv"):
        (forms / folder).mkdir(parents=True)
    np.savez(forms / "unversioned.npz", **arrays)
    savemat(forms / "matlab.mat", arrays)
    for name, array in arrays.items():
        np.save(forms / f"npy/{name}.npy", array)
        np.savetxt(forms / f"csv/{name}.csv", np.atleast_1d(array), "%.17g", ",")
    graph = nx.read_edgelist("problems/plain/topology.edgelist")
    Path("topologies").mkdir()
    nx.write_graphml(graph, "topologies/topology.graphml")
    Path("topologies/topology.json").write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    Path("topologies/topology.csv").write_text("\n".join(nx.generate_edgelist(graph, ",", False)))
    for basis in ("dct", "dft", "identity"):
        Encoder(7, basis, 16, 6).save(f"encoders/{basis}.npz", noise_var=0.25)


def later_problems_and_results():
    """Times, raw readings, a fitted encoder, track mode and replaced keys came with 29cf3df."""
    table = np.column_stack([FIRST + 30 * np.arange(32), TONES])
    np.savetxt("timed.csv", table, "%.9f", ",", header="time,d,c,b,a", comments="")
    for name, options in ("timed", ""), ("raw", "--raw"), ("fitted", "--fit recording.csv"):
        cbdsbl(f"compress timed.csv --out problems/{name} --frame 16 --m 10 {options}")
        cbdsbl(f"run problems/{name} --out results/{name}")
    cbdsbl("export results/timed --out timed_export.csv")
    shutil.copytree("problems/frames", "problems/tracked")
    cbdsbl("run problems/tracked --out results/tracked --mode track")
    cbdsbl("keys problems/plain --out test_only_keys --rotate 3")


def states(mode):
    """Of a served network's bridge and four nodes, stopped after three frames."""
    hub, out = f"tcp://127.0.0.1:{free_port()}", f"states/{mode}"
    joining = f"--coordinator {hub} --state {out}"
    lines = [
        f"coordinator --topology problems/plain/topology.edgelist --bind {hub} --out {out}/served "
        f"--serve --mode {mode} --bridges 0 --redundancy 0",
        f"bridge --id 0 --bind tcp://127.0.0.1:{free_port()} {joining}",
        *(f"node --id {j} --data problems/plain/nodes/{j}.npz --input - {joining}" for j in "0123"),
    ]
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        agents = [start(stack, [*COMMAND, *line.split()], **pipes) for line in lines]
        until(lambda: len(list(Path(out).glob("*.state"))) == 5)
        for frame in range(3):
            for j, node in enumerate(agents[2:]):
                y = np.load(f"problems/plain/nodes/{j}.npz")["y"].ravel().tolist()
                print(json.dumps({"frame": frame, "y": y}), file=node.stdin, flush=True)
            estimates = [node.stdout.readline() for node in agents[2:]]
            with Path(out, "estimates.jsonl").open("a") as file:
                file.write(estimates[0])
        for agent in agents:
            agent.terminate()
        assert not any(agent.wait(60) for agent in agents)


def journal():
    """Of a node that was killed with two windows answered, and half of the third received."""
    hub, port = f"tcp://127.0.0.1:{free_port()}", free_port()
    y = np.load("problems/plain/nodes/0.npz")["y"].ravel().tolist()
    readings = [{"timestamp": FIRST + at, "value": y[at % 10]} for at in range(25)]
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (scratch / "links").write_text("0 1\n")
        (scratch / "broker").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
        start(stack, ["mosquitto", "-c", scratch / "broker"])
        for line in (
            f"coordinator --topology {scratch}/links --bind {hub} --out {scratch} "
            "--bridge-only 1 --bridges 1 --redundancy 0",
            f"bridge --id 1 --bind tcp://127.0.0.1:* --coordinator {hub}",
        ):
            start(stack, [*COMMAND, *line.split()])
        line = (
            f"node --id 0 --data problems/plain/nodes/0.npz --coordinator {hub} --state {scratch} "
            f"--input mqtt://127.0.0.1:{port}/in --payload json --window 10 --lateness 1000"
        )
        node = start(
            stack, [*COMMAND, *line.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
        next(line for line in node.stderr if "Connected to" in line)
        log = scratch / "node-0.inbox-wal"
        for batch in readings[:10], readings[10:20], readings[20:23], readings[23:]:
            payload = json.dumps(batch)
            publish.single("in", payload, 1, hostname="127.0.0.1", port=port)
            if len(batch) == 10:
                node.stdout.readline()
        until(lambda: payload.encode() in log.read_bytes())
        size = -1
        while size != (size := log.stat().st_size):  # until that write is whole
            time.sleep(1)
        node.kill()
        node.wait()
        Path("journal").mkdir()
        for path in scratch.glob("*.inbox*"):
            shutil.copy(path, "journal")


def interfaces(protocol_page):
    sources = re.findall(r"```wire\n(.*?)\n\n", protocol_page, re.S)
    sent = [eval(source, dict(vars(messages))) for source in sources]
    wire = [
        {"kind": type(each).__name__, "hex": encode(each).hex(), "fields": describe_message(each)}
        for each in sent
    ]
    Path("messages.jsonl").write_text("".join(json.dumps(each) + "\n" for each in wire))
    commands = describe_commands().items()
    Path("commands.jsonl").write_text("".join(json.dumps(each) + "\n" for each in commands))


if __name__ == "__main__":
    page, out = (Path(argument).resolve() for argument in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        problems_and_results()
        other_forms()
        if "--state" in describe_commands()["node"]:
            later_problems_and_results()
            states("lockstep")
            states("track")
            journal()
        interfaces(page.read_text(encoding="utf-8"))
        Path("test_only_keys/README").write_text("These keys are public. Use them only in tests.\n")
        shutil.copytree(scratch, out)
