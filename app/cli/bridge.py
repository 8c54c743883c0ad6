"""`cbdsbl bridge`."""

from typing import Annotated

from cbdsbl.agents.runtime import Credentials, bridge_driver
from cbdsbl.cli.shared.options import Bind, grouped, option
from cbdsbl.cli.shared.service import joining, serve


@grouped("who", joining)
def bridge(
    who: Credentials,
    bind: Bind,
    advertise: Annotated[str | None, option("What nodes dial.", "ADDRESS", "--bind")] = None,
) -> None:
    """Run one site's bridge, which averages its neighbours' vectors."""

    async def work() -> None:
        await bridge_driver(who, bind, advertise).run()

    serve(work())
