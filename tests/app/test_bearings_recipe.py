"""The recipe in docs/locating.md, run as it is printed."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage

import cbdsbl

PAGE = Path(__file__).parents[2] / "docs/locating.md"


@pytest.mark.parametrize(("end", "sources"), [(360, [0, 120]), (184, [0, 180])])
def test_a_source_at_an_end_of_the_grid_is_found_once(end, sources):
    def steering(bearings):  # six rings of 8 antennas
        angles = np.radians(bearings) - np.pi * np.arange(8)[:, None] / 4
        return np.exp(2j * np.pi * np.linspace(0.4, 0.6, 6)[:, None, None] * np.cos(angles))

    rng, grid = np.random.default_rng(1), np.arange(0, end, 4)
    waves, noise = (rng.standard_normal((6, rows, 8, 2)) @ [1, 1j] for rows in (2, 8))
    names = {"np": np, "scipy": scipy, "cbdsbl": cbdsbl, "grid": grid, "phi": steering(grid)}
    names["y"] = steering(np.array(sources)) @ waves + 0.15 * noise
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    exec(next(block for block in blocks if "peaks" in block), names)
    assert names["bearings"].tolist() == sources
