"""Each release's own examples give on today's code all that they gave on that release.

manuals/examples.py says which examples are left out, and manuals/reader.py how the rest are run.
"""

from contextlib import closing
from pathlib import Path

import pytest

from compatibility.manuals.examples import pages
from compatibility.manuals.reader import Reader
from support.harness import ENVIRONMENT
from testbed import release

pytestmark = pytest.mark.needs_history
# Where two releases disagree the later stands, and CHANGELOG.md names these options.
UPGRADE_OPTIONS = {"c16ab2d": {"export": "--no-time --by-id"}}


def follow(manual, environment, source, folder, added=None):
    with closing(Reader(environment, source, folder, added)) as reader:
        facts = set().union(*(reader.follow(*page) for page in manual.items()))
    return facts, reader.failures


@pytest.mark.timeout(600)
@pytest.mark.parametrize("commit", release.COMMITS)
def test_a_releases_examples_keep_their_statuses_files_and_fields(commit, environment_of, tmp_path):
    environment, source = environment_of(commit), tmp_path / "source"
    release.extract(commit, source)
    manual = pages(source)
    then, failures = follow(manual, environment, source, tmp_path / "then")
    assert not failures, "\n".join(failures)  # two failures would be equal, and show nothing
    for kind in "exits 0", "is written", "column", "field", "array":
        assert any(kind in fact for fact in then), kind
    now, failures = follow(
        manual, ENVIRONMENT, source, tmp_path / "now", UPGRADE_OPTIONS.get(commit)
    )
    assert then <= now, "\n".join(["No longer true:", *sorted(then - now), *failures])


def test_a_moved_column_is_found(environment_of, tmp_path):
    environment, source = environment_of("29cf3df"), tmp_path / "source"
    release.extract("29cf3df", source)
    broken = release.unpack(tmp_path / "broken", "29cf3df")
    path = Path(broken["PYTHONPATH"], "cbdsbl/formats/results/export.py")
    code = path.read_text(encoding="utf-8")
    path.write_text(code.replace('*clock, "status"]', '"status", *clock]'), encoding="utf-8")
    manual = {
        name: exports
        for name, examples in pages(source).items()
        if (exports := [each for each in examples if each.text.startswith("cbdsbl export")])
    }
    then, _ = follow(manual, environment, source, tmp_path / "then")
    now, _ = follow(manual, broken, source, tmp_path / "now")
    lost = {fact.rpartition(": ")[2] for fact in then - now}
    assert lost == {"column 4 is time", "column 5 is status"}
