"""Recordings whose channels each have their own rate: EDF, WFDB and TDMS."""

import logging
import warnings
from collections import Counter
from contextlib import suppress
from datetime import date, datetime, time
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError, listed, need_extra
from cbdsbl.formats.recordings.arrays import Series, is_clock, named_by, set_times, short_names
from cbdsbl.formats.recordings.stored import Request, Stored, abreast, left_out
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.text.tables import Hints
from cbdsbl.formats.variables import LazyArray
from cbdsbl.formats.zones import time_zone

_CUT = "The file is not as long as its header says. Read the samples that it holds."
_WFDB_BITS = {"8": 8, "80": 8, "212": 12, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32}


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
            return np.asarray(signal.get_data_slice(at[0].start / rate, at[0].stop / rate))

        rate = signal.sampling_frequency
        length = edf.num_data_records * signal.samples_per_data_record
        return Series(signal.label, LazyArray((length,), np.dtype(float), read), rate=rate)

    labels = [signal.label for signal in edf.signals]
    codes = [name for name in labels if name.lower() in ("status", "trigger")]
    codes = [name for name in codes if name not in (request.columns or ()) and codes != labels]
    stored = _at_one_rate(path, [series(s) for s in edf.signals if s.label not in codes], request)
    stored.notes += left_out("trigger codes; choose them with --columns", codes)
    day, hour, stored.gapless = None, None, True
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # anonymized, or invalid
        hour = edf.starttime
        day = edf.startdate
    _set_start(stored, day, hour, request.hints)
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
    if not header.sig_len:  # only the data tells its length, so it is loaded whole
        for name in set(header.file_name):
            check_size(path, 8 * path.with_name(name).stat().st_size)
    first = wfdb.rdrecord(record, sampto=1 if header.sig_len else None, smooth_frames=False)

    @lru_cache(1)
    def frames(start: int, stop: int) -> Any:
        if not header.sig_len:
            return [x[start * n : stop * n] for x, n in zip(first.e_p_signal, counts, strict=True)]
        return wfdb.rdrecord(record, start, stop, smooth_frames=False).e_p_signal

    def series(place: int, count: int) -> Series:
        def read(at: tuple[slice, ...]) -> Array:
            (start, skip), stop = divmod(at[0].start, count), -(-at[0].stop // count)
            return np.asarray(frames(start, stop)[place][skip : at[0].stop - start * count])

        array = LazyArray(((header.sig_len or first.sig_len) * count,), np.dtype(float), read)
        return Series(first.sig_name[place] or "", array, rate=header.fs * count)

    counts = [count or 1 for count in first.samps_per_frame]  # of samples in a frame
    stored = _at_one_rate(path, [series(*each) for each in enumerate(counts)], request)
    if units := sorted(set(filter(None, first.units or ()))):
        stored.notes.append(f"The values are in {listed(units)}.")
    if header.sig_len and (rest := _wfdb_surplus(path, header)) > 1:  # one may be padding
        stored.notes.append(f"Left out (past the length that the header gives): {rest:,} bytes.")
    _set_start(stored, header.base_date, header.base_time, request.hints)
    return stored


def _wfdb_surplus(path: Path, header: Any) -> int:
    """Bytes of data that the header does not cover. Compressed or segmented data counts none."""
    if not set(getattr(header, "fmt", ["segments"])) <= _WFDB_BITS.keys():
        return 0
    bits = np.dot([_WFDB_BITS[each] for each in header.fmt], header.samps_per_frame)
    files = dict(zip(header.file_name, header.byte_offset, strict=True))
    held = sum(path.with_name(name).stat().st_size - (skip or 0) for name, skip in files.items())
    return int(held - bits * header.sig_len // 8)


def _set_start(stored: Stored, day: date | None, hour: time | None, hints: Hints) -> None:
    """With no date, the times count from midnight."""
    if hour is not None:
        zone = hints.time_zone or "UTC" if day else None
        stored.start_at(datetime.combine(day or date(1970, 1, 1), hour, time_zone(zone or "UTC")))
        stored.utc, stored.description = day is not None, Hints(time_zone=zone)


def open_tdms(path: Path, request: Request) -> Stored:
    need_extra("nptdms", "tdms", f"Reading {path}")
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)  # what it would warn of goes in the notes
    whole = request.stack.enter_context(path.open("rb"))  # by path, a stale index would be used
    try:
        file = request.stack.enter_context(TdmsFile.open(whole))
    except Exception as error:  # it raises plain Exception too
        raise error if isinstance(error, OSError) else ValueError(error) from None
    held = {f"{c.group_name}/{c.name}": c for group in file.groups() for c in group.channels()}
    found = {name: c for name, c in held.items() if len(c) > 1 and c.dtype.kind in "biufcM"}
    names = _tdms_channels(path, found, request.hints.variable)
    channels = {short: found[name] for name, short in zip(names, short_names(names), strict=True)}
    series = [_tdms_series(*each) for each in channels.items()]
    clocks = {each.name: each for each in series if is_clock(each)}
    stored = _at_one_rate(path, [each for each in series if each.name not in clocks], request)
    stored.only_channels = False
    stored.description = Hints(variable=",".join(names))
    stored.notes += left_out("not chosen, or no samples", [n for n in held if n not in names])
    if file.file_status.incomplete_final_segment:
        stored.notes.append(_CUT)
    if fit := [name for name in clocks if stored.length <= clocks[name].length < 2 * stored.length]:
        set_times(path, stored, clocks.pop(fit[0]), request.hints.time_zone)
    else:
        _set_tdms_start(stored, [channels[name].properties for name in stored.names or ()])
    stored.notes += left_out("time or index", list(clocks))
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


def _tdms_series(name: str, channel: Any) -> Series:
    array = LazyArray((len(channel),), channel.dtype, lambda at: channel[at[0]])
    return Series(name, array, rate=1 / (channel.properties.get("wf_increment") or np.inf))


def _set_tdms_start(stored: Stored, properties: list[dict[str, Any]]) -> None:
    starts = [each.get("wf_start_time", np.datetime64(0, "s")) for each in properties]
    seconds = [(start - np.datetime64(0, "s")) / np.timedelta64(1, "s") for start in starts]
    if stored.times is not None:
        stored.utc = bool(seconds[0] > 0)  # LabVIEW writes 1904 for a time that is not set
        stored.times += max(seconds[0], 0) + properties[0].get("wf_start_offset", 0)
    if spread := np.ptp(seconds):
        stored.notes.append(f"The channels start {spread:g} s apart. Samples are paired by place.")


def _at_one_rate(path: Path, series: list[Series], request: Request) -> Stored:
    """The channels at the commonest rate, or at that of --columns. A rate of 0 is unknown."""
    if not any(each.length for each in series):
        raise InputError(f"{path} holds no samples. Give a recording with some channels.")
    asked = [each for each in series if each.name in (request.columns or ())]
    counts = Counter(each.rate for each in asked or series)
    if asked and len(counts) > 1:
        held = listed([f"{each.name} ({each.rate:g} Hz)" for each in asked])
        raise InputError(f"{path}: {held} differ in rate. Choose --columns that have one rate.")
    rate = max(counts, key=lambda rate: (counts[rate], rate))
    alike = [each for each in series if each.rate == rate]
    least = min(each.length for each in asked) if asked else max(each.length for each in alike) / 2
    chosen = [each for each in alike if each.length >= least]
    length, most = min(each.length for each in chosen), max(each.length for each in chosen)
    notes = [f"Sampled at {rate:g} Hz."] if rate else []
    others = [f"{each.name} ({each.rate:g} Hz)" for each in series if each.rate != rate]
    notes += left_out("another rate; choose them with --columns", others)
    notes += left_out("much shorter", [each.name for each in alike if each.length < least])
    if length < most:
        notes.append(f"The channels differ in length. Read the first {length:,} samples of each.")
    names, read = [each.name for each in chosen], abreast([each.read for each in chosen])
    return Stored(names, length, len(chosen), read, notes, at_rate(rate, length))
