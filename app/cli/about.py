"""`cbdsbl` with no command: its description, the list of commands, and `--version`."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from typer import Exit, Option, Typer
from typer.core import TyperGroup

# The summaries are kept here so that listing the commands imports none of them.
_GROUPS = {
    "Try it": {
        "demo": "Watch radios find the occupied channels together.",
        "inspect": "Show how a recording is read, and what is left out.",
        "assess": "Find out whether cbdsbl pays on a recording.",
        "size": "Find by simulation how many measurements a node needs.",
    },
    "Solve a problem on this machine": {
        "locate": "Find who talks where, from the sound of microphone arrays.",
        "generate": "Write a random problem whose answer is known.",
        "compress": "Turn a multi-channel recording into a problem.",
        "run": "Solve a problem with a process for each node and bridge.",
        "simulate": "Solve a problem with the same agents, in one process.",
    },
    "Read the results": {
        "evaluate": "Report on saved results, and score them against the truth.",
        "export": "Write the recovered signals as one table.",
        "report": "Show a run as one self-contained HTML page.",
    },
    "Set up a network": {
        "init": "Write a keyed network: a folder for each machine.",
        "plan": "Show which sites must run a bridge, and the ADMM settings.",
        "keys": "Make the keys for the sites and the coordinator.",
        "encoder": "Write a gateway's file, and a C header for its sensor.",
        "compose": "Write a Compose file with a container for each agent.",
        "provision": "Give each service of a Compose file its own data and key.",
    },
    "Run a network": {
        "coordinator": "Hand out the plan, and collect the results.",
        "site": "Run one site's node and bridge, from its folder.",
        "bridge": "Run one site's bridge, which averages its nodes' vectors.",
        "node": "Run one sensor's node, on a file or on a stream.",
        "status": "Show who is up, who works with whom, and how each node does.",
    },
    "Study the method": {"reproduce": "Repeat the paper's experiments."},
}
COMMANDS = tuple(name for summaries in _GROUPS.values() for name in summaries)
_READ_ENVIRONMENT = ("coordinator", "site", "bridge", "node", "status")


class GroupedHelp(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for title, summaries in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), text) for name, text in summaries.items()])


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


def application_of(commands: Mapping[str, Callable[..., None]]) -> Typer:
    application = Typer(
        cls=GroupedHelp,
        callback=about,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name, command in commands.items():
        prefix = {"auto_envvar_prefix": "CBDSBL"} if name in _READ_ENVIRONMENT else {}
        application.command(name, context_settings=prefix)(command)
    return application
