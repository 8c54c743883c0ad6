"""SigMF radio recordings: a pair of metadata and data files, or an archive of the pair."""

import json
import re
import tarfile
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.stored import Request, Stored, full_scale
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import Array, check_size, reading

_MAX_META_BYTES = 2**26
_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(_le|_be)?")


def open_sigmf_pair(path: Path, request: Request) -> Stored:
    described = path if path.suffix.lower() == ".sigmf-meta" else path.with_suffix(".sigmf-meta")
    with reading(described, "SigMF metadata"):
        check_size(described, described.stat().st_size, _MAX_META_BYTES)
        meta = json.loads(described.read_bytes())
    data = path.with_name(_data_name(path, meta))
    with reading(data, "a SigMF recording"):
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
    """Whole-number samples are scaled so that full scale is 1."""
    fields, captures = meta["global"], meta.get("captures") or []
    channels = fields.get("core:num_channels", 1)
    datatype = _DATATYPE.fullmatch(fields["core:datatype"])
    if not datatype or not isinstance(channels, int) or channels < 1:
        raise ValueError("core:datatype or core:num_channels is not valid")
    kind, bits, is_complex = datatype[2][0], int(datatype[2][1:]), datatype[1] == "c"
    dtype = np.dtype(f"{'>' if datatype[3] == '_be' else '<'}{kind}{bits // 8}")
    block = dtype.itemsize * channels * (2 if is_complex else 1)
    runs, spare = _runs(fields, captures, size, block)
    length = runs[-1][1]

    def read(start: int, stop: int) -> Array:
        parts = []
        for first, last, skipped in runs:
            if (count := min(last, stop) - max(first, start)) > 0:
                file.seek(skipped + max(first, start) * block)
                parts.append(file.read(count * block))
        values = full_scale(np.frombuffer(b"".join(parts), dtype))
        return (values.view(complex) if is_complex else values).reshape(-1, channels)

    stored = Stored(None, length, channels, read, gapless=kind != "f")
    if spare:
        stored.notes.append(f"The file ends within a sample. Read its {length:,} whole samples.")
    start = None
    if len(captures) > 1:
        stored.notes.append(f"Joined {len(captures):,} captures, as if without pauses.")
    elif captures:
        start = _start_time(captures[0])
    stored.times = at_rate(fields.get("core:sample_rate"), length, start or 0)
    stored.utc = start is not None
    return stored


def _runs(
    fields: Any, captures: list[Any], size: int, block: int
) -> tuple[list[tuple[int, int, int]], int]:
    """Each unbroken run of samples with the header bytes before it, and the bytes left over."""
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    offset = fields.get("core:offset", 0)
    if starts and starts[0] >= offset:  # some writers count from the file's own first sample
        starts = [start - offset for start in starts]
    headers = [capture.get("core:header_bytes", 0) for capture in captures]
    trailing = fields.get("core:trailing_bytes", 0)
    if not all(isinstance(count, int) and count >= 0 for count in (*starts, *headers, trailing)):
        raise ValueError("a count of samples or bytes is not valid")
    runs, first, skipped, size = [], 0, 0, size - trailing
    for start, header in sorted(zip(starts, headers, strict=True)):
        if header and skipped + start * block + header <= size:
            runs.append((first, start, skipped))
            first, skipped = start, skipped + header
        elif header:  # the file was cut before this capture
            size = min(size, skipped + start * block)
    length, spare = divmod(max(size - skipped, 0), block)
    return [*runs, (first, length, skipped)], spare


def _start_time(capture: Any) -> float | None:
    with suppress(KeyError, ValueError):
        if not capture.get("core:sample_start"):
            when = datetime.fromisoformat(capture["core:datetime"])
            return when.replace(tzinfo=when.tzinfo or UTC).timestamp()
    return None
