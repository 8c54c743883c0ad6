"""Site ids. They become file names, so they are checked once, here."""

import os
import re
import unicodedata
from collections.abc import Iterable

from cbdsbl.errors import InputError, listed, log
from cbdsbl.formats.limits import MAX_ID_BYTES

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # on Windows


def composed(name: str) -> str:
    """One spelling of each accent: macOS writes é as e and a mark, and most others as one sign."""
    return unicodedata.normalize("NFC", name)


def as_spelt(site: object) -> str:
    """The id as text; 1, 1.0 and "1" are the same id."""
    return str(int(site) if isinstance(site, float) and site.is_integer() else site).strip()


def check_id(site: object) -> str:
    """The id as it travels and names files."""
    text = composed(as_spelt(site))
    unusable = not text.isprintable() or "/" in text or "\\" in text or text.startswith(".")
    if os.name == "nt":  # where C:x is on another drive
        unusable = unusable or ":" in text or bool(_RESERVED.fullmatch(text))
    if not text or unusable or len(text.encode()) > MAX_ID_BYTES:
        raise InputError(
            f"{text[:40]!r} cannot be an id, because ids name files. Use up to {MAX_ID_BYTES} "
            "bytes of printable text, with no slash and no leading dot."
        )
    return text


def warn_of_doubtful_ids(ids: Iterable[str], source: object) -> None:
    """Of slips in typing, and of a spreadsheet's row of sums."""
    first: dict[str, str] = {}
    near = []
    for name in ids:
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(". ")
        if first.setdefault(plain, name) != name:
            near.append(f"{first[plain]!r} and {name!r}")
    if near:
        text = "%s has ids that differ only by case or a full stop: %s. Spell each id one way."
        log.warning(text, source, listed(near))
    for plain in first.keys() & {"total", "sum"}:
        log.warning("%s has the id %r. If that is a row of sums, remove it.", source, first[plain])


def ids_from_names(names: Iterable[str]) -> list[str]:
    """A plain, distinct id for each column name, on any file system."""
    ids: list[str] = []
    taken: set[str] = set()
    for place, name in enumerate(names, 1):
        stem = re.sub(r"[^\w.-]+", "_", composed(name)).strip("._-")[:30] or f"column{place}"
        stem = f"{stem.replace('.', '_')}_" if _RESERVED.fullmatch(stem) else stem
        ids.append(unused_name(stem, "_", taken))
    return ids


def unused_name(stem: str, separator: str, taken: set[str]) -> str:
    """The stem, numbered if it is taken in any case. Adds the name to `taken`."""
    name, copy = stem, 1
    while name.casefold() in taken:
        copy += 1
        name = f"{stem}{separator}{copy}"
    taken.add(name.casefold())
    return name


def in_order(sites: Iterable[str]) -> list[str]:
    """Sorted as people expect: 2 before 10."""

    def key(site: str) -> tuple[str, str]:
        return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(MAX_ID_BYTES), site), site

    return sorted(sites, key=key)
