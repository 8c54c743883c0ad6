"""What `/healthz` says."""

from cbdsbl.agents.base import Agent
from cbdsbl.errors import listed
from cbdsbl.protocol.machine import Machine, Phase


def check_health(machine: Machine, now: float) -> tuple[bool, str]:
    """Whether it can do its own work, and why. An agent needs no coordinator for that."""
    name = machine.name
    if not isinstance(machine, Agent):
        return True, f"The {name} is {machine.phase.name.lower()}."
    if machine.phase in (Phase.JOINING, Phase.RUNNING) and (trouble := machine.trouble(now)):
        return False, f"{name}: {trouble}."
    if machine.phase is Phase.JOINING:
        return False, f"{name} has no plan yet."
    if machine.phase is not Phase.RUNNING:
        return True, f"{name} has finished."
    peers, others = machine.peers(now), "bridges" if machine.role == "node" else "nodes"
    if not peers:
        return True, f"{name} has no {others} in this plan."
    silent = [site for site, heard in peers.items() if not heard]
    text = f"{name} hears {len(peers) - len(silent)} of its {len(peers)} {others}."
    return len(silent) < len(peers), f"{text} Silent: {listed(silent)}." if silent else text
