"""Tables with a row per sensor and reading, and tables that only look like them."""

import numpy as np
import pytest

from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.channels import choose_channels
from cbdsbl.formats.recordings.parquet import table_from_columns
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.formats.text.tables import Hints

K = np.arange(48)
START = 1_710_496_800
VALUES = np.round([20 + np.sin(K / 5), 60 + 4 * np.cos(K / 7), 9 + np.sin(K / 4)], 2).T


def stamp(seconds):
    return np.datetime64(round(1000 * (START + seconds)), "ms")


def long_table(names, row, in_blocks, late=0):
    """Sensor s reports `late` × s seconds after each minute."""
    order = [(k, s) for k in K.tolist() for s in range(3)]
    order = sorted(order, key=lambda pair: pair[1]) if in_blocks else order
    rows = [
        row.format(
            n=n,
            k=k,
            s=s,
            who="pqr"[s],
            v=VALUES[k, s],
            t=stamp(t := 60 * k + late * s),
            e=START + t,
        )
        for n, (k, s) in enumerate(order)
    ]
    return "\n".join([names, *rows, ""])


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None, series=()):
        (path := tmp_path / "r.csv").write_text(text)
        return read_recording(path, columns, Hints(series=series))

    return read


FORMS = {
    "entities": ("entity_id,state,last_changed", "{who},{v},{t}Z"),
    "annotated": (
        "#group,false,false,true,false,false,true,true\n,result,table,_start,_time,_value,_field,host",
        ",,{s},2024-03-01T00:00:00Z,{t}Z,{v},{who},pi",
    ),
    "a database": ("id,ts,sensor_id,value,lat", "{n},{e},{s},{v},5{s}.5"),
    "units beside": ("time;what;unit;value", "{t};{who};u{who};{v}"),
    "no names": ("", "{e} {who} {v}"),
    "no clock": ("sensor,value", "{who},{v}"),
    "row numbers": (",variable,value", "{n},{who},{v}"),
    "sample numbers": ("sample,ch,volts", "{k},{s},{v}"),
}


@pytest.mark.parametrize("late", [0, 2])
@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_sensor_becomes_a_channel(read, form, in_blocks, late):
    channels = read(long_table(*FORMS[form], in_blocks, late))
    assert channels.names in (["p", "q", "r"], ["0", "1", "2"])
    assert channels.samples.tolist() == VALUES.tolist()
    assert "a row per sensor" in " ".join(channels.notes)


def test_two_keys_and_two_values(read):
    text = long_table("time,room,kind,v,w", "{t},up,{who},{v},-{v}\n{t},down,{who},1{v},{v}", False)
    channels = read(text, ["p up w", "r down w"])
    assert channels.samples.tolist() == (VALUES[:, [0, 2]] * [-1, 1]).tolist()
    assert len(read(text).names) == 12


def test_readings_at_their_own_times_are_put_on_one_grid(read):
    rng = np.random.default_rng(0)
    times = {who: np.cumsum(rng.uniform(5, 15, 200)) for who in "pq"}
    rows = sorted((t, who) for who in times for t in times[who])
    text = "".join(f"{stamp(t)},{who},{np.sin(t / 100) + (who == 'q'):.5f}\n" for t, who in rows)
    channels = read("time,topic,value\n" + text)
    assert np.diff(channels.times) == pytest.approx(10, rel=0.1)
    assert np.ptp(np.diff(channels.times)) < 1e-5
    truth = np.sin((channels.times[:, None] - START) / 100) + [n == "q" for n in channels.names]
    assert np.abs(channels.samples - truth)[2:-20].max() < 0.02
    assert "Interpolated between readings" in " ".join(channels.notes)


def test_a_faster_sensor_is_thinned_unless_chosen(read):
    fast = "".join(f"fast,{k % 7},{stamp(10 * k + 3)}Z\n" for k in range(283))
    text = long_table(*FORMS["entities"], True) + fast
    assert "Reduced to 48 samples: fast (283 readings)." in read(text).notes
    assert read(text, ["fast"]).samples.ravel().tolist() == [k % 7 for k in range(283)]


def test_states_gaps_and_rare_sensors(read):
    text = long_table(*FORMS["entities"], True).replace(f"q,{VALUES[5, 1]},", "q,unavailable,", 1)
    names, rows = text.split("\n", 1)
    door = "".join(f"door,{'on' if k % 2 else 'off'},{stamp(60 * k)}Z\n" for k in K)
    channels = read(f"{names}\n{door}{rows}battery,97,{stamp(0)}Z\n")
    assert channels.names == ["p", "q", "r"]
    np.testing.assert_allclose(channels.samples, VALUES, atol=0.05)
    assert {"Left out (text): door.", "Left out (mostly missing): battery."} < set(channels.notes)


def test_columns_that_take_turns(read):
    rows = (
        f"{stamp(60 * k + s)},{',' * s}{VALUES[k, s]}{',' * (2 - s)}" for k in K for s in (0, 1, 2)
    )
    channels = read("\n".join(["time,p,q,r", *rows, ""]))
    assert channels.samples.tolist() == VALUES.tolist()
    assert channels.times.tolist() == (START + 60 * K).tolist()


@pytest.mark.parametrize("per_stamp", [1, 4])
@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("activity", np.repeat(["walk", "sit", "run"], 16)),
        ("wind", np.random.default_rng(0).choice(["N", "SW", "E"], 48)),
        ("type", np.repeat(["dry", "wet", "dry", "wet"], 12)),
        ("signal", np.repeat(["good", "weak", "good"], 16)),
        ("run_id", np.repeat([7, 9], 24)),
        ("relay", K // 2 % 2),
    ],
)
def test_a_state_is_no_sensor(read, name, labels, per_stamp):
    rows = (f"{stamp(k // per_stamp)},{labels[k]},{VALUES[k, 0]}\n" for k in K)
    channels = read(f"time,{name},v\n" + "".join(rows))
    assert channels.samples[:, -1].tolist() == VALUES[:, 0].tolist()


@pytest.mark.parametrize(("name", "labels"), [("trial", "123"), ("x", ["Mon", "Tue", "Wed"])])
def test_a_clock_may_start_again_for_one_sensor(read, name, labels):
    rows = (f"{labels[s]},{k / 10},{VALUES[k, s]}\n" for s in range(3) for k in K)
    channels = read(f"{name},time,v\n" + "".join(rows))
    assert channels.samples[:, -1].tolist() == VALUES.T.ravel().tolist()


def test_the_user_has_the_last_word(read):
    text = long_table(*FORMS["entities"], True)
    assert read(text, series=["none"]).samples.ravel().tolist() == VALUES.T.ravel().tolist()
    assert read(text, ["r", "p"]).samples.tolist() == VALUES[:, [2, 0]].tolist()
    assert read(text, ["state"]).names == ["p", "q", "r"]
    unclear = long_table("room,v", "{who},{v}", True)
    assert "If room names sensors, give --series" in read(unclear).notes[0]
    assert read(unclear, series=["room"]).samples.tolist() == VALUES.tolist()
    with pytest.raises(InputError, match=r"no channel s\. Choose from p, q, r"):
        read(text, ["s"])


def test_sensors_that_never_overlap_are_not_joined(read):
    with pytest.raises(InputError, match="--series none"):
        read(long_table(*FORMS["entities"], True, late=10_000))


def test_typed_columns_are_pivoted_too(tmp_path):
    times = np.repeat([stamp(60 * k) for k in K], 3)
    columns = times, np.array(list("pqr") * len(K), object), VALUES.ravel()
    channels = choose_channels(tmp_path, table_from_columns(["at", "name", "v"], columns))
    assert channels.samples.tolist() == VALUES.tolist()
    assert (channels.times[0], channels.utc) == (START, True)
