"""All that a node holds for the length of one frame."""

from dataclasses import dataclass, field
from enum import Enum, auto

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.frame_solver import FrameSolver
from cbdsbl.formats.results.fit import fit_of
from cbdsbl.protocol.messages import (
    ALARM,
    BRIDGE_LOST,
    NODE_LOST,
    TROUBLE,
    Activity,
    FinalGamma,
    Position,
)
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.estimate import Recovered

_EVENTS = {NODE_LOST: "node_lost", BRIDGE_LOST: "bridge_lost", ALARM: "standby"}


class Step(Enum):
    COMPUTING = auto()
    EXCHANGING = auto()  # the offers are out


class Role(Enum):
    """A bridge's role in the frame. It only ever moves down this list."""

    SPARE = auto()
    IN_USE = auto()
    OWES_GAMMA = auto()  # it went on without this node, and will send the final γ
    LOST = auto()


@dataclass(slots=True)
class Frame:
    number: int
    y: Array
    solver: FrameSolver
    began: float
    computing: float = 0.0  # seconds
    step: Step = Step.COMPUTING
    sitting_out: bool = False  # the step is suspended until a final γ comes, or none can
    cut_short: bool = False  # by the budget
    roles: dict[str, Role] = field(default_factory=dict)  # by bridge
    final: tuple[FinalGamma, Array, Mask | None] | None = None  # with its vector and active mask

    @property
    def position(self) -> Position:
        return self.number, self.solver.exchange

    def awaits(self, bridge: str, exchange: int) -> bool:
        """Whether this bridge has yet to answer an offer of that exchange."""
        coupling = self.solver.couplings.get(bridge)
        is_open = self.step is Step.EXCHANGING and exchange == self.solver.exchange
        return is_open and coupling is not None and not coupling.answered

    def activity(self, bridge: str) -> Activity:
        if self.sitting_out or self.roles[bridge] is Role.LOST:
            return Activity.SITTING_OUT
        if self.step is Step.COMPUTING:
            return Activity.COMPUTING
        return Activity.WAITING if self.awaits(bridge, self.solver.exchange) else Activity.HELD

    def lose(self, bridge: str) -> None:
        if self.roles[bridge] in (Role.IN_USE, Role.OWES_GAMMA):
            self.solver.couplings.pop(bridge, None)
            self.solver.alert(BRIDGE_LOST | ALARM, loss=True)
        self.roles[bridge] = Role.LOST

    def give_up_waiting(self) -> bool:
        """Go on alone, if no bridge is left that could tell this frame's γ."""
        if Role.OWES_GAMMA in self.roles.values():
            return False
        self.roles = dict.fromkeys(self.roles, Role.LOST)
        self.solver.alert(BRIDGE_LOST, loss=True)
        self.sitting_out = False
        return True

    def estimate(
        self, found: Recovered, nodes: int, final: FinalGamma | None, first: bool
    ) -> Estimate:
        """Only a node's `first` estimate keeps the stopping measure of each iteration."""
        solver = self.solver
        flags = solver.flags | NODE_LOST if nodes < solver.config.nodes else solver.flags
        events = tuple(name for flag, name in _EVENTS.items() if flags & flag)
        if final is not None:
            status, events = "late", (*events, "dropped")
        elif not solver.flags & TROUBLE:
            status = "complete"
        else:
            status = "alone" if nodes == 1 else "degraded"
        converged = solver.converged if final is None else final.settled
        effort = solver.iteration, solver.exchange
        changes = tuple(solver.changes) if first else ()
        return estimate_from(
            found, self.number, self.y, status, events, nodes, converged, *effort, changes
        )


def estimate_from(
    found: Recovered,
    frame: int,
    y: Array,
    status: str,
    events: tuple[str, ...],
    nodes: int,
    converged: bool,
    iterations: int,
    exchanges: int,
    changes: tuple[float, ...] = (),
    gamma_age: float | None = 0.0,
) -> Estimate:
    return Estimate(
        frame=frame,
        x=found.x[:, 0] if y.ndim == 1 else found.x,
        support=found.support,
        gamma=found.gamma,
        std=found.std,
        noise_var=found.noise_var.item(),
        status=status,
        events=events,
        nodes=nodes,
        converged=converged,
        iterations=iterations,
        exchanges=exchanges,
        changes=changes,
        error_db=found.error_db.item(),
        fit=fit_of(found.poor.item()),
        missing=int(found.missing.item()),
        gamma_age=gamma_age,
    )
