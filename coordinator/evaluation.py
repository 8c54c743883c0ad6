"""Nodes' results, scored against the truth."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.results.files import UNSOLVED, NodeResult
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.metrics import decibels, nmse, nser


def score(results: Mapping[str, NodeResult], truth: Mapping[str, Array]) -> dict[str, Any]:
    """`nmse_db` and `nser` over all nodes and frames, and under `nodes` for each that has a truth.

    Unsolved frames and frames whose truth is zero are left out. With none left, a score is None.
    """
    scored = [site for site in results if site in truth]
    errors = {site: _frame_errors(site, results[site], truth[site]) for site in scored}
    every_frame = [frame for frames in errors.values() for frame in frames]
    return {**_means(every_frame), "nodes": {site: _means(errors[site]) for site in errors}}


def _frame_errors(site: str, result: NodeResult, truth: Array) -> list[tuple[float, float]]:
    """NMSE and NSER of each frame that counts. Snapshots with one support are one frame."""
    if truth.shape != result.x.shape:
        raise InputError(
            f"The truth of node {site} has shape {truth.shape}, but its x has shape "
            f"{result.x.shape}. Save the truth in the shape of x."
        )
    if not np.isfinite(truth).all():
        raise InputError(f"The truth of node {site} holds NaN or infinity. Correct or remove it.")
    support = np.atleast_2d(result.support)
    true_support = (truth != 0).reshape(*support.shape, -1).any(axis=-1)
    counts = true_support.any(axis=-1) & ~np.isin(result.status, UNSOLVED)
    x, true_x = (values.reshape(len(support), -1)[counts] for values in (result.x, truth))
    return list(zip(nmse(x, true_x), nser(support, true_support)[counts], strict=True))


def _means(frames: list[tuple[float, float]]) -> dict[str, float | None]:
    if not frames:
        return {"nmse_db": None, "nser": None}
    error, support_error = map(float, np.mean(frames, axis=0))
    return {"nmse_db": decibels(error) if math.isfinite(error) else None, "nser": support_error}
