"""A bridge's arithmetic: offers in, their mean out. Who to wait for is decided in `barrier`."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cbdsbl.agents.base import solver_config_of
from cbdsbl.agents.membership import Membership
from cbdsbl.errors import MalformedError
from cbdsbl.protocol.codec import encode
from cbdsbl.protocol.fixed_point import words_for
from cbdsbl.protocol.messages import (
    BRIDGE_LOST,
    MOVED_ON,
    TROUBLE,
    UNSETTLED,
    Average,
    FinalGamma,
    MaskInfo,
    Offer,
    Position,
    RunConfig,
)
from cbdsbl.protocol.vectors import format_for, pack_mask
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.config import LEVELS
from cbdsbl.recovery.consensus import prune

_HISTORY_FRAMES = 1024
_HISTORY_BYTES = 2**25


class ReceivedOffer(NamedTuple):
    position: Position
    flags: int
    values: Array  # in the format's steps
    membership: tuple[int, int]
    mask: MaskInfo | None
    ballot: bytes


Offers = Mapping[int, ReceivedOffer]  # by member


class Averager:
    """Remembers the last exchange, to repeat it, and recent frames' final γ, for latecomers."""

    def __init__(self, run: int, run_config: RunConfig) -> None:
        self.run, self.config, self.solver = run, run_config, solver_config_of(run_config)
        self.closed: Position = (-1, 0)
        self.group: frozenset[int] = frozenset()  # whose offers made the last mean
        self._format = format_for(self.solver.method.scale)
        self._incoming = words_for(self.solver.method.scale) if run_config.masked else self._format
        self._everything = np.ones(run_config.n + LEVELS, bool)
        self._active: Mask = self._everything  # of the shared vector, those not pruned
        self._active_count = len(self._active)
        self._membership = Membership(run_config.nodes)
        self._last = Average(run, 0, 0, 0, b"")
        self._history: OrderedDict[int, FinalGamma] = OrderedDict()
        self._history_size = min(_HISTORY_FRAMES, 1 + _HISTORY_BYTES // (8 * run_config.n))

    def read(self, offer: Offer) -> ReceivedOffer | None:
        """None if the offer leaves out indices by an agreement that this bridge does not know."""
        if (offer.mask is None) == bool(self.config.masked):
            raise MalformedError("an offer is masked and the run is not, or the other way round")
        values = self._incoming.view(offer.values)
        position, full = (offer.frame, offer.exchange), len(self._everything)
        if len(values) not in (full, 0):  # only a request to join a mask group can be empty
            if not (self._is_partial(position) and offer.member in self.group):
                if len(values) < full and self.solver.prunes:
                    return None
                raise MalformedError(f"an offer of {len(values)} values, for n={self.config.n}")
            if len(values) != self._active_count:
                raise MalformedError(f"an offer of {len(values)} values fits no agreed set")
        return ReceivedOffer(
            position,
            offer.flags & ~MOVED_ON,
            values,
            self._membership.read(offer.roster),
            offer.mask,
            offer.ballot or b"",
        )

    def close(self, position: Position, offers: Offers, flags: int, loss: bool) -> dict[int, bytes]:
        """Average the offers, and return the encoded answer for each member."""
        frame, exchange = position
        follows = self.closed == (frame, exchange - 1)
        before = self._active if follows else self._everything
        active_mask = before if self._is_partial(position) else self._everything
        size = len(active_mask) if active_mask is self._everything else self._active_count
        rows, votes = [], 0
        for offer in offers.values():
            rows.append(offer.values if len(offer.values) == size else offer.values[active_mask])
            flags |= offer.flags
            votes += offer.mask.vote if offer.mask else 0
        flags |= UNSETTLED if votes % 2**32 else 0
        mean = self._incoming.total(rows) / (len(rows) * self._format.steps)
        if frame != self.closed[0]:
            self._begin(frame)
        active = prune(mean, self.solver)
        if active is not None and np.count_nonzero(active) < len(active):
            kept = np.concatenate((active, self._everything[:LEVELS]))
            mean, active_mask = mean[kept], active_mask.copy()
            active_mask[active_mask] = kept
        if exchange > 1 and not follows and not flags & TROUBLE:
            flags, loss = flags | BRIDGE_LOST, True  # this bridge was restarted in mid-frame
        if flags & TROUBLE:
            counting = self._membership.epoch or any(o.membership[0] for o in offers.values())
            self._update_membership(offers, exchange if loss or not counting else 0)

        values, roster = self._format.pack(mean), self._membership.roster
        newcomers = offers.keys() - self.group if follows else set()
        self.closed, self.group, self._active = position, frozenset(offers), active_mask
        self._active_count = len(mean)
        ballot = max(offer.ballot for offer in offers.values()) or None
        narrow = (exchange == 1 and self.solver.prunes and not self.config.masked) or None
        self._last = Average(self.run, frame, exchange, flags, values, None, roster, ballot, narrow)
        same = active_mask is before or active_mask.tobytes() == before.tobytes()
        answer = encode(self._last) if same and not newcomers else self.repeat()
        return dict.fromkeys(offers, answer)

    def repeat(self) -> bytes:
        """The last answer, in a form that needs no earlier one."""
        return encode(self._last._replace(active=self._bitmap()))

    def recall(self, final: FinalGamma) -> None:
        """Take a γ from before a restart."""
        self._history[final.frame] = final

    def final_gamma(self, frame: int) -> FinalGamma:
        if frame == self.closed[0] and self._last.values:
            settled = not self._last.flags & UNSETTLED
            nodes, values, ballot = self._membership.count, self._last.values, self._last.ballot
            return FinalGamma(self.run, frame, nodes, settled, values, self._bitmap(), ballot)
        return self._history.get(frame) or FinalGamma(self.run, frame, 0, False, None, None)

    def _begin(self, frame: int) -> None:
        if self.group:
            self._history[self.closed[0]] = self.final_gamma(self.closed[0])
            if len(self._history) > self._history_size:
                self._history.popitem(last=False)
        self._membership = Membership(self.config.nodes)

    def _is_partial(self, position: Position) -> bool:
        frame, exchange = position
        iteration = (exchange - 1) // self.config.admm_iter + 1
        return self.closed == (frame, exchange - 1) and not self.solver.probes(iteration)

    def _update_membership(self, offers: Offers, new_epoch: int) -> None:
        self._membership.merge(new_epoch, 0)
        for offer in offers.values():
            self._membership.merge(*offer.membership)
        self._membership.merge(self._membership.epoch, sum(1 << member for member in offers))

    def _bitmap(self) -> bytes | None:
        return pack_mask(self._active[:-LEVELS]) if self.solver.prunes else None
