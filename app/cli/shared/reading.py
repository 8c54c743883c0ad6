"""The options that say how to read a recording, and how to encode it."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import flag, grouped, option, split_names
from cbdsbl.errors import printable
from cbdsbl.formats.recordings.reader import Recording, read_recording
from cbdsbl.formats.text.tables import Hints

_hint = partial(option, rich_help_panel="When the file leaves it open")

BasisName = Annotated[str, option("Where frames are sparse: dct, dft, wavelet or identity.")]
Calibration = Annotated[
    Path | None, option("Fit the encoder to this recording.", "CALIBRATION", "random rows")
]


@dataclass(frozen=True)
class Reading:
    columns: list[str] | None
    hints: Hints

    def read(self, path: Path) -> Recording:
        return read_recording(path, self.columns, self.hints)

    def read_calibration(self, path: Path) -> Recording:
        """Prints the guesses that were made in reading it."""
        calibration = self.read(path)
        for note in calibration.notes:
            print(f"Calibration: {printable(note)}")
        return calibration


def as_options(hints: Hints) -> list[str]:
    """The words of a command line that give these hints."""
    words = []
    for name, value in vars(hints).items():
        given = f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            words += [given] * value
        elif name == "missing":
            words += [f"{given}={mark}" for mark in value]
        elif isinstance(value, list | tuple):
            words += [f"{given}={','.join(value)}"] if value else []
        elif value is not None:
            words.append(f"{given}={'tab' if value == chr(9) else value}")
    return words


def _reading(
    columns: Annotated[
        list[str] | None,
        option("Names, or places from 0, separated by commas.", shown="all signals"),
    ] = None,
    delimiter: Annotated[str | None, _hint("Between values: a character, tab or space.")] = None,
    decimal: Annotated[str | None, _hint("The decimal mark: a point or a comma.")] = None,
    encoding: Annotated[str | None, _hint("Of a text file, such as cp1251.")] = None,
    header: Annotated[int | None, _hint("Line of the column names, or 0 for none.")] = None,
    sheet: Annotated[str | None, _hint("Sheet of an .xlsx file.")] = None,
    variable: Annotated[
        str | None, _hint("Variables or groups of a MAT, HDF5, NetCDF or TDMS file.")
    ] = None,
    channels: Annotated[str | None, _hint("An array's channels: its rows or columns.")] = None,
    missing: Annotated[list[str] | None, _hint("A mark of a missing value. Repeatable.")] = None,
    series: Annotated[
        list[str] | None, _hint("Columns that name each row's sensor, or none.")
    ] = None,
    time_columns: Annotated[
        list[str] | None, _hint("Columns that together give each row's time, or none.")
    ] = None,
    time_format: Annotated[
        list[str] | None, _hint("Of each: dmy, mdy, ymd, hms, unix, serial, s, ms, year…")
    ] = None,
    time_zone: Annotated[
        str | None, _hint("Of times that state none: Europe/Paris or +01:00.", "ZONE", "UTC")
    ] = None,
    hold: Annotated[bool, flag("--hold", "Hold each reading until the next.")] = False,
    wrapped: Annotated[bool, flag("--wrapped", "One signal, several values to a line.")] = False,
    iq: Annotated[bool, flag("--iq", "Each pair of channels is I and Q.")] = False,
) -> Reading:
    marks, keys = missing or (), split_names(series, "--series") or ()
    hints = Hints(delimiter, decimal, encoding, header, sheet, variable, marks, channels, keys)
    hints = replace(
        hints,
        time_columns=split_names(time_columns, "--time-columns") or (),
        time_format=split_names(time_format, "--time-format") or (),
        time_zone=time_zone,
        hold=hold,
        wrapped=wrapped,
        iq=iq,
    )
    return Reading(split_names(columns, "--columns"), hints)


with_reading = grouped("reading", _reading)
