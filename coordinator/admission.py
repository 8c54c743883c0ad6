"""Which agents the coordinator turns away, and what it tells them."""

from cbdsbl.coordinator.settings import SAME_GRID, Settings
from cbdsbl.errors import MalformedError, SetupError
from cbdsbl.protocol.addresses import dialable
from cbdsbl.protocol.messages import Register, RunConfig
from cbdsbl.recovery.methods import METHODS


def check_agent(message: Register, settings: Settings, config: RunConfig | None) -> None:
    """Raise if it cannot take part. `config` is that of the run, if there is one."""
    if message.role == "bridge":
        dialable(message.address or "", "--advertise")
        if not message.run and message.next_in is None:
            _check_first_release(message, settings)
        return
    if message.profile is None:
        raise MalformedError("a node registered with no profile")
    if message.run_config is not None and message.run_config.method not in METHODS:
        raise MalformedError(f"unknown method {message.run_config.method!r:.40}")
    if not message.profile.can_track:
        _check_first_release(message, settings)
    if message.profile.needs_masking and not settings.masked:
        raise SetupError(
            f"Node {message.site} requires masking. Start the coordinator with --masked."
        )
    if message.profile.grid is not None and settings.tracking:
        raise SetupError(
            f"Node {message.site} locates talkers, which every window does afresh. Start the "
            "coordinator with --mode lockstep."
        )
    if config and message.profile.grid != config.grid:
        raise SetupError(f"Node {message.site} does not locate on the run's grid. {SAME_GRID}")
    if config and message.profile.n != config.n:
        raise SetupError(
            f"Node {message.site} has n={message.profile.n}, and the run has "
            f"n={config.n}. Give it a phi with that many columns."
        )
    needed = config.noise_model if config and config.learn_noise else None
    if (message.profile.noise_model or 0) < (needed or 0):
        raise SetupError(
            f"Node {message.site} is of an older release, which learns the noise in "
            "another way than this run. Upgrade it, or restart the run with it present."
        )


def _check_first_release(message: Register, settings: Settings) -> None:
    agent = f"{message.role.capitalize()} {message.site}"
    if settings.tracking:
        raise SetupError(
            f"{agent} is of a release that has no track mode. "
            "Upgrade it, or start the coordinator with --mode lockstep."
        )
    if settings.elastic:
        raise SetupError(
            f"{agent} is of a release that cannot change its plan. "
            "Upgrade it, or start the coordinator without --serve and --quorum."
        )
