"""Radio recordings: SigMF's pair of metadata and data files, an archive of the pair, or raw IQ."""

import json
import re
import tarfile
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import IO, Any

from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.packed import Runs, SampleFormat, open_packed
from cbdsbl.formats.recordings.stored import Request, Stored
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import check_size, reading
from cbdsbl.formats.text.tables import Hints

RAW_IQ = {".cu8": "cu8", ".cs8": "ci8", ".cs16": "ci16", ".cf32": "cf32"}  # with SigMF's datatype
_MAX_META_BYTES = 2**26
_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(_le|_be)?")


def open_raw_iq(path: Path, request: Request) -> Stored:
    meta = {"global": {"core:datatype": RAW_IQ[path.suffix.lower()]}}
    stored = _stored(meta, request.stack.enter_context(path.open("rb")), path.stat().st_size)
    zero = -(1 + 1j) / 256 if path.suffix.lower() == ".cu8" else 0  # an RTL-SDR's is 127.5
    return replace(stored, read=lambda *span: stored.read(*span) - zero, description=Hints(iq=True))


def open_sigmf_pair(path: Path, request: Request) -> Stored:
    described = path if path.suffix.lower() == ".sigmf-meta" else path.with_suffix(".sigmf-meta")
    with reading(described, "SigMF metadata"):
        check_size(described, described.stat().st_size, _MAX_META_BYTES)
        meta = json.loads(described.read_bytes())
    data = path.with_name(_data_name(path, meta))
    return _stored(meta, request.stack.enter_context(data.open("rb")), data.stat().st_size)


def open_sigmf_archive(path: Path, request: Request) -> Stored:
    archive = request.stack.enter_context(tarfile.open(path, "r:"))  # noqa: SIM115
    metas = [info for info in archive if info.isfile() and info.name.endswith(".sigmf-meta")]
    if len(metas) != 1:
        raise InputError(
            f"{path} holds {len(metas)} recordings. Unpack it, and give one .sigmf-meta file."
        )
    check_size(path, metas[0].size, _MAX_META_BYTES)
    description = archive.extractfile(metas[0])
    meta = json.loads(description.read() if description else "")
    folder, slash, name = metas[0].name.rpartition("/")
    data = archive.getmember(folder + slash + _data_name(Path(name), meta))
    if not (data.isfile() and (file := archive.extractfile(data))):
        raise ValueError("its data is not a plain file")
    return _stored(meta, file, data.size)


def _data_name(path: Path, meta: Any) -> str:
    name: str = meta["global"].get("core:dataset") or path.with_suffix(".sigmf-data").name
    if "/" in name or "\\" in name:
        raise InputError(
            f"{path}: core:dataset is {name!r:.60}. Put that file beside the metadata, and give "
            "only its name there."
        )
    return name


def _stored(meta: Any, file: IO[bytes], size: int) -> Stored:
    fields, captures = meta["global"], meta.get("captures") or []
    channels, rate = fields.get("core:num_channels", 1), fields.get("core:sample_rate")
    datatype = _DATATYPE.fullmatch(fields["core:datatype"])
    if not datatype or not isinstance(channels, int) or channels < 1:
        raise ValueError("core:datatype or core:num_channels is not valid")
    order, parts = ">" if datatype[3] == "_be" else "<", 2 if datatype[1] == "c" else 1
    form = SampleFormat(order, datatype[2][0], channels * parts, 0, int(datatype[2][1:]) // 8)
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    offset = fields.get("core:offset", 0)
    if starts and starts[0] >= offset:  # some writers count from the file's own first sample
        starts = [start - offset for start in starts]
    headers = [capture.get("core:header_bytes", 0) for capture in captures]
    trailing = fields.get("core:trailing_bytes", 0)
    if not all(isinstance(count, int) and count >= 0 for count in (*starts, *headers, trailing)):
        raise ValueError("a count of samples or bytes is not valid")
    real = stored = open_packed(file, form, _runs(starts, headers, form.block, size - trailing))
    if parts == 2:
        stored = replace(real, width=channels, read=lambda *span: real.read(*span).view(complex))
    if other := sum(headers) + trailing:
        stored.notes.append(f"Left out (headers and trailing bytes): {other:,} bytes.")
    if len(captures) > 1:
        stored.notes.append(f"Joined {len(captures):,} captures, as if without pauses.")
    stored.times = at_rate(rate, stored.length)
    if stored.times is not None and (start := _start_time(captures, starts, rate)):
        stored.start_at(start)
    return stored


def _runs(starts: list[int], headers: list[int], block: int, size: int) -> Runs:
    """The file may have been cut before any capture."""
    runs, first, skipped = [], 0, 0
    for start, header in sorted(zip(starts, headers, strict=True)):
        runs.append((first, skipped + start * block))
        skipped += header
        first = skipped + start * block
    return [(first, max(min(end, size) - first, 0)) for first, end in [*runs, (first, size)]]


def _start_time(captures: list[Any], starts: list[int], rate: float) -> datetime | None:
    """That of the first sample. None if the captures' times tell of pauses between them."""
    implied = []
    for capture, start in zip(captures, starts, strict=True):
        with suppress(KeyError, ValueError, TypeError):
            when = datetime.fromisoformat(capture["core:datetime"])
            implied.append(when.replace(tzinfo=when.tzinfo or UTC) - timedelta(0, start / rate))
    steady = implied and (max(implied) - min(implied)).total_seconds() <= max(1 / rate, 1e-3)
    return implied[0] if steady else None
