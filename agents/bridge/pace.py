"""Finds the member that a bridge spends its time waiting for."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from cbdsbl.agents.base import log
from cbdsbl.agents.bridge.member import Member

_WINDOW = 10.0  # seconds over which waits are added up
_REPEAT_AFTER = 60.0
_NOTICEABLE = 0.01  # seconds an exchange; less is the operating system's scheduling


class PaceWatch:
    def __init__(self, name: str, members: Mapping[int, Member], now: float) -> None:
        self._name, self._members = name, members
        self._since, self._exchanges = now, 0
        self._waits: defaultdict[int, float] = defaultdict(float)
        self._first_waits: defaultdict[int, float] = defaultdict(float)
        self._quiet_until = 0.0

    def add(self, exchange: int, group: Collection[int], now: float) -> None:
        """Count an exchange that these members have closed. Names someone once a minute."""
        if len(group) > 1:
            *_, second_last, last = sorted(group, key=lambda number: self._members[number].offered)
            wait = self._members[last].offered - self._members[second_last].offered
            self._exchanges += 1
            self._waits[last] += wait
            if exchange == 1:
                self._first_waits[last] += wait
        if now - self._since < _WINDOW:
            return
        if self._waits and now >= self._quiet_until:
            self._judge(now)
        self._since, self._exchanges = now, 0
        self._waits.clear()
        self._first_waits.clear()

    def _judge(self, now: float) -> None:
        number = max(self._waits, key=self._waits.__getitem__)
        wait, span = self._waits[number], now - self._since
        if wait < max(span / 2, _NOTICEABLE * self._exchanges):
            return
        self._quiet_until = now + _REPEAT_AFTER
        member, for_input = self._members[number], self._first_waits[number] > wait / 2
        cause = "its frames come late" if for_input else "its link or its processor is slow"
        beyond = ", or it is waiting for another bridge" if member.relay else ""
        log.warning(
            f"{self._name}: node {member.site} sets the pace. The others waited for it "
            f"{min(wait / span, 1):.0%} of the time: {cause}{beyond}. Mend that, or use --mode "
            "track, where a slow node holds nobody up"
        )
