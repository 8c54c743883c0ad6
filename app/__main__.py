"""The `cbdsbl` command."""

import gc
import importlib
import io
import signal
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from typer import Typer

_READ_ENVIRONMENT = ("coordinator", "bridge", "node", "status")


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
    from cbdsbl.cli.shared.output import start_logging
    from cbdsbl.errors import InputError, SetupError, UnreachableError, log

    start_logging()
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        gc.disable()  # imports leave little garbage, but many objects to search for it
        from cbdsbl.cli.about import COMMANDS

        asked = [word for word in sys.argv[1:] if word in COMMANDS][:1]
        application = _application(asked) if asked else _overview()
        gc.freeze()
        gc.enable()
        application(prog_name="cbdsbl")
    except (InputError, SetupError, UnreachableError) as error:
        log.error("%s", error)
        sys.exit(3 if isinstance(error, UnreachableError) else 2)
    except MemoryError:
        log.error("Memory ran out. Give a smaller input, or more memory.")
        sys.exit(2)


def _application(asked: Sequence[str]) -> "Typer":
    """Imports only the commands asked for, which keeps agents light. With none, it has them all."""
    from cbdsbl.cli.about import COMMANDS

    application = _without_commands()
    for name in [name for name in asked if name in COMMANDS] or COMMANDS:
        command = getattr(importlib.import_module(f"cbdsbl.cli.{name}"), name)
        prefix = {"auto_envvar_prefix": "CBDSBL"} if name in _READ_ENVIRONMENT else {}
        application.command(name, context_settings=prefix)(command)
    return application


def _overview() -> "Typer":
    """For a line that names no command. The names alone let Typer suggest the nearest one."""
    from cbdsbl.cli.about import COMMANDS

    application = _without_commands()
    for name in COMMANDS:
        application.command(name)(lambda: None)
    return application


def _without_commands() -> "Typer":
    from typer import Typer

    from cbdsbl.cli.about import GroupedHelp, about

    application = Typer(
        cls=GroupedHelp,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(about)
    return application


if __name__ == "__main__":
    main()
