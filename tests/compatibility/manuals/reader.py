"""Follows a page as a reader would, in an empty folder, with one version of cbdsbl.

To stay on this machine, and short, an example is changed in these ways and no others:

- Every address becomes a free loopback port. An MQTT topic becomes standard input or output, and
  the node reads the messages that the page shows.
- An input that the page leaves to the reader comes from stand_ins.py.
- A command that finds an earlier example's output is run again with `--overwrite`, as it asks.
- An agent gets the other agents that it needs for a run.
- Networks, trials, animations and recordings are cut to `SMALL` and `stand_ins.ROWS`.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import count, pairwise
from pathlib import Path

from compatibility.manuals import outcomes, stand_ins
from support.harness import DEADLINE, free_address, until

SMALL = {"generate": "--nodes=3", "size": "--trials=2", "demo": "--frames=3"}
_AGENTS = "coordinator", "bridge", "node", "status"
_ADDRESS = r"tcp://[^\s\"']+:\d+"


class Reader:
    """`source` holds the release's examples/. `added` holds options to add, by command."""

    def __init__(self, environment, source, folder, added=None):
        self._source, self._folder, self._added = source, folder, added or {}
        self._logs, self._serial, self._running = folder / "logs", count(), {}
        self._logs.mkdir(parents=True)
        self._server = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("fork_server.py")],
            env={key: value for key, value in environment.items() if "CBDSBL_" not in key},
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
        )  # fmt: skip
        self.failures = []  # the examples that did not end with status 0, and what they said

    def close(self):
        self._stop_all()
        self._server.communicate(timeout=DEADLINE)

    def follow(self, name, examples):
        """The page's outcome."""
        self._here, facts = self._folder / name, set()
        self._here.mkdir()
        examples = [each for each in examples if not each.left_out]
        waiting = None  # a coordinator in the background, whose agents are the next example's
        for example, following in pairwise([*examples, None]):
            if waiting is None:
                self._hub = free_address()
            if example.is_python:
                facts |= self._outcome(example, self._start_python(example.text))
                for path in self._here.glob("*.csv"):
                    stand_ins.shorten(path)
                facts |= self._outcome(*waiting) if waiting else set()
                waiting = None
            elif example.text.startswith(("echo", "printf")):
                subprocess.run(example.text, shell=True, cwd=self._here, check=True)
            elif example.text.endswith("&") and following and following.is_python:
                waiting = example, self._start(self._words(example.text))
            else:
                facts |= self._outcome(example, self._start_command(example))
                if self.failures and "pass --overwrite" in self.failures[-1]:
                    self.failures.pop()
                    again = example._replace(text=f"{example.text} --overwrite")
                    facts |= self._outcome(again, self._start_command(again))
                self._stop_all()
        return {f"{name}: {fact}" for fact in facts | outcomes.of_folder(self._here)}

    def _start_python(self, program):
        path = self._logs / f"{next(self._serial)}.py"
        path.write_text(re.sub(_ADDRESS, self._hub, program), encoding="utf-8")
        return self._start(["python", str(path)])

    def _start_command(self, example):
        words = self._words(example.text)
        if words[0] == "python":
            return self._start(["python", str(self._source / words[1]), *words[2:]])
        if words[1] in _AGENTS:
            self._start_other_agents(words)
        whole_frames = not {"--payload", "--raw"} & set(words)
        messages = example.messages or [stand_ins.FRAME] * whole_frames
        return self._start(words, "".join(f"{each}\n" for each in messages))

    def _words(self, line):
        own = self._hub if "cbdsbl coordinator" in line else free_address()
        line = re.sub(r"mqtts?://\S+", "-", re.sub(r"\bFILE(?!\.)", "FILE.csv", line))
        words = shlex.split(line.removesuffix("&"))
        for place, (option, word) in enumerate(pairwise(words), 1):
            if "://" in word:
                words[place] = self._hub if option == "--coordinator" else own
            elif option == "--metrics":
                words[place] = free_address().removeprefix("tcp://")
            elif option not in ("--out", "--c", "generate"):
                self._provide(word, option)
        return words + f"{SMALL.get(words[1], '')} {self._added.get(words[1], '')}".split()

    def _provide(self, word, option):
        path = self._here / word
        if path.exists():
            return
        if word == "OUT":
            stand_ins.recording(self._logs / "recording.csv")
            made = self._logs / f"{next(self._serial)}"
            self._run(f"compress {self._logs}/recording.csv --out {made} --frame 32 --m 16")
            self._run(f"simulate {made} --out OUT")
        elif option == "--truth":
            stand_ins.problem(path, self._sites("topology.edgelist"))
        elif word == "problem":
            stand_ins.problem(path)
        else:
            stand_ins.provide(word, self._here)

    def _sites(self, topology):
        return sorted(set((self._here / topology).read_text().split()))

    def _start_other_agents(self, words):
        role, given = words[1], dict(pairwise(words))
        scratch = self._logs / f"{next(self._serial)}"
        stand_ins.node_data(scratch / "node.npz")

        def start(line, bundle):
            keys = f"--keys keys/{bundle}.key" if "--keys" in given else ""
            self._start(["cbdsbl", *line.split(), *keys.split()])

        if role == "coordinator":
            sites = self._sites(given["--topology"])
        else:
            sites = [given.get("--id") or Path(given["--keys"]).stem]
            spare = [each for each in self._keyed_sites(given) if each not in sites] or ["spare"]
            stand_ins.links(scratch / "links", [*sites, *spare])
            plan = f"--bridges {sites[0]} --bridge-only {','.join(spare)} --redundancy 0"
            where = f"--topology {scratch}/links --bind {self._hub} --out {scratch}/out"
            start(f"coordinator {where} {plan}", "coordinator")
        for site in sites:
            if role != "bridge":
                start(f"bridge --id {site} --bind tcp://127.0.0.1:*", f"sites/{site}")
            if role not in ("node", "status"):
                files = f"--data {scratch}/node.npz --out {scratch}/own"
                start(f"node --id {site} {files}", f"sites/{site}")

    def _keyed_sites(self, given):
        return self._sites("topology.edgelist") if "--keys" in given else []

    def _ask(self, **request):
        print(json.dumps(request), file=self._server.stdin, flush=True)
        return json.loads(self._server.stdout.readline())

    def _start(self, words, text=""):
        log, variables = self._logs / f"{next(self._serial)}", {"CBDSBL_COORDINATOR": self._hub}
        process = self._ask(
            words=words, folder=str(self._here), log=str(log), text=text, variables=variables
        )
        self._running[process] = log
        return process

    def _wait(self, process):
        """Its status, its output and its log."""
        log = self._running[process]
        (status,) = until(lambda: {self._ask(poll=process)} - {None}, f"the end of {log}")
        del self._running[process]
        return status, *(log.with_suffix(end).read_text() for end in (".out", ".err"))

    def _run(self, line):
        status, _, log = self._wait(self._start(["cbdsbl", *line.split()]))
        assert status == 0, log

    def _outcome(self, example, process):
        status, output, log = self._wait(process)
        label = example.text.strip().splitlines()[-1]
        if status:
            self.failures.append(f"{label}\n{log}")
        return {f"`{label}`: {fact}" for fact in (f"exits {status}", *outcomes.of_output(output))}

    def _stop_all(self):
        for process in self._running:
            for kill in os.kill, os.killpg:  # it leads a group only once it has started
                with suppress(ProcessLookupError):
                    kill(process, signal.SIGKILL)
            until(lambda process=process: self._ask(poll=process) is not None, "an agent's end")
        self._running.clear()
