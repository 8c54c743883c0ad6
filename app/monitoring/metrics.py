"""The metrics: counts, times and states, and nothing of y, x, γ or the support."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, cast

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)

from cbdsbl.agents.base import Agent
from cbdsbl.agents.node.backlog import LATENCY_BOUNDS
from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.agents.node.stats import Stats
from cbdsbl.formats.results.fit import GOOD, POOR
from cbdsbl.monitoring.health import check_health
from cbdsbl.protocol.driver import Driver
from cbdsbl.protocol.machine import Machine
from cbdsbl.protocol.messages import Overview

if TYPE_CHECKING:  # an agent does not load the planner
    from cbdsbl.coordinator.machine import CoordinatorMachine

# A series that first appears at 1 shows no increase, so these are there from the start.
_STATUSES = dict.fromkeys(("complete", "degraded", "late", "alone", "skipped"), 0)

Values = float | Mapping[str, float]  # one, or one for each value of a label


def metrics_of(driver: Driver) -> Iterator[Metric]:
    yield _counter("sent_bytes", "Bytes of messages sent.", driver.sent)
    yield _counter("received_bytes", "Bytes of messages received.", driver.received)
    faults = sum(fault.count for fault in driver.link_faults.values())
    yield _counter("link_faults", "Failed handshakes, lookups and frames.", faults)
    yield from metrics_of_machine(driver.machine, driver.now)


def metrics_of_machine(machine: Machine, now: float) -> Iterator[Metric]:
    role, site = (machine.role, machine.site) if isinstance(machine, Agent) else ("coordinator", "")
    yield InfoMetricFamily("cbdsbl", "Who this process is.", {"role": role, "site": site})
    yield _gauge("healthy", "1 if /healthz answers 200.", check_health(machine, now)[0])
    yield _counter("dropped_messages", "Messages dropped or refused.", machine.dropped.count)
    if isinstance(machine, Agent):
        yield from _of_agent(machine, now)
    else:
        yield from _of_network(cast("CoordinatorMachine", machine).overview(now))
    if isinstance(machine, NodeMachine):
        yield from _of_frames(machine.stats, now)


def _of_agent(agent: Agent, now: float) -> Iterator[Metric]:
    peers = {site: bool(heard) for site, heard in agent.peers(now).items()}
    yield _gauge("peer_up", "1 if it hears this bridge or node.", peers, "peer")
    silence = max(agent.coordinator_silence(now), 0)
    yield _gauge("coordinator_silence_seconds", "Time without the coordinator's answer.", silence)


def _of_frames(stats: Stats, now: float) -> Iterator[Metric]:
    fit, backlog = stats.fit, stats.backlog
    yield _counter("frames", "Frames, by status.", _STATUSES | dict(stats.statuses), "status")
    fits = {GOOD: fit.frames - fit.poor_frames, POOR: fit.poor_frames}
    yield _counter("judged_frames", "Answered frames, by fit.", fits, "fit")
    yield _counter("rejected_inputs", "Inputs that could not be used.", stats.rejected)
    yield _counter("missing_measurements", "Values lost from answered frames.", fit.missing)
    yield _gauge("queued_frames", "Frames that wait for an answer.", len(backlog))
    yield _gauge("lag_seconds", "The latest latency, or the oldest frame's wait.", backlog.lag(now))
    age = math.inf if stats.agreed_at is None else max(now - stats.agreed_at, 0)
    yield _gauge("gamma_age_seconds", "Time since the network updated the prior in use.", age)
    if (supply := stats.supply).is_stream:
        yield _gauge("input_age_seconds", "Time since the last usable input.", supply.age(now))
        yield _gauge("broker_up", "1 if connected to this broker.", supply.brokers(), "broker")
        yield _counter("lost_sessions", "Sessions that its broker lost.", supply.lost_sessions())
    buckets = zip([*map(str, LATENCY_BOUNDS), "+Inf"], accumulate(backlog.latencies), strict=True)
    yield HistogramMetricFamily(
        "cbdsbl_frame_latency_seconds", "From a frame's arrival to its estimate.",
        list(buckets), backlog.seconds,
    )  # fmt: skip


def _of_network(overview: Overview) -> Iterator[Metric]:
    yield _gauge("started", "1 once the run has a plan.", overview.started)
    states = GaugeMetricFamily(
        "cbdsbl_agent_state", "1 for each agent's state.", labels=["role", "site", "state"]
    )
    links: Counter[str] = Counter(working=0, broken=0)
    for agent in overview.agents:
        states.add_metric([agent.role, agent.site, agent.state], 1)
        if agent.role == "bridge":
            links["working"] += len(agent.working_with or ())
            links["broken"] += len(agent.cut_off_from or ())
    yield states
    yield _gauge("links", "Planned links between nodes and bridges.", links, "state")


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    values: Values,
    label: str = "",
) -> Metric:
    if not isinstance(values, Mapping):
        return kind(f"cbdsbl_{name}", text, values)
    family = kind(f"cbdsbl_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


_counter = partial(_family, CounterMetricFamily)
_gauge = partial(_family, GaugeMetricFamily)
