"""Whether a node knows that it does not fit, and whether it then harms the others."""

from collections.abc import Iterator
from itertools import product

from benchmarks.figures import Figure
from testbed.fit import (
    FAULTS,
    HEALTHY,
    MISFITS,
    extra_index,
    harm,
    healthy_share,
    misfit_share,
    passing_fault,
)
from testbed.solving import (
    in_parallel,
    noise_label,
)

ROWS = 10, 20


def run(trials: int = 100) -> Iterator[Figure]:
    for known in (True, False):
        noise, few = noise_label(known), max(trials // 5, 2)
        misfits = list(product(MISFITS, ROWS, [known], [trials]))
        for (kind, m, *_), share in zip(misfits, in_parallel(misfit_share, misfits), strict=True):
            yield Figure(f"Poor, {kind}, m = {m}, {noise}", share, "%", least=95)
        shares = in_parallel(healthy_share, product(HEALTHY, [known], [trials]))
        for name, share in zip(HEALTHY, shares, strict=True):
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
            yield Figure(name, loss, " dB", most=1)
        extras = in_parallel(extra_index, product(ROWS, [known], [trials]))
        for m, (share, error) in zip(ROWS, extras, strict=True):
            yield Figure(f"Own index found (NMSE {error:.1f} dB), m = {m}, {noise}", share, "%")
        before, during, after = passing_fault(known, few)
        detail = f"{before:.0f}% before it and {during:.0f}% during it"
        yield Figure(f"Poor after a fault has passed, {noise}", after, "%", most=5, detail=detail)
