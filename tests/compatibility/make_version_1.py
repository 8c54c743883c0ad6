"""How the first release made version_1/. Those files stand for users' own, and never change.

python -P make_version_1.py PROTOCOL.md OUT, with the release (testbed/release.py) and tests/ on
PYTHONPATH. PROTOCOL.md is the release's docs/protocol.md.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.io import savemat

from cbdsbl import Encoder
from cbdsbl.protocol import messages
from cbdsbl.protocol.codec import encode
from support.snapshots import describe_commands, describe_message

SMALL = "--nodes 4 --n 16 --m 10 --k 2 --graph complete"


def cbdsbl(line):
    return subprocess.check_output([sys.executable, "-P", "-m", "cbdsbl", *line.split()])


def problems_and_results():
    cbdsbl(f"generate problems/plain {SMALL}")
    cbdsbl(f"generate problems/snapshots {SMALL} --snapshots 2 --complex --unknown-noise")
    time = np.arange(32) + 0.5
    tones = np.cos(np.pi * np.outer(time, [2, 5]) / 8) @ [[1, 2, -1, 2], [3, -1, 2, 1]]
    np.savetxt("recording.csv", tones + 20, "%.9f", ",", header="a,b,c,d", comments="")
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
        interfaces(page.read_text(encoding="utf-8"))
        Path("test_only_keys/README").write_text("These keys are public. Use them only in tests.\n")
        shutil.copytree(scratch, out)
