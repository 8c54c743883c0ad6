"""The paper's ten experiments, as panels of curves. study/README.md gives what they found."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from cbdsbl.study.comparisons import Comparisons
from cbdsbl.study.intervals import Interval
from cbdsbl.study.measurements import TRACED
from cbdsbl.study.parameters import Parameters

Statistic = Callable[[Comparisons, Parameters], Interval]
Measure = Callable[[Comparisons, Parameters, Any], Interval]  # given a curve's parameters and an x

OURS = ("paper", "fast")
ALL = ("M-SBL", *OURS, "DRL-1", "DCOMP", "DCOMP+", "DCSP", "DCSP+")
_SCHEMES = (*OURS, "D-ADMM", "CA-MoM", "EXTRA")
_VALUES = {"±1 values": Parameters(), "Gaussian values": Parameters(values="gaussian")}


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    params: Parameters
    measure: Measure
    log: str = ""  # the axes that are logarithmic


class Experiment(NamedTuple):
    title: str
    solvers: Sequence[str]
    xs: Sequence[float]
    panels: list[Panel]
    trials: int = 200  # where the paper gives no count


def _varying(field: str, statistic: Statistic) -> Measure:
    return lambda compare, params, x: statistic(compare, replace(params, **{field: x}))


def _rate(statistic: Statistic, field: str, unit: int) -> Measure:
    """The least m/n, when `field` is x times `unit`."""

    def measure(compare: Comparisons, params: Parameters, x: float) -> Interval:
        *rows, trials = _varying(field, statistic)(compare, params, round(x * unit))
        value, low, high = (m / params.n for m in rows)
        return Interval(value, low, high, int(trials))

    return measure


def _by_bridges(statistic: Statistic) -> Measure:
    vary = _varying("bridges", statistic)
    return lambda compare, params, x: vary(compare, params, round(x * params.nodes))


def _transition(title: str, statistic: Statistic) -> Experiment:
    measure = _rate(statistic, "k", Parameters().n)
    panel = Panel("L = 5, 30 dB", "Sparsity, k/n", "Least m/n", Parameters(nodes=5), measure)
    return Experiment(title, ALL, (0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6), [panel])


# fmt: off
EXPERIMENTS = {
    "messages": Experiment(
        "Messages to reach −20 dB, by consensus scheme",
        _SCHEMES, (10, 20, 30, 40),
        [
            Panel(title, "Nodes, L", "Vectors sent between sites", Parameters(admm_iter=exchanges),
                  _varying("nodes", Comparisons.messages_to_goal), log="y")
            for exchanges, title in ((1, "One exchange an iteration"), (2, "Two exchanges"))
        ],
        trials=500,
    ),
    "admm-iterations": Experiment(
        "Outer iterations against ADMM iterations",
        OURS, (1, 2, 3, 4, 6, 8, 10),
        [Panel("n = 100, m = 10, k = 5", "ADMM iterations per M-step", "Iterations to reach −20 dB",
               Parameters(n=100), _varying("admm_iter", Comparisons.iterations_to_goal))],
        trials=100,
    ),
    "convergence": Experiment(
        "Convergence to M-SBL, with one ADMM iteration per M-step",
        ALL[:3], (*range(1, 20), *range(20, TRACED + 1, 4)),
        [
            Panel(f"L = {nodes}, {snr} dB", "Iteration", "NMSE, dB",
                  Parameters(nodes=nodes, snr=snr, admm_iter=1), Comparisons.nmse_db_after)
            for nodes in (10, 20) for snr in (10, 20)
        ],
    ),
    "rho": Experiment(
        "Sensitivity to ρ",
        OURS, (0.01, 0.03, 0.1, 0.3, 0.5, 1, 2, 3, 10, 30, 100),
        [
            Panel(title, "Factor on the planned ρ (ρ_opt for paper)", label, Parameters(),
                  _varying("rho_factor", statistic), log="x")
            for title, label, statistic in (
                ("Speed", "Iterations until it stops", Comparisons.iterations),
                ("Error", "NMSE, dB", Comparisons.nmse_db),
            )
        ],
    ),
    "snr": Experiment(
        "NMSE and NSER against SNR",
        (*ALL, "bound"), (0, 5, 10, 15, 20, 25, 30, 35, 40),
        [
            Panel(title, "SNR, dB", label, params, _varying("snr", statistic))
            for title, params in _VALUES.items()
            for label, statistic in (("NMSE, dB", Comparisons.nmse_db), ("NSER", Comparisons.nser))
        ],
    ),
    "network-size": Experiment(
        "Least measurement rate for −20 dB, against network size",
        ALL, (1, 2, 5, 10, 20, 30, 40),
        [Panel("k/n = 0.1, 30 dB", "Nodes, L", "Least m/n", Parameters(),
               _rate(Comparisons.least_m_for_nmse, "nodes", 1))],
    ),
    "support": Experiment(
        "Exact support against m",
        ALL, (3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 30),
        [Panel("L = 10, 15 dB", "Measurements, m", "Trials exact at every node", Parameters(snr=15),
               _varying("m", Comparisons.exact))],
    ),
    "nmse-transition": _transition(
        "Phase transition: NMSE of −20 dB", Comparisons.least_m_for_nmse
    ),
    "support-transition": _transition(
        "Phase transition: 90% of the support at every node", Comparisons.least_m_for_support
    ),
    "failures": Experiment(
        "Tolerated failures against bridge density",
        OURS, (0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3),
        [
            Panel(title, "Share of sites that are bridges", label, Parameters(nodes=40),
                  _by_bridges(statistic))
            for title, label, statistic in (
                ("L = 40, with failures", "Share of sites that may fail", Comparisons.tolerated),
                ("With no failure", "Trials that reach −20 dB", Comparisons.intact_succeeds),
            )
        ],
        trials=100,
    ),
}
# fmt: on
