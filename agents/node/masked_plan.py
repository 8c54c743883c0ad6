"""What a node checks and sets up when it takes a plan, if masking is wanted or planned."""

from cbdsbl.agents.node.connections import Connections
from cbdsbl.errors import SetupError
from cbdsbl.protocol.messages import Assignment
from cbdsbl.recovery.methods import METHODS


def insist_on_masking(site: str, assignment: Assignment) -> None:
    """The coordinator checks too, but a node need not rely on that."""
    if not assignment.run_config.masked:
        raise SetupError(f"node {site} requires masking. Start the coordinator with --masked.")
    if exposing := [e.site for e in assignment.bridges if e.exposes and e.site != site]:
        raise SetupError(
            f"node {site} requires masking, and the plan exposes it to bridge {exposing[0]}. "
            "Link that site to more nodes, or leave --require-masking out."
        )


def set_up_masking(site: str, assignment: Assignment, connections: Connections) -> None:
    from cbdsbl.agents.node.masking import Masker  # an unmasked node never loads `cryptography`

    scale = METHODS[assignment.run_config.method].scale
    for entry in assignment.bridges:
        trusted = entry.site == site or bool(entry.exposes)
        masker = Masker(assignment.run, assignment.member, scale, trusted)
        connections.bridges[entry.site].masker = masker
