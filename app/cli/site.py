"""`cbdsbl site`."""

import contextvars
from enum import StrEnum
from typing import Annotated

from cbdsbl.agents.runtime import Credentials
from cbdsbl.agents.site import run_site
from cbdsbl.cli.node import NodeWork, node_options
from cbdsbl.cli.shared.config import site_config
from cbdsbl.cli.shared.options import Bind, grouped, option
from cbdsbl.cli.shared.service import joining, serve
from cbdsbl.protocol.driver import observer

Role = StrEnum("Role", "node bridge")


@grouped("folder", site_config)
@grouped("who", joining)
@grouped("work", node_options)
def site(
    folder: None,
    who: Credentials,
    work: NodeWork,
    bind: Bind = "tcp://*:7001",
    advertise: Annotated[
        str | None,
        option("What nodes dial.", "ADDRESS", "its address on the route to the coordinator"),
    ] = None,
    only: Annotated[Role | None, option("Run just this agent.", shown="both")] = None,
) -> None:
    """Run one site's node and bridge. Flags and CBDSBL_* variables override its site.toml."""
    if only == Role.node:
        serve(work.start(who))
        return
    node = None if only == Role.bridge else work.start(who)  # bad data is refused first
    context = contextvars.copy_context()
    if node is not None and observer.get() is not None:
        from cbdsbl.monitoring.server import watch_bridge_too

        context.run(watch_bridge_too)
    try:
        serve(run_site(who, node, bind, advertise, context, work.is_finite))
    finally:
        if node is not None:
            node.close()  # it never began if the bridge could not
