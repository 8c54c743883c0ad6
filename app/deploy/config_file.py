"""The TOML files of a network's folder: a version, and options under their long names."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cbdsbl.errors import InputError
from cbdsbl.formats.storage import check_size, check_version, reading

CONFIG_FORMAT = 1
COORDINATOR_FILE, SITE_FILE, INIT_FILE = "coordinator.toml", "site.toml", "init.toml"
_MOST_BYTES = 2**20

Options = dict[str, Any]  # by long name, with underscores


def read_config(path: Path) -> Options:
    if not path.exists():
        raise InputError(
            f"There is no {path}. `cbdsbl init NET` writes NET/sites/ID for `cbdsbl site`, and "
            "NET/coordinator for `cbdsbl coordinator --config`. Give that folder, or a copy of it."
        )
    with reading(path, "text in UTF-8"):
        check_size(path, path.stat().st_size, _MOST_BYTES)
        text = path.read_text(encoding="utf-8-sig")
    try:
        written = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{path} is not TOML: {error}. Write each option once, as name = "text", name = 2 or '
            "name = true."
        ) from None
    if type(version := written.pop("version", None)) is not int:
        raise InputError(f"{path} has no version. Start it with: version = {CONFIG_FORMAT}")
    check_version(path, version, CONFIG_FORMAT)
    options: Options = {}
    for key, value in written.items():
        if (name := key.replace("-", "_")) in options:
            raise InputError(f"{path} sets {name} twice, once with a hyphen. Remove one.")
        options[name] = value
    return options


def config_text(heading: str, options: Options, comments: Mapping[str, str]) -> str:
    blocks = [f"{_comment(heading)}version = {CONFIG_FORMAT}\n"]
    blocks += [_comment(comments.get(key, "")) + _line(key, options[key]) for key in options]
    return "\n".join(blocks)


def with_option(text: str, key: str, value: object) -> str:
    """The file with one option set, or removed for None, and all else as the user left it."""
    line = "" if value is None else _line(key, value).rstrip()
    name = key.replace("_", "[-_]")
    quoted = r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'"""
    written = rf"\[(?:{quoted}|#.*|[^]\"'#])*\]|{quoted}|[^\s#]+"
    pattern = rf"""^[ \t]*["']?{name}["']?[ \t]*=[ \t]*(?:{written})"""
    text, found = re.subn(pattern, lambda _: line, text, count=1, flags=re.MULTILINE)
    return text if found else f"{text.rstrip()}\n\n{line}\n"


def _comment(text: str) -> str:
    return "".join(f"# {line}".rstrip() + "\n" for line in text.splitlines())


def _line(key: str, value: object) -> str:
    text = repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
    return f"{key} = {text}\n"
