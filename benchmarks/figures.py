"""What a benchmark's `run` yields: figures to check against targets, and rows to publish."""

from collections.abc import Iterator
from typing import NamedTuple


class Row(NamedTuple):
    """A row of the benchmark's table in docs/results.md."""

    label: str
    cells: dict[str, str]  # by the heading of the column


class Figure(NamedTuple):
    name: str
    value: float
    unit: str = "×"
    least: float | None = None
    most: float | None = None
    detail: str = ""  # the measurements behind a ratio

    @property
    def met(self) -> bool:
        above = self.least is None or self.value >= self.least
        return above and (self.most is None or self.value <= self.most)

    def __str__(self) -> str:
        bounds = (("at least", self.least), ("at most", self.most))
        target = ", ".join(f"{word} {bound:g}" for word, bound in bounds if bound is not None)
        verdict = f" [{target}: {'met' if self.met else 'MISSED'}]" if target else ""
        detail = f"\n    {self.detail}" if self.detail else ""
        return f"{self.name}: {self.value:.3g}{self.unit}{verdict}{detail}"


Results = Iterator[Figure | Row]


class MissingInputError(Exception):
    """The benchmark cannot be finished here, so its published figures stay as they are."""


def published(*figures: Figure) -> Results:
    """Each figure, and a row with its name and value."""
    for figure in figures:
        yield figure
        yield Row(figure.name, {"Measured": shown(figure.value, figure.unit)})


def shown(value: float, unit: str = "") -> str:
    """Three significant digits, or the whole number."""
    digits = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return digits.replace("-", "−") + unit


def db(value: float, places: int = 1) -> str:
    return f"{value:z.{places}f} dB".replace("-", "−")
