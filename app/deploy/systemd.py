"""A systemd unit for one command."""

import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path


def unit_text(words: Sequence[str], folder: Path, stays_up: bool, reloads: bool) -> str:
    """It runs today's Python, as the folder's owner, who alone can read the key."""
    role, place = words[0], str(folder).replace("%", "%%")
    command = " ".join(map(_quoted, [sys.executable, "-P", "-m", "cbdsbl", *words]))
    user = str(folder.stat().st_uid)
    with suppress(KeyError, NotImplementedError):  # the number serves as well
        user = folder.owner()
    reload = "ExecReload=/bin/kill -HUP $MAINPID\n" if reloads else ""
    return f"""\
# Save as /etc/systemd/system/cbdsbl-{role}.service
[Unit]
Description=cbdsbl {role} in {place}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
User={user}
WorkingDirectory={place}
# Optional: CBDSBL_* variables, such as a broker's login.
EnvironmentFile=-{place}/{role}.env
ExecStart={command}
{reload}Restart={"always" if stays_up else "on-failure"}
RestartSec=2
# Status 2 is bad input, which a restart does not mend.
RestartPreventExitStatus=2
NoNewPrivileges=yes

[Install]
WantedBy=multi-user.target
"""


def _quoted(word: str) -> str:
    word = word.replace("%", "%%").replace("$", "$$")
    if re.fullmatch(r"[\w%$@+=:,./*-]+", word):
        return word
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return f'"{escaped}"'
