"""A node's side of masking, towards one bridge. The bridge's side is in `bridge.masking`."""

import secrets

import numpy as np

from cbdsbl.agents.bridge.masking import covers
from cbdsbl.errors import MalformedError
from cbdsbl.protocol.fixed_point import words_for
from cbdsbl.protocol.masks import Identity, Masks
from cbdsbl.protocol.messages import MaskGroup, MaskInfo, Position
from cbdsbl.recovery.arrays import Array, Mask

_FEWEST = 2  # nodes of other sites than the bridge's; with one, the sum is that node's offer


class Masker:
    def __init__(self, run: int, member: int, scale: str, trusted: bool) -> None:
        """A `trusted` bridge may see this node's offers: it is its own, or the user allowed it."""
        self._run, self._words = run, words_for(scale)
        self._identity, self._trusted = Identity(member), trusted
        self._group: MaskGroup | None = None
        self._masks = Masks(self._identity, run, 0, [])
        self._position: Position = (-1, 0)
        self._plain: Array = np.empty(0)

    def join(self, group: MaskGroup) -> bool:
        """Take a group, unless it has too few others to mask with."""
        held = self._group
        if group.members is None:
            same = held is not None and held.number == group.number
            group = group._replace(members=held.members if held and same else [])
        members = group.members or []
        numbers = {entry.member for entry in members}
        if len(numbers) < len(members):
            raise MalformedError("a mask group names a member twice")
        if self._identity.public not in members:
            self._group = None  # the next offer brings this node's key
            return True
        if not self._trusted and len(numbers - {group.host}) < _FEWEST:
            return False
        if held is None or (held.number, held.members) != (group.number, members):
            self._masks = Masks(self._identity, self._run, group.number, members)
        self._group = group
        return True

    def mask(
        self,
        position: Position,
        offer: Array,
        active_mask: Mask | None,
        unsettled: bool,
        asked: bool,
    ) -> tuple[bytes, MaskInfo]:
        """The masked offer. Outside a group it is empty, and only asks to join one."""
        group = self._group
        key = self._identity.public.key if group is None or asked else None
        if group is None or not covers(group, position):
            return b"", MaskInfo(None if group is None else group.number, 0, key)
        plain = self._plain_at(position, offer, unsettled)
        masked = plain + self._masks.at(position, len(plain), self._words.dtype)
        values = masked[1:].reshape(len(offer), -1)
        info = MaskInfo(group.number, int(masked[0]) % 2**32, key)
        return (values if active_mask is None else values[active_mask]).tobytes(), info

    def _plain_at(self, position: Position, offer: Array, unsettled: bool) -> Array:
        """Fixed at its first use, so that no mask can ever cover two different values."""
        if position < self._position:
            raise RuntimeError(f"the masks of {position} are spent")
        if position > self._position:
            # Random, so that the sum shows whether anyone is unsettled, but not how many are.
            vote = np.array([1 + secrets.randbelow(2**32 - 1) if unsettled else 0])
            words = self._words.encode(offer).ravel()
            self._position, self._plain = position, np.append(vote.astype(words.dtype), words)
        return self._plain
