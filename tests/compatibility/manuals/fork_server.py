"""Starts examples by forking, so that the libraries load once and not for each of them.

It takes a JSON request on each line of stdin, and answers on stdout. Its PYTHONPATH decides which
cbdsbl the examples import.
"""

import importlib
import json
import os
import runpy
import sys
import traceback

LIBRARIES = "asyncio networkx scipy.linalg scipy.fft scipy.special typer rich.console zmq.asyncio"


def run(words, folder, log, text, variables):
    os.setsid()
    os.chdir(folder)
    os.environ.update(variables)
    source, sink = os.pipe()
    os.write(sink, text.encode())
    os.close(sink)
    os.dup2(source, 0)
    for descriptor, ending in (1, "out"), (2, "err"):
        os.dup2(os.open(f"{log}.{ending}", os.O_WRONLY | os.O_CREAT), descriptor)
    try:
        if words[0] == "cbdsbl":
            sys.argv = words
            runpy.run_module("cbdsbl", run_name="__main__", alter_sys=True)
        else:
            sys.argv = words[1:]
            print(json.dumps(shapes(runpy.run_path(words[1], run_name="__main__"))))
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    return 0


def shapes(variables):
    """Of a program's arrays, and of the fields of the objects that cbdsbl gave it."""
    found = {}
    for name, value in variables.items():
        if type(value).__module__.startswith("cbdsbl"):
            fields = {key: getattr(value, key) for key in dir(value) if not key.startswith("_")}
            found[name] = dict.fromkeys(fields) | shapes(fields)
        elif type(value).__name__ == "ndarray":
            found[name] = {f"shape {value.shape}": None}
    return found


def answer(request):
    if "poll" in request:
        ended, status = os.waitpid(request["poll"], os.WNOHANG)
        return os.waitstatus_to_exitcode(status) if ended else None
    if child := os.fork():
        return child
    status = 1
    try:
        status = run(**request)
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


if __name__ == "__main__":
    for library in LIBRARIES.split():
        importlib.import_module(library)
    for line in sys.stdin:
        print(json.dumps(answer(json.loads(line))), flush=True)
