"""Finds the examples in a manual, and says which can be run here.

An example is a line of a shell block, a Python block, or a command in the prose that names its
argument in capitals. `LEFT_OUT` holds every reason for not running one.
"""

import re
from typing import NamedTuple

_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.S | re.M)
_IN_PROSE = re.compile(r"`(cbdsbl [a-z]+ [A-Z]+\b[^`]*)`")
_SHELLS = "sh", "bash", "console", ""
# The first that matches a command applies.
LEFT_OUT = {
    "another program: make, pip, docker, systemd, scp, an MQTT client": (
        r"^(?!cbdsbl |python examples/|(echo|printf) [^|]*> [\w.]+$)"
    ),
    "a sketch, with ... for its options": r" \.\.\.",
    "part of a shell script, with its variables": r"\$",
    "a long study": r"^cbdsbl reproduce",
    "it runs until it is stopped": r"--watch|examples/mqtt_events",
}


class Example(NamedTuple):
    text: str
    is_python: bool = False
    messages: tuple[str, ...] = ()  # those that the page shows beside it

    @property
    def left_out(self):
        """The reason, or None."""
        if self.is_python:
            return None if "import " in self.text else "a fragment, with no imports"
        return next((why for why, rule in LEFT_OUT.items() if re.search(rule, self.text)), None)


def pages(source):
    """Each page's examples, in the order in which a reader would run them."""
    paths = [source / "README.md", *sorted(source.glob("docs/*.md"))]
    found = {path.name: list(_examples(path.read_text(encoding="utf-8"))) for path in paths}
    return {name: examples for name, examples in found.items() if examples}


def _examples(page):
    shown = ""
    for language, block in _BLOCK.findall(page):
        if language == "python":
            yield Example(block, is_python=True)
        elif language in _SHELLS and (language or block.startswith("cbdsbl ")):
            messages = _messages(shown, block)
            yield from (Example(line, False, messages) for line in _commands(block, language))
        shown = block if language in ("text", "json") else ""
    yield from map(Example, dict.fromkeys(_IN_PROSE.findall(_BLOCK.sub("", page))))


def _commands(block, language):
    for line in re.sub(r"\s*\\\n\s*", " ", block).splitlines():
        if language != "console" or line.startswith("$ "):
            line = re.sub(r"(^|\s)#.*", "", line).strip()
            if line := re.sub(r"^(\$ |\.venv/bin/|\w+ \| )", "", line):
                yield line


def _messages(shown, block):
    """From the block before, where a line may start with its topic, and from comments."""
    lines = [re.sub(r"^\S*/\S* +", "", line) for line in shown.splitlines()]
    lines += re.findall(r"^# .*?(\{.*\})", block, re.M)
    return (*lines, *re.findall(r"mosquitto_pub .* -m '?([^'\n]*)", block))
