"""`cbdsbl keys --update` and `--rotate`: what changes, and what must not."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from cbdsbl.cli.keys import keys
from cbdsbl.errors import InputError
from cbdsbl.protocol.keys import bundle_path, read_bundle

RELEASED = Path(__file__).parents[1] / "compatibility/stored/c16ab2d/test_only_keys"
LINE = "0 1\n1 2\n2 3\n"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "keys", ignore=shutil.ignore_patterns("README"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def run(folder, links, **options):
    """Gives the names of the files that came, went or changed."""
    (topology := folder.parent / "topology.edgelist").write_text(links)
    before = contents(folder)
    keys(topology, folder, **options)
    return {name for name, _ in before.items() ^ contents(folder).items()}


def test_only_the_bundles_of_the_sites_concerned_change(folder, capsys):
    before = read_bundle(bundle_path(folder, None))
    changed = run(folder, "0 1\n1 2\n2 new\n", rotate=["1"])
    assert changed == {"coordinator.key", "1.key", "3.key", "new.key"}
    hub = read_bundle(bundle_path(folder, None))
    assert hub.secret == before.secret and hub.sites["1"] != before.sites["1"]
    sites = [read_bundle(path) for path in (folder / "sites").iterdir()]
    assert hub.sites == {each.site: each.public for each in sites} and "3" not in hub.sites
    new = read_bundle(path := bundle_path(folder, "new"))
    assert new.coordinator == hub.public and new.sites["2"] == before.sites["2"]
    assert path.stat().st_mode & 0o777 == 0o600
    said = capsys.readouterr().out
    assert all(text in said for text in (f"Copy {path}", "Withdrew the key of 3", "SIGHUP"))


def test_new_links_need_no_new_keys(folder):
    assert not run(folder, LINE + "0 3\n", update=True)


def test_a_site_that_returns_does_not_get_its_withdrawn_key_back(folder):
    old = read_bundle(bundle_path(folder, "3"))
    run(folder, "0 1\n1 2\n", update=True)
    run(folder, LINE, update=True)
    assert old.public not in read_bundle(bundle_path(folder, None)).sites.values()


def test_the_coordinator_can_still_read_its_bundle(folder):
    path = bundle_path(folder, None)
    path.chmod(0o640)
    if not os.geteuid():
        os.chown(path, 1234, 1234)
    before = path.stat()
    run(folder, LINE, rotate=["0"])
    after = path.stat()
    assert after.st_ino != before.st_ino
    assert (after.st_uid, after.st_mode) == (before.st_uid, before.st_mode)


@pytest.mark.parametrize(
    ("links", "options", "told"),
    [
        (LINE, {}, "Pass --update"),
        (LINE, {"rotate": ["0,9"]}, "no site 9"),
        ("x y\n", {"update": True}, "none of those"),
    ],
)
def test_a_mistake_changes_nothing(folder, links, options, told):
    before = contents(folder)
    with pytest.raises(InputError, match=told):
        run(folder, links, **options)
    assert contents(folder) == before


def test_there_must_be_keys_to_update(tmp_path):
    with pytest.raises(InputError, match="leave out --update"):
        run(tmp_path / "keys", LINE, update=True)


def test_a_rotation_that_broke_off_is_noticed_and_can_be_repeated(folder, monkeypatch):
    before, rename = contents(folder), Path.replace

    def full_disk(draft, path):
        if path.name == "coordinator.key":
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(draft, path)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space"):
        patch.setattr(Path, "replace", full_disk)
        run(folder, LINE, rotate=["2"])
    after = contents(folder)
    assert after.keys() == before.keys() and after["coordinator.key"] == before["coordinator.key"]
    with pytest.raises(InputError, match="--rotate 2"):
        run(folder, LINE, update=True)
    assert run(folder, LINE, rotate=["2"]) == {"coordinator.key", "2.key"}
