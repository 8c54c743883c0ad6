"""Sizes past which input is refused before it is loaded. Listed in docs/formats.md."""

from cbdsbl.errors import InputError

MAX_BYTES = 2**31  # of one file's arrays, unpacked
MAX_TEXT_BYTES = 2**29
MAX_TOPOLOGY_BYTES = 2**26
MAX_LINE = 1_000_000  # characters, in a table of links or positions
MAX_N = 1_000_000
MAX_M = 20_000
MAX_SITES = 10_000
MAX_LINKS = 1_000_000
MAX_MICROPHONES = 100_000
MAX_ID_BYTES = 128


def check_count(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"The number of {what} is over the limit of {limit:,}. Use fewer.")


def check_phi(source: object, name: str, shape: tuple[int, ...]) -> None:
    """Passes any array but a node's matrix."""
    if name.lower() == "phi" and len(shape) == 2 and (shape[0] > MAX_M or shape[1] > MAX_N):
        raise InputError(
            f"{source}: phi is at least {shape[0]}×{shape[1]}, over the limit of {MAX_M}×{MAX_N}. "
            "Use shorter frames."
        )


def check_columns(path: object, width: int) -> None:
    if width > MAX_SITES:
        raise InputError(
            f"{path} has {width:,} columns, over the limit of {MAX_SITES:,}. "
            "Transpose it so that each row is a sample, or split it."
        )
