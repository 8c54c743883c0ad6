"""`cbdsbl` with no command: its description, and `--version`."""

from typing import Annotated

from typer import Exit, Option


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version  # too slow to import for every agent

        print(f"cbdsbl {version('cbdsbl')}")
        raise Exit


def about(
    version: Annotated[
        bool,
        Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Decentralized joint-sparse recovery: sensors agree on a prior, and keep their data."""
