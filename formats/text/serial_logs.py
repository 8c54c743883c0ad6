"""What serial monitors and power cuts do to a log: a time or brackets on each line, NUL bytes."""

import re

from cbdsbl.errors import listed
from cbdsbl.formats.text.plain_text import Bytes

_TIME = (
    rb"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T_])?\d\d?:\d\d(?>(?::\d\d)?)"
    rb"(?>(?:[.:]\d+|,\d{3}(?=\]| +[-A-Z]{1}[ A-Z]))?)(?>(?: ?[AP]M)?)"
    rb"(?>(?:Z| ?[-+]\d\d:?\d\d(?![\d.]))?)"
)
_PREFIX = re.compile(
    rb"(?:\[ *(%s|\d+\.?\d*) *\]|(%s)(?=[ :>]|->)) *+(?>(?:(?:-+>|=?>+|:|- |INFO\b|DEBUG\b) *+)*)"
    % (_TIME, _TIME)
)
_PRINTED = re.compile(
    rb"(?m)^(?:\[ *([^][\n]+)\],?|\(([^()\n]+, [^()\n]+)\)|b'([^'\\\n]+)(?:\\r)?(?:\\n)?')(?=\r?$)"
)
_READING = re.compile(rb"[-+]?\d++(?>(\.\d++)?)(?![/:.-])|[A-Za-z][\w ]*[:=] *[-+]?\d")


def without_nuls(data: Bytes) -> tuple[Bytes, list[str]]:
    """A line with NUL bytes inside it is torn, and is left blank. Those around a line are cut."""
    if data.find(b"\0") < 0:
        return data, []
    lines, torn, lost = bytes(data).split(b"\n"), [], []
    for at, line in enumerate(lines):
        if b"\0" in line:
            lines[at] = line.strip(b"\0\r")
            if b"\0" in lines[at]:
                lines[at] = b""
                torn.append(str(at + 1))
            elif line.startswith(b"\0\0") and at + 1 < len(lines):
                lost.append(str(at + 1))
    notes = [f"Dropped lines torn by NUL bytes: {listed(torn, most=6)}."] if torn else []
    if lost:
        notes.append(f"Samples may be lost before lines with NUL bytes: {listed(lost, most=6)}.")
    return b"\n".join(lines), notes


def without_brackets(data: bytes) -> bytes:
    """For lines that a program printed as lists, tuples or bytes."""
    return _PRINTED.sub(lambda found: found[1] or found[2] or found[3], data)


def is_printed(line: str) -> bool:
    return bool(_PRINTED.match(line.encode()))


def after_times(lines: list[bytes]) -> list[bytes] | None:
    """What follows the time, if most lines have a time and then a reading with no separator."""
    rests = [line[found.end() :] for line in lines if (found := _PREFIX.match(line))]
    rests = [rest for rest in rests if _READING.match(rest)]
    return rests if len(rests) > len(lines) / 2 else None


def with_time_column(data: bytes, separator: bytes, count: int) -> bytes:
    """Each line's time in a cell of its own. Lines of samples have `count` separators so far."""
    lines = data.split(b"\n")
    for at, line in enumerate(lines):
        if found := _PREFIX.match(line):
            time = (found[1] or found[2]).replace(b",", b".")
            lines[at] = time + separator + line[found.end() :]
        elif line.count(separator) == count and not line.startswith((b"#", b"%", b"//")):
            lines[at] = separator + line
    return b"\n".join(lines)
