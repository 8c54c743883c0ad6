"""Recordings whose channels each have their own rate: EDF, WFDB and TDMS."""

import logging
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError, listed, need_extra
from cbdsbl.formats.recordings.arrays import Series, is_clock, named_by, set_times, short_names
from cbdsbl.formats.recordings.stored import Request, Stored, abreast
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.variables import LazyArray

_CUT = "The file is not as long as its header says. Read the samples that it holds."


def open_edf(path: Path, request: Request) -> Stored:
    need_extra("edfio", "edf", f"Reading {path}")
    import edfio

    with path.open("rb") as file:
        is_bdf = file.read(1) == b"\xff"  # 24 bits, whatever the file is called
    if is_bdf:
        check_size(path, 4 * path.stat().st_size)  # the library loads it whole
    with warnings.catch_warnings(record=True, action="always") as caught:
        edf: Any = (edfio.read_bdf if is_bdf else edfio.read_edf)(path, header_encoding="latin-1")

    def series(signal: Any) -> Series:
        def read(at: tuple[slice, ...]) -> Array:
            rate = signal.sampling_frequency
            return np.asarray(signal.get_data_slice(at[0].start / rate, at[0].stop / rate))

        length = edf.num_data_records * signal.samples_per_data_record
        return Series(signal.label, LazyArray((length,), np.dtype(float), read), 0)

    rates = [signal.sampling_frequency for signal in edf.signals]
    stored = _at_one_rate(path, list(map(series, edf.signals)), rates, request)
    if any("record" in str(warning.message) for warning in caught or ()):
        stored.notes.append(_CUT)
    if edf.reserved.endswith("+D") and not edf.is_continuous:
        stored.notes.append("The recording has pauses. Its parts are joined, and have no times.")
        stored.times = None
    return stored


def open_wfdb(path: Path, request: Request) -> Stored:
    need_extra("wfdb", "wfdb", f"Reading {path}")
    import wfdb

    if not path.with_suffix(".hea").exists() and path.exists():
        raise InputError(f"A WFDB header must end in .hea, in lower case. Rename {path}.")
    record = str(path.absolute().with_suffix(""))  # absolute, so never taken for an address
    header = wfdb.rdheader(record)
    if not header.n_sig:
        raise InputError(f"{path} holds no samples. Give the header of a record with signals.")
    if header.sig_len:
        first = wfdb.rdrecord(record, sampto=1)
    else:  # only the data tells its length
        for name in set(header.file_name):
            check_size(path, 8 * path.with_name(name).stat().st_size)
        first = wfdb.rdrecord(record)

    def read(start: int, stop: int) -> Array:
        part = wfdb.rdrecord(record, start, stop).p_signal if header.sig_len else None
        return np.asarray(first.p_signal[start:stop] if part is None else part)

    length, units = header.sig_len or first.sig_len, sorted(set(filter(None, first.units or ())))
    notes = [f"Sampled at {header.fs:g} Hz" + (f"; in {listed(units)}." if units else ".")]
    if any((count or 1) > 1 for count in first.samps_per_frame or ()):
        notes.append("Channels with a higher rate are averaged down to that one.")
    names = [name or "" for name in first.sig_name]
    return Stored(names, length, len(names), read, notes, at_rate(header.fs, length))


def open_tdms(path: Path, request: Request) -> Stored:
    need_extra("nptdms", "tdms", f"Reading {path}")
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)  # what it would warn of goes in the notes
    try:
        file = request.stack.enter_context(TdmsFile.open(path))
    except Exception as error:  # it raises plain Exception too
        raise error if isinstance(error, OSError) else ValueError(error) from None
    found = {
        f"{group.name}/{channel.name}": channel
        for group in file.groups()
        for channel in group.channels()
        if len(channel) > 1 and channel.dtype.kind in "biufcM"
    }
    names = _tdms_channels(path, found, request.hints.variable)
    series = [
        Series(short, _tdms_array(found[name]), 0)
        for name, short in zip(names, short_names(names), strict=True)
    ]
    clocks = [each for each in series if is_clock(each)]
    signals = [each for each in series if not any(each is clock for clock in clocks)]
    facts = {each.name: found[name].properties for each, name in zip(series, names, strict=True)}
    steps = [facts[each.name].get("wf_increment") for each in signals]
    stored = _at_one_rate(path, signals, [1 / step if step else 0 for step in steps], request)
    stored.gapless = stored.only_channels = False
    if file.file_status.incomplete_final_segment:
        stored.notes.append(_CUT)
    if clocks := [clock for clock in clocks if 0 <= clock.length - stored.length < stored.length]:
        set_times(path, stored, clocks[0])
    else:
        _set_tdms_start(stored, [facts[name] for name in stored.names or ()])
    return stored


def _tdms_channels(path: Path, found: dict[str, Any], wanted: str | None) -> list[str]:
    if wanted:
        return named_by(path, list(found), wanted)
    if len(groups := list(dict.fromkeys(channel.group_name for channel in found.values()))) > 1:
        raise InputError(
            f"{path} holds the groups {listed(groups)}. Choose one with --variable, or several, "
            "as in --variable a,b."
        )
    return list(found)


def _tdms_array(channel: Any) -> LazyArray:
    return LazyArray((len(channel),), channel.dtype, lambda at: channel[at[0]])


def _set_tdms_start(stored: Stored, properties: list[dict[str, Any]]) -> None:
    starts = [each.get("wf_start_time", np.datetime64(0, "s")) for each in properties]
    seconds = [(start - np.datetime64(0, "s")) / np.timedelta64(1, "s") for start in starts]
    if stored.times is not None:
        stored.utc = bool(seconds[0] > 0)  # LabVIEW writes 1904 for a time that is not set
        stored.times += max(seconds[0], 0) + properties[0].get("wf_start_offset", 0)
    if spread := np.ptp(seconds):
        stored.notes.append(f"The channels start {spread:g} s apart. Samples are paired by place.")


def _at_one_rate(path: Path, series: list[Series], rates: list[float], request: Request) -> Stored:
    """The channels at the commonest rate, or at that of --columns. A rate of 0 is unknown."""
    if not series or not any(each.length for each in series):
        raise InputError(f"{path} holds no samples. Give a recording with some channels.")
    pairs = list(zip(series, rates, strict=True))
    asked = [(each, rate) for each, rate in pairs if each.name in (request.columns or ())]
    counts = Counter(rate for _, rate in asked or pairs)
    if asked and len(counts) > 1:
        held = listed([f"{each.name} ({rate:g} Hz)" for each, rate in asked])
        raise InputError(f"{path}: {held} differ in rate. Choose --columns that have one rate.")
    rate = max(counts, key=lambda rate: (counts[rate], rate))
    lengths = [each.length for each, own in asked or pairs if own == rate]
    least = min(lengths) if asked else max(lengths) / 2
    chosen = [each for each, own in pairs if own == rate and each.length >= least]
    length = min(each.length for each in chosen)
    read = abreast([each.read for each in chosen])
    notes = [f"Sampled at {rate:g} Hz."] if rate else []
    if others := [f"{each.name} ({own:g} Hz)" for each, own in pairs if own != rate]:
        notes.append(f"Left out (another rate; choose them with --columns): {listed(others, 64)}.")
    if short := [each.name for each, own in pairs if own == rate and each.length < least]:
        notes.append(f"Left out (much shorter): {listed(short, most=64)}.")
    if any(each.length > length for each in chosen):
        notes.append(f"The channels differ in length. Read the first {length:,} samples of each.")
    names = [each.name for each in chosen]
    return Stored(names, length, len(chosen), read, notes, at_rate(rate, length), gapless=True)
