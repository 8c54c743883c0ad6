"""The `cbdsbl` command."""

import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from typer import Typer


def main() -> None:
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(0))  # PID 1 has no default
    try:
        _run()
    except KeyboardInterrupt:
        sys.exit(130)
    except ModuleNotFoundError as error:
        from cbdsbl.errors import missing_packages

        if (message := missing_packages(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)  # the log may not have started
        sys.exit(2)


def _run() -> None:
    """The slow imports are made here, so that Ctrl-C during them is caught too."""
    if sys.argv[1:2] == ["site"]:  # before NumPy loads: BLAS would spin on the bridge's core
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from cbdsbl.cli.shared.output import start_logging
    from cbdsbl.errors import DiskFullError, InputError, SetupError, UnreachableError, log

    start_logging()
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        gc.disable()  # imports leave little garbage, but many objects to search for it
        from cbdsbl.cli.about import COMMANDS, application_of

        asked = [word for word in sys.argv[1:] if word in COMMANDS][:1]
        names_only = dict.fromkeys(COMMANDS, lambda: None)  # enough to suggest the nearest one
        application = _application(asked) if asked else application_of(names_only)
        gc.freeze()
        gc.enable()
        application(prog_name="cbdsbl")
    except (InputError, SetupError, UnreachableError) as error:
        log.error("%s", error)
        sys.exit({UnreachableError: 3, DiskFullError: 4}.get(type(error), 2))
    except MemoryError:
        log.error("Memory ran out. Give a smaller input, or more memory.")
        sys.exit(2)


def _application(asked: Sequence[str]) -> "Typer":
    """Imports only the commands asked for, which keeps agents light. With none, it has them all."""
    from cbdsbl.cli.about import COMMANDS, application_of

    names = [name for name in asked if name in COMMANDS] or COMMANDS
    modules = {name: importlib.import_module(f"cbdsbl.cli.{name}") for name in names}
    return application_of({name: getattr(module, name) for name, module in modules.items()})


if __name__ == "__main__":
    main()
