"""The one rule for `error_db` and `fit`, whatever the method, the mode and the input."""

from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask, at_least, at_most, either, inner, largest


class Verdict(NamedTuple):
    """Each field is a per-sensor number."""

    error_db: Array
    poor: Mask


def judge(
    error: Array | float,
    signal: Array | float,
    *,
    unexplained: Array | float = 0.0,
    network: Array | float = 0.0,
    approximate: Mask | bool = False,
    unfounded: Mask | bool = False,
) -> Verdict:
    """Judge an estimate whose energy is `signal`. The first three share any one unit.

    Args:
        error: The squared error that its model expects, or a leave-one-out error.
        signal: The estimate's own energy. With no error either, y is only noise and x = 0 is right.
        unexplained: The energy of x that could hide in what the model leaves of y.
        network: The share of the signal that the network as a whole leaves unexplained.
        approximate: Whether the model is known not to be exact, as when it has a tail.
        unfounded: Whether nothing speaks for the estimate: no data, or evidence against its model.
    """
    error = error + unexplained
    share = at_least(error / (error + signal + 1e-300), at_least(network, 1.0 * unfounded))
    share = at_most(at_least(share, constants.LEAST_NOISE), 1.0)
    inexact = np.asarray(approximate | (unexplained > 0))
    limit = either(inexact, constants.POOR_ERROR**2, constants.POOR_ERROR)
    return Verdict(10 * np.log10(share), share > limit)


def energy_of(powers: Array, x_unit: Array) -> Array:
    """The sum of powers that are on a sensor's scale, in proportion to the user's units."""
    return inner((x_unit / largest(x_unit)) ** 2, powers)
