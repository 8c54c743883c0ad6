"""`cbdsbl init`, and the files that it writes."""

import re
import shutil
import tomllib

import numpy as np
import pytest

import cbdsbl
from cbdsbl.deploy.config_file import read_config, with_option
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.protocol.keys import read_bundle
from cbdsbl.protocol.messages import Overview
from support.commands import command

MICS = "array,x,y,z\n" + "".join(
    f"{name},{x + dx},{y + dy},1\n"
    for name, x, y in (("a", 1, 1), ("b", 4, 1), ("c", 2, 4))
    for dx, dy in ((0, 0), (0.1, 0), (0, 0.1))
)


@pytest.fixture
def init(tmp_path, monkeypatch):
    """Nothing here is started, so no address is dialled."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mics.csv").write_text(MICS)

    def run(links, *options):
        (tmp_path / "links.txt").write_text(links)
        first = [] if (tmp_path / "net").exists() else ["--coordinator=tcp://hub.example:7000"]
        return command("init", "net", "--topology=links.txt", *first, *options)

    return run


@pytest.fixture
def net(tmp_path):
    return tmp_path / "net"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def config(net, site):
    return read_config(net / "sites" / site / "site.toml")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_each_folder_has_what_its_machine_needs(init, net):
    init("a b\nb c\n", "--frame=32", "--m=8", "--host=b=b.example", "--host=c=[fd00::3]:9000")
    assert set(contents(net / "sites/a")) == {"site.toml", "site.key", "data.npz"}
    hub = {"coordinator.toml", "coordinator.key", "topology.edgelist"}
    assert set(contents(net / "coordinator")) == hub
    assert {path.stat().st_mode & 0o777 for path in net.rglob("*.key")} == {0o600}
    hub = read_config(net / "coordinator/coordinator.toml")
    assert (hub["mode"], hub["serve"], hub["bind"]) == ("track", True, "tcp://*:7000")
    assert [(config(net, site)["bind"], config(net, site).get("advertise")) for site in "abc"] == [
        ("tcp://*:7001", None),
        ("tcp://*:7002", "tcp://b.example:7002"),
        ("tcp://*:9000", "tcp://[fd00::3]:9000"),
    ]
    phi = {site: read_node_data(net / "sites" / site / "data.npz", True).phi for site in "ab"}
    told = re.search(r"cbdsbl\.Encoder\(.*\)", (net / "sites/a/site.toml").read_text())[0]
    np.testing.assert_array_equal(eval(told, {"cbdsbl": cbdsbl}).phi, phi["a"])
    assert phi["a"].shape == (8, 32) and not np.allclose(phi["a"], phi["b"])


def test_a_new_topology_keeps_keys_and_edits_and_loses_nothing(init, net):
    init("a b\nb c\n", "--frame=32", "--m=8", "--input=mqtt://localhost/in/{site}")
    edit(net / "sites/a/site.toml", "in/a", "mine")
    edit(net / "coordinator/coordinator.toml", '"track"', '"lockstep"')
    (net / "sites/b/state").mkdir()
    (net / "sites/b/state/node-b.inbox").write_text("readings")
    before = {site: contents(net / "sites" / site) for site in "abc"}
    said = init("a c\nc d\n")
    assert {site: contents(net / "sites" / site) for site in "ac"} | {
        "b": contents(net / "removed/b")
    } == before
    assert read_config(net / "coordinator/coordinator.toml")["mode"] == "lockstep"
    keys = {site: read_bundle(net / "sites" / site / "site.key").public for site in "acd"}
    assert read_bundle(net / "coordinator/coordinator.key").sites == keys
    assert config(net, "d")["input"] == "mqtt://localhost/in/d"
    assert len({config(net, site)["bind"] for site in "acd"}) == 3
    assert read_node_data(net / "sites/d/data.npz", True).phi.shape == (8, 32)
    assert all(text in said for text in ("Copy net/sites/d", "net/removed/b", "SIGHUP"))
    assert "sites/a" not in said

    whole = contents(net)
    assert "nothing to copy" in command("init", net) and contents(net) == whole
    init("a b\na c\nc d\n")
    init("a c\nc d\n")
    assert contents(net / "removed/b") == before["b"] and (net / "removed/b.2").exists()


def test_a_new_option_reaches_the_files_except_where_they_were_edited(init, net):
    init("a b\nb c\n", "--output=old.jsonl", "--host=a=a.example")
    edit(net / "sites/a/site.toml", '"old.jsonl"', '"mine.jsonl"')
    edit(net / "sites/b/site.toml", '"old.jsonl"', '"old.jsonl"  # a remark')
    said = init("a b\nb c\n", "--output={site}.jsonl", "--tol=0.1", "--host=b=b.example")
    assert [config(net, site)["output"] for site in "abc"] == ["mine.jsonl", "b.jsonl", "c.jsonl"]
    assert ["advertise" in config(net, site) for site in "abc"] == [True, True, False]
    assert "# a remark" in (net / "sites/b/site.toml").read_text()
    assert read_config(net / "coordinator/coordinator.toml")["tol"] == 0.1
    assert "Kept your output in net/sites/a/site.toml" in said and "restart it" in said


@pytest.mark.parametrize(
    "options",
    [
        "--input=in.fifo --output=~/{site}.jsonl --no-precondition --tol=1e-5 --bridges=a,b",
        "--raw --window=60 --payload=json --where=id={site} --names=t --time-unit=ms --output=o",
        "--geometry=mics.csv --area=0,6,0,5 --input=sound.fifo --bridge-only=c --host=a=a.example",
    ],
)
def test_a_second_run_changes_nothing(init, net, options):
    init("a b\nb c\n", *options.split())
    before = contents(net)
    assert "if you edited that file" in command("init", "net")
    assert contents(net) == before


@pytest.mark.parametrize(
    ("options", "warned"),
    [
        ("--input=mqtt://broker.example/in/{id}", True),
        ("--output=mqtt://broker.example/out", True),
        ("--input=mqtt://broker.example/in/{site}", False),
        ("--input=mqtt://localhost/in", False),
        ("--input=mqtt://broker.example/in --payload=json --window=1 --names={site}", False),
    ],
)
def test_a_topic_that_all_sites_would_share_is_named(init, caplog, options, warned):
    init("a b\n", *options.split())
    assert ("Put {site} in it" in caplog.text) == warned


@pytest.mark.parametrize(
    ("folder", "address", "site"),
    [("sites/a", "tcp://hub.example:7000", "a"), ("coordinator", "tcp://localhost:7000", None)],
)
def test_status_takes_the_address_and_key_from_a_folder(
    init, net, monkeypatch, folder, address, site
):
    asked = []

    async def ask(address, security, wait):
        asked.append((address, security.bundle.site))
        return Overview(started=False, agents=[])

    monkeypatch.setattr("cbdsbl.cli.status.ask", ask)
    init("a b\n")
    command("status", net / folder, "--json")
    command("status", "--coordinator=tcp://127.0.0.1:1", net / folder, "--json")
    assert asked == [(address, site), ("tcp://127.0.0.1:1", site)]


def test_a_port_that_was_given_to_one_site_goes_to_no_other(init, net):
    init("a b\n", "--host=b=hub.example:7001")
    assert [config(net, site)["bind"] for site in "ab"] == ["tcp://*:7002", "tcp://*:7001"]


def test_a_removed_site_is_forgotten_as_a_bridge(init, net):
    init("a b\nb c\nc a\n", "--bridges=b", "--bridge-only=b")
    assert set(contents(net / "sites/b")) == {"site.toml", "site.key"}
    init("a c\n")
    assert not read_config(net / "coordinator/coordinator.toml").keys() & {"bridges", "bridge_only"}


def test_a_folder_that_was_moved_to_its_machine_keeps_its_key_until_that_is_rotated(init, net):
    init("a b\n")
    before = contents(net / "sites/a")
    shutil.rmtree(net / "sites/a")
    assert "nothing to copy" in init("a b\n") and not (net / "sites/a").exists()
    assert "Copy site.key from" in init("a b\n", "--rotate=a")  # not over its own phi and edits
    after = contents(net / "sites/a")
    assert [name for name in before if before[name] != after[name]] == ["site.key"]


def test_raw_readings_and_locating_need_no_data_file(init, net):
    init("a b\n", "--raw", "--frame=128", "--window=10", "--payload=json")
    wanted = {"raw": True, "samples": 128, "window": 10, "payload": "json"}
    assert wanted.items() <= config(net, "a").items()
    assert set(contents(net / "sites/a")) == {"site.toml", "site.key"}
    shutil.rmtree(net)
    init("a b\n", "--geometry=mics.csv", "--area=0,6,0,5", "--window=2")
    init("a b\nb c\n")
    assert read_config(net / "coordinator/coordinator.toml")["mode"] == "lockstep"
    assert set(contents(net / "sites/c")) == {"site.toml", "site.key", "mics.csv"}
    wanted = {"geometry": "mics.csv", "area": "0,6,0,5", "window": 2}
    assert wanted.items() <= config(net, "c").items()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--raw", "needs --window"),
        ("--raw --window=1 --m=3", "Leave out --m"),
        ("--host=z=z.example", "no site z"),
        ("--rotate=z", "no site z"),
        ("--host=a", "SITE=HOST"),
        ("--quorum=5", "--quorum"),
        ("--bridges=z", "z"),
        ("--geometry=mics.csv --bearings", "no array d"),
        ("--geometry=mics.csv --bearings --mode=track", "lockstep"),
        ("--rate=8000", "Add --geometry"),
    ],
)
def test_bad_options_write_nothing(init, net, options, words):
    with pytest.raises(InputError, match=words):
        init("a b\nb d\n", *options.split())
    assert not net.exists()


@pytest.mark.parametrize(
    ("links", "options", "words"),
    [("a b\n", ["--frame=128"], "--frame 256"), ("x y\n", [], "none of those sites")],
)
def test_what_would_strand_the_sites_changes_nothing(init, net, links, options, words):
    init("a b\n")
    before = contents(net)
    with pytest.raises(InputError, match=words):
        init(links, *options)
    assert contents(net) == before


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("version = 1\npeer-timout = 3", "Did you mean 'peer_timeout'"),
        ("version = 1\n[coordinator]", "unknown key 'coordinator'"),
        ("version = 1\nmax_iter = 1\nmax-iter = 2", "twice"),
        ("version = 1\nmax_iter = 1.5", "max_iter in .*coordinator.toml"),
        ("version = 1\nserve = 'no'", "true or false"),
        ("version = 1\nbind = true", "text in quotes"),
        ("version = 1\nbind = tcp://*:1", "not TOML.*line 2"),
        ("version = 2", "Upgrade"),
        ("serve = true", "no version"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, words):
    (tmp_path / "coordinator.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        command("coordinator", "--config", tmp_path)


@pytest.mark.parametrize("written", ["'a#'", '"a\\"#"', "1.5", '[\n "a]", # b]\n "c",\n]'])
def test_an_option_is_replaced_however_it_was_written(written):
    text = f"# time_field = 1\n time-field = {written} # mine\nlast = 1\n"
    after = with_option(text, "time_field", ["x"])
    assert tomllib.loads(after) == {"time_field": ["x"], "last": 1} and "# mine" in after
    assert tomllib.loads(with_option(text, "time_field", None)) == {"last": 1}
