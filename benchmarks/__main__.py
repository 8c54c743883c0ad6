"""Run benchmarks, and update docs/results.md. Exits with 1 if a figure misses its target."""

import argparse
import importlib
import logging
import os
import sys

from benchmarks import results
from benchmarks.figures import MissingInputError, Row
from benchmarks.results import NAMES


def measure(name: str) -> bool:
    """Whether every target was met. The rows are published either way."""
    met, rows = True, []
    try:
        for result in importlib.import_module(f"benchmarks.{name}").run():
            if isinstance(result, Row):
                rows.append(result)
            else:
                print(result, flush=True)
                met &= result.met
    except MissingInputError as error:
        print(f"Not finished, so its published figures stay as they were: {error}.")
        return met
    if rows:
        results.record(name, rows)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--page", action="store_true", help="only write the page from the file")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    if arguments.page:
        results.write_page()
        return 0
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for both sides of every ratio
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    logging.getLogger("cbdsbl").setLevel(logging.ERROR)  # many scenes are hopeless on purpose
    met = True
    for name in arguments.names or NAMES:
        print(f"\n== {name}", flush=True)
        met &= measure(name)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
