"""The manual's links lead somewhere, and it names every command and option."""

import re
from pathlib import Path

from support.snapshots import describe_commands

ROOT = Path(__file__).parents[2]
PAGES = [page for folder in (".", "docs", "study") for page in sorted((ROOT / folder).glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_resolves():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert not broken


def test_every_command_and_option_is_on_the_page_of_commands():
    page = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    commands = describe_commands()
    options = {flag for flags in commands.values() for flag in flags if flag.startswith("--")}
    assert not options - set(re.findall(r"--[\w-]+", page))
    assert not commands.keys() - set(re.findall(r"`(\w+)", page))


def test_every_page_that_the_code_names_exists():
    folders = [path for path in ROOT.iterdir() if path.name[0] != "." and path.name != "build"]
    missing = [
        (source.name, name)
        for folder in folders
        if folder.name != "tests"  # which also name the pages of earlier releases
        for source in folder.rglob("*.py")
        if "site-packages" not in source.parts
        for name in re.findall(r"\b(?:docs|study)/[\w-]+\.md", source.read_text(encoding="utf-8"))
        if not (ROOT / name).exists()
    ]
    assert not missing


def test_the_methods_example_prints_what_the_page_says(capsys):
    page = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    code, shown = (re.search(rf"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("python", "text"))
    exec(code, {})
    assert capsys.readouterr().out == shown
