"""The text of a file, however it was packed and encoded."""

import codecs
import importlib
import io
import mmap
import re
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, log
from cbdsbl.formats.limits import MAX_TEXT_BYTES
from cbdsbl.formats.storage import check_size

Bytes = bytes | mmap.mmap  # a long file is mapped, since a copy costs half as much as parsing

_MAPPED_BYTES = 2**22
_BOMS: dict[tuple[bytes, ...], str] = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_PACKERS = {b"\x1f\x8b": "gzip", b"BZh\\d1AY": "bz2", b"\xfd7zXZ": "lzma"}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]|(?<![\0\r\n])\0{1,7}(?![\0\r\n])")
_LOOKED_AT = 2**14  # bytes, to tell text from binary


def read_utf8(
    path: Path, encoding: str | None = None, limit: int = MAX_TEXT_BYTES
) -> tuple[Bytes, str | None]:
    """The text as UTF-8 whose lines end in LF or CR LF, and its encoding if that is a guess."""
    check_size(path, size := path.stat().st_size, limit)
    with path.open("rb") as file:
        is_long = size > _MAPPED_BYTES
        data: Bytes = (
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if is_long else file.read()
        )
    data, guess = _unpacked(path, data, limit), None
    if encoding or 0 in data[:400] or np.frombuffer(data, np.uint8).max(initial=0) > 127:
        data, guess = _recoded(path, bytes(data), encoding)
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files have several
    start = data[:_LOOKED_AT]
    if len(_CONTROL.findall(start)) > max(1, len(start) / 50):
        raise InputError(f"{path} is binary, not a text table. Save or export it as text.")
    if start.count(b"\r") > start.count(b"\r\n") + start.endswith(b"\r") or b"\n" not in start:
        data = re.sub(rb"\r+\n?", b"\n", data)
    return bytes(data).rstrip(b"\x1a") if data[-1:] == b"\x1a" else data, guess


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    data, guess = read_utf8(path, limit=limit)
    if data.find(b"\0") >= 0:
        raise ValueError("it is not text")
    if guess:
        log.warning("%s is not UTF-8, and is read as Windows-1252. Save it as UTF-8.", path)
    return str(data, "utf-8").replace("\xa0", " ")


def _unpacked(path: Path, data: Bytes, limit: int) -> Bytes:
    name = next((name for start, name in _PACKERS.items() if re.match(start, data)), None)
    if name is None:
        return data
    packer, pieces, size = importlib.import_module(name), [], 0
    try:
        with packer.open(io.BytesIO(data)) as file:
            while piece := file.read(2**22):
                pieces.append(piece)
                check_size(path, size := size + len(piece), limit)
    except getattr(packer, "LZMAError", ()) as error:
        raise ValueError(error) from None
    return b"".join(pieces)


def _recoded(path: Path, data: bytes, given: str | None) -> tuple[bytes, str | None]:
    if given:
        try:
            return data.decode(given).encode(), None
        except (LookupError, UnicodeError):
            raise InputError(f"{path} cannot be read as {given}. Correct --encoding.") from None
    for marks, encoding in _BOMS.items():
        if data.startswith(marks):
            return data.decode(encoding).encode(), None
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4 and len(data) % 2 == 0:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace").encode(), None
    try:
        data.decode()
    except UnicodeError as error:
        if error.args[-1] == "unexpected end of data" or data.startswith(codecs.BOM_UTF8):
            return data.decode(errors="replace").encode(), None
        # Code pages agree on digits, so a wrong guess can only misspell a name.
        undefined = any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d")
        encoding = "latin-1" if undefined else "cp1252"
        return data.decode(encoding).encode(), encoding
    return data, None
