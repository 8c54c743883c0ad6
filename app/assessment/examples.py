"""What one method's error comes to in the signal itself."""

from typing import Any

import numpy as np

from cbdsbl.assessment.methods import Row
from cbdsbl.assessment.sampling import Sample
from cbdsbl.recovery.arrays import Array, power
from cbdsbl.recovery.metrics import nmse

_BARS = "▁▂▃▄▅▆▇█"
_DRAWN = 84  # samples that fit a terminal's line


def in_signal(sample: Sample, row: Row, errors: Array) -> dict[str, Any]:
    """`errors` are those of the scored samples, as frames × channels × samples."""
    names, n = sample.calibration.names, row.frame
    true = sample.frames_of(sample.picked, n).samples.reshape(-1, n, len(names)).swapaxes(1, 2)
    errors = errors if np.iscomplexobj(true) else errors.real
    centred = true - true.mean(axis=-1, keepdims=True)
    ratios = np.where((true != true[..., :1]).any(axis=-1), nmse(centred + errors, centred), np.nan)
    ranked = ratios.argsort(axis=None)[: np.isfinite(ratios).sum()]  # flat frames sort last
    span = sample.stretches.shape[1]

    def stretch(kind: str, place: int) -> dict[str, Any]:
        frame, channel = divmod(int(place), len(names))
        picked, within = divmod(frame, span // n)
        pair = np.array([true[frame, channel], true[frame, channel] + errors[frame, channel]])
        return {
            "kind": kind,
            "channel": names[channel],
            "start": int(sample.picked[picked]) * span + within * n,
            "true": pair[0].real.tolist(),
            "recovered": pair[1].real.tolist(),
            "real_part": np.iscomplexobj(true),
        }

    rms, swing = (np.sqrt(power(each).mean(axis=(0, 2))).tolist() for each in (errors, centred))
    worst = np.abs(errors).max(axis=(0, 2)).tolist()
    return {
        "row": row._asdict(),
        "channels": [
            {"name": name, "rms_error": rms[j], "largest_error": worst[j], "rms_swing": swing[j]}
            for j, name in enumerate(names)
        ],
        "stretches": [stretch("typical", ranked[len(ranked) // 2]), stretch("worst", ranked[-1])],
    }


def error_title(signal: dict[str, Any]) -> str:
    row = signal["row"]
    method = "the fitted encoder" if row["method"] == "fitted" else row["method"]
    return (
        f"Error in the signal's own unit, for {method} with {row['m']} of {row['frame']} values "
        f"and the {row['basis']} basis"
    )


def error_table(signal: dict[str, Any]) -> list[list[str]]:
    """With its heads. The swing is the signal about each frame's mean."""
    keys = "rms_error", "largest_error", "rms_swing"
    lines = [[own["name"], *(_figure(own[key]) for key in keys)] for own in signal["channels"]]
    return [["channel", "RMS error", "largest error", "RMS swing"], *lines]


def stretch_title(stretch: dict[str, Any]) -> str:
    which = "A typical" if stretch["kind"] == "typical" else "The worst scored"
    return f"{which} frame of channel {stretch['channel']}{' (real part)' * stretch['real_part']}"


def as_bars(stretch: dict[str, Any]) -> list[str]:
    """A title, then the true and the recovered samples around the greatest swing, on one scale."""
    pair = np.array([stretch["true"], stretch["recovered"]])
    peak = int(abs(pair[0] - pair[0].mean()).argmax())
    first = max(min(peak - _DRAWN // 2, pair.shape[1] - _DRAWN), 0)
    pair = pair[:, first : first + _DRAWN]
    low, high, start = pair.min(), pair.max(), stretch["start"] + first
    levels = np.digitize(pair, np.linspace(low, high, len(_BARS) + 1)[1:-1])
    true, recovered = ("".join(_BARS[level] for level in own) for own in levels)
    return [
        f"{stretch_title(stretch)}, from sample {start:,}, between {low:.5g} and {high:.5g}:",
        f"     true  {true}",
        f"recovered  {recovered}",
    ]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"
