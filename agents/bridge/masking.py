"""A bridge's side of masking. A *mask group* is the set of nodes whose masks cancel.

Two sums for one exchange, with and without a node, would give that node's offer away. So nodes ask
to join before each frame's first offer, and nobody is added to a group that may have been used.
"""

from collections.abc import Mapping

from cbdsbl.errors import MalformedError
from cbdsbl.protocol.limits import KEY_BYTES
from cbdsbl.protocol.messages import MaskGroup, MaskInfo, MemberKey, Offer, Position


def covers(group: MaskGroup, position: Position) -> bool:
    frame, exchange = position
    later = group.lasting and exchange > group.exchange
    return frame == group.frame and (exchange == group.exchange or later)


class MaskGroups:
    def __init__(self, run: int, first_number: int, host: int | None) -> None:
        self.current = MaskGroup(run, 0, 0, first_number, False, False, host, [])
        self._keys: dict[int, bytes] = {}
        self._members: dict[int, bytes] = {}

    def learn_key(self, offer: Offer) -> bool:
        """Whether the sender's key is now known."""
        if offer.mask is not None and offer.mask.key is not None:
            if len(offer.mask.key) != KEY_BYTES:
                raise MalformedError(f"a key of {len(offer.mask.key)} bytes")
            self._keys[offer.member] = offer.mask.key
        return offer.member in self._keys

    def shuts_out(self, member: int, position: Position) -> bool:
        if position < (self.current.frame, self.current.exchange):
            return True
        return covers(self.current, position) and member not in self._members

    def needs_repeating(self, offer: Offer) -> bool:
        """The sender is in the group just formed, and has not heard of it."""
        group = self.current
        return (
            (offer.frame, offer.exchange) == (group.frame, group.exchange)
            and self._members.get(offer.member) == self._keys[offer.member]
            and not (offer.values and offer.mask and offer.mask.group == group.number)
        )

    def is_whole(self, position: Position, masked_in: Mapping[int, int | None]) -> bool:
        """Whether these members' masks cancel, given the group of each one's offer."""
        whole = dict.fromkeys(self._members, self.current.number)
        return covers(self.current, position) and masked_in == whole

    def form(
        self, position: Position, infos: Mapping[int, MaskInfo], lasting: bool, moved_on: bool
    ) -> dict[int, MaskGroup]:
        """Form a group of these members, and return what to tell each of them."""
        keys = {member: self._keys[member] for member in infos}
        run, number, host = self.current.run, self.current.number, self.current.host
        if keys != self._members:
            number = (number + 1) % 2**32
        members = [MemberKey(*entry) for entry in sorted(keys.items())]
        self.current = MaskGroup(run, *position, number, lasting, moved_on, host, members)
        self._members, brief = keys, self.current._replace(members=None)
        return {
            member: brief if info.group == number else self.current
            for member, info in infos.items()
        }
