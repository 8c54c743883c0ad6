"""Nodes that do not fit.

Ten nodes run the default method with n = 50, with the noise known and learnt. The misfits are a
dense signal, a wrong basis and a wrong seed, at m = 10 and 20. The faulty node has a wrong Φ,
shifted rows or a broken sensor. Each row gives the worst of these cases; on other scenes fewer
misfits are marked, and with `--method paper` a faulty node costs the others far more.

*Sweep* draws each trial anew: 2 to 10 nodes, n from 50 to 200, k from 3 to 10, m from 0.9k to 4k,
and 10 to 40 dB. One trial in 8 is dense, and many are hopeless.
"""

import secrets
from itertools import product

from benchmarks.figures import Figure, Results, published
from testbed.fit import (
    FAULTS,
    HEALTHY,
    MISFITS,
    extra_index,
    harm,
    healthy_share,
    levels_honesty,
    misfit_share,
    passing_fault,
    sweep,
)
from testbed.solving import (
    in_parallel,
    noise_label,
)

ROWS = 10, 20


def verdicts(trials: int, seed: int) -> Results:
    for name, measure, count in (
        ("Sweep", sweep, 10 * trials),
        ("Levels", levels_honesty, max(trials // 20, 1)),
    ):
        cases = list(in_parallel(measure, product((True, False), [count], [seed])))
        for known, (wrong, boastful, timid) in zip((True, False), cases, strict=True):
            where = f"*{name}*, {noise_label(known)}"
            figures = (
                Figure(f"`good` answers above −3 dB, {where}", wrong, "%", most=1),
                Figure(f"`good` answers 6 dB worse than claimed, {where}", boastful, "%", most=3),
                Figure(f"`poor` among answers under −10 dB, {where}", timid, "%", most=8),
            )
            yield from published(*figures) if name == "Sweep" else figures


def run(trials: int = 100, seed: int | None = None) -> Results:
    yield from verdicts(trials, secrets.randbits(32) if seed is None else seed)
    marked, false_alarms, losses = [], [], []
    for known in (True, False):
        noise, few = noise_label(known), max(trials // 5, 2)
        misfits = list(product(MISFITS, ROWS, [known], [trials]))
        for (kind, m, *_), share in zip(misfits, in_parallel(misfit_share, misfits), strict=True):
            marked.append(share)
            yield Figure(f"Poor, {kind}, m = {m}, {noise}", share, "%", least=95)
        shares = in_parallel(healthy_share, product(HEALTHY, [known], [trials]))
        for name, share in zip(HEALTHY, shares, strict=True):
            false_alarms.append(share)
            yield Figure(f"Poor though healthy, {name}, {noise}", share, "%", most=1)
        faults = [
            (f, known, masked, few if masked else trials)
            for masked in (False, True)
            for f in FAULTS
        ]
        for (fault, _, masked, _), (loss, error) in zip(
            faults, in_parallel(harm, faults), strict=True
        ):
            name = f"Others' loss (to {error:.1f} dB), {fault}, {noise}{', masked' * masked}"
            losses.append(loss)
            yield Figure(name, loss, " dB", most=1)
        extras = in_parallel(extra_index, product(ROWS, [known], [trials]))
        for m, (share, error) in zip(ROWS, extras, strict=True):
            yield Figure(f"Own index found (NMSE {error:.1f} dB), m = {m}, {noise}", share, "%")
        before, during, after = passing_fault(known, few)
        detail = f"{before:.0f}% before it and {during:.0f}% during it"
        yield Figure(f"Poor after a fault has passed, {noise}", after, "%", most=5, detail=detail)
    yield from published(
        Figure("Misfits marked `poor`", min(marked), "%"),
        Figure("Answers marked `poor` in ten healthy scenes", max(false_alarms), "%"),
        Figure("What nine nodes lose to a faulty one", max(losses), " dB"),
    )
