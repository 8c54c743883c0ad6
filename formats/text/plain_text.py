"""The text of a file, however it was packed and encoded."""

import codecs
import importlib
import io
import mmap
import re
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError, log
from cbdsbl.formats.limits import MAX_TEXT_BYTES
from cbdsbl.formats.storage import check_size

Bytes = bytes | mmap.mmap  # a long file is mapped, since a copy costs half as much as parsing

_MAPPED_BYTES = 2**22
_PIECE = 5 * 2**20  # more than the longest line
_BOMS: dict[tuple[bytes, ...], str] = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_PACKERS = {b"\x1f\x8b": "gzip", b"BZh\\d1AY": "bz2", b"\xfd7zXZ": "lzma"}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]|(?<![\0\r\n])\0{1,7}(?![\0\r\n])")
_LOOKED_AT = 2**14  # bytes, to tell text from binary


def read_start(path: Path, encoding: str | None) -> tuple[Bytes, float]:
    """The text of the first piece, and about how many times as long the whole file is."""
    with closing(_pieces(path, MAX_TEXT_BYTES)) as pieces:
        data, size = next(pieces, (b"", 0))
    return _as_utf8(path, data, encoding)[0], min(size, MAX_TEXT_BYTES) / max(len(data), 1)


def read_utf8(
    path: Path, encoding: str | None = None, limit: int = MAX_TEXT_BYTES
) -> tuple[Bytes, str]:
    """The text as UTF-8 whose lines end in LF or CR LF, and the encoding that it had."""
    with path.open("rb") as file:
        if _MAPPED_BYTES < path.stat().st_size <= limit and not _packer(file):
            return _as_utf8(path, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), encoding)
    return _as_utf8(path, b"".join(piece for piece, _ in _pieces(path, limit)), encoding)


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    data, encoding = read_utf8(path, limit=limit)
    if data.find(b"\0") >= 0:
        raise ValueError("it is not text")
    if not encoding.startswith("utf"):
        log.warning("%s is not UTF-8, and is read as Windows-1252. Save it as UTF-8.", path)
    return str(data, "utf-8").replace("\xa0", " ")


def _packer(file: io.BufferedReader) -> Any:
    names = (name for start, name in _PACKERS.items() if re.match(start, file.peek()))
    return next(map(importlib.import_module, names), None)


def _pieces(path: Path, limit: int) -> Generator[tuple[bytes, float], None, None]:
    """Unpacked, each with the size of the whole, as foreseen from how well it is packed so far."""
    check_size(path, stored := path.stat().st_size, limit)
    with path.open("rb") as file:
        packer, size, before = _packer(file), 0, 0
        try:
            unpacked = packer.open(file) if packer else file
            while piece := unpacked.read(_PIECE):
                check_size(path, size := size + len(piece), limit)
                used = file.tell() if packer else size
                ratio = min(size / used, len(piece) / max(used - before, 1))
                whole, before = size + max(stored - used, 0) * ratio, used
                if (size >= 2**26 or used >= 2**20) and whole > 1.03 * limit:
                    check_size(f"{path}, to judge by its start,", int(whole), limit)
                yield piece, whole
        except getattr(packer, "LZMAError", ()) as error:
            raise ValueError(error) from None


def _as_utf8(path: Path, data: Bytes, given: str | None) -> tuple[Bytes, str]:
    found = "utf-8"
    if given or 0 in data[:400] or np.frombuffer(data, np.uint8).max(initial=0) > 127:
        found = _guess_encoding(data := bytes(data))
        lenient = len(data) == _PIECE or (given in (None, found) and found != "utf-16")
        try:
            data = data.decode(given or found, "replace" if lenient else "strict").encode()
        except (LookupError, UnicodeError):
            if not given:
                raise
            raise InputError(f"{path} cannot be read as {given}. Correct --encoding.") from None
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files have several
    start = data[:_LOOKED_AT]
    if len(_CONTROL.findall(start)) > max(1, len(start) / 50):
        raise InputError(f"{path} is binary, not a text table. Save or export it as text.")
    if start.count(b"\r") > start.count(b"\r\n") + start.endswith(b"\r") or b"\n" not in start:
        data = re.sub(rb"\r+\n?", b"\n", data)
    return bytes(data).rstrip(b"\x1a") if data[-1:] == b"\x1a" else data, given or found


def _guess_encoding(data: bytes) -> str:
    for marks, encoding in _BOMS.items():
        if data.startswith(marks):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4 and len(data) % 2 == 0:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.utf_8_decode(data)  # the last letter may be cut
    except UnicodeError:  # code pages agree on digits, so a wrong guess can only misspell a name
        return "latin-1" if any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d") else "cp1252"
    return "utf-8"
