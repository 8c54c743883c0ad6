"""`cbdsbl status`."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.text import Text
from typer import Argument, Option

from cbdsbl.cli.shared.config import read_member
from cbdsbl.cli.shared.options import Insecure, Keys, flag, option
from cbdsbl.cli.shared.overview_text import overview_text
from cbdsbl.cli.shared.service import serve
from cbdsbl.errors import MalformedError, SetupError, UnreachableError
from cbdsbl.protocol.addresses import dialable
from cbdsbl.protocol.driver import Driver, opened_links
from cbdsbl.protocol.keys import Security, read_bundle
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.protocol.machine import COORDINATOR, REGISTER_EVERY, Machine, Peer
from cbdsbl.protocol.messages import Message, Overview, Query

_WATCH_EVERY = 1.0  # seconds

Show = Callable[[Overview | str], None]  # an answer, or why there is none


def status(
    folder: Annotated[
        Path | None,
        Argument(
            metavar="DIR", help="A site's or the coordinator's, for its address and key.",
            callback=read_member, is_eager=True,
        ),
    ] = None,
    *,
    coordinator: Annotated[str, option("As tcp://HOST:PORT.", "ADDRESS")],
    keys: Keys = None,
    insecure: Insecure = False,
    wait: Annotated[float, option("Seconds to wait for an answer.")] = 5.0,
    as_json: Annotated[bool, Option("--json", envvar="CBDSBL_JSON", help="Print JSON.")] = False,
    watch: Annotated[bool, flag("--watch", "Show it anew every second, until Ctrl-C.")] = False,
) -> None:  # fmt: skip
    """Show who is up, who works with whom, and how each node does. Any bundle will do."""
    if not wait > 0:
        raise SetupError(f"--wait {wait:g} leaves no time for an answer. Give some seconds.")
    address = dialable(coordinator, "--coordinator")
    security = Security(None if keys is None else read_bundle(keys), insecure)
    security.allow(address)
    if watch:
        with _display(as_json) as show:
            serve(_run(_StatusWatch(str(address), wait, show), security))
    else:
        overview = run_blocking(ask(str(address), security, wait))
        print(json.dumps(_as_json(overview), indent=1) if as_json else overview_text(overview))


async def ask(address: str, security: Security, wait: float) -> Overview:
    query = _StatusQuery(address, wait)
    await _run(query, security)
    assert query.answer is not None
    return query.answer


async def _run(query: Machine, security: Security) -> None:
    with opened_links(query.name, security) as links:
        driver = Driver(query, links)
    await driver.run()


class _StatusQuery(Machine):
    """Repeats a Query until it is answered."""

    every = REGISTER_EVERY

    def __init__(self, address: str, wait: float) -> None:
        super().__init__("this query")
        self.addresses = {COORDINATOR: address}
        self.answer: Overview | None = None
        self._wait, self._next_query, self._heard = wait, 0.0, 0.0

    def handle(self, peer: Peer, message: Message, now: float) -> None:
        if not isinstance(message, Overview):
            raise MalformedError(f"a {type(message).__name__} answers no query")
        self.answer = message
        self._on_answer(message, now)

    def tick(self, now: float) -> None:
        if now - self._heard > self._wait:
            self._on_silence(
                f"No answer from the coordinator at {self.addresses[COORDINATOR]} in "
                f"{self._wait:g} s. Check the address and the firewall. If the run is over, "
                "`cbdsbl evaluate` shows its results.",
                now,
            )
        if now >= self._next_query:
            self._next_query = now + self.every
            self.send(COORDINATOR, Query())

    def _on_answer(self, overview: Overview, now: float) -> None:
        self.leave(now)

    def _on_silence(self, text: str, now: float) -> None:
        raise UnreachableError(text)


class _StatusWatch(_StatusQuery):
    """Outlasts a coordinator that it has once heard, which may be restarting."""

    every = _WATCH_EVERY

    def __init__(self, address: str, wait: float, show: Show) -> None:
        super().__init__(address, wait)
        self._show = show

    def _on_answer(self, overview: Overview, now: float) -> None:
        if self._heard != self._next_query:  # else it answers a query that was held up
            self._heard = self._next_query
            self._show(overview)

    def _on_silence(self, text: str, now: float) -> None:
        if self.answer is None:
            raise UnreachableError(text)
        if now >= self._next_query:
            self._show(text)


@contextmanager
def _display(as_json: bool) -> Iterator[Show]:
    """A terminal shows the latest answer; a pipe gets them all."""

    def text(shown: Overview | str) -> str:
        return shown if isinstance(shown, str) else overview_text(shown)

    if as_json:
        yield lambda shown: print(json.dumps(_as_json(shown)), flush=True)
    elif not sys.stdout.isatty():
        yield lambda shown: print(text(shown), end="\n\n", flush=True)
    else:
        with Console().screen() as screen:
            screen.update("Asking the coordinator.")
            yield lambda shown: screen.update(
                Text(text(shown), no_wrap=not isinstance(shown, str), overflow="ellipsis")
            )


def _as_json(shown: Overview | str) -> dict[str, object]:
    if isinstance(shown, str):
        return {"error": shown}
    return {"started": shown.started, "agents": [agent._asdict() for agent in shown.agents]}
