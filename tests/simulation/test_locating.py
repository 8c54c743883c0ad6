"""Locating talkers on the agents' own state machines."""

import numpy as np
import pytest

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, SetupError
from cbdsbl.locating.setup import Search
from cbdsbl.locating.simulated import locate_in_simulator
from cbdsbl.simulation.rooms import board
from testbed.talkers import AREA, BOARDS, HEIGHT, PLACES, RATE, are_at, record


def listeners_for(boards=BOARDS, **search):
    search = Search(**{"area": AREA, "height": HEIGHT, **search})
    return search.listeners(boards, dict.fromkeys(boards, RATE))


def locate(sounds, listeners=None, graph="complete", **settings):
    """Each window's answers, by array."""
    listeners, answers = listeners or listeners_for(), []
    windows = {n: iter(np.split(s.T, len(s) // RATE, axis=1)) for n, s in sounds.items()}
    graph = make_graph(graph, list(listeners), 0)
    locate_in_simulator(listeners, windows, graph, Settings(**settings), answers.append)
    return answers


@pytest.mark.parametrize("count", [0, 1, 2])
def test_the_talkers_are_counted_and_placed(rng, count):
    (answers,) = locate(record(rng, PLACES[:count]))
    assert are_at(answers["a"].x, PLACES[:count])
    assert {answer.fit for answer in answers.values()} == {"good"}


def test_a_given_count_is_kept_but_silence_has_no_talker(rng):
    sounds = record(rng, PLACES[:2], seconds=2)
    for sound in sounds.values():
        sound[RATE:] = 0
    talk, silence = locate(sounds, listeners_for(sources=1))
    assert (len(talk["a"].x), len(silence["a"].x)) == (1, 0)


@pytest.mark.parametrize("options", [{"graph": "ring"}, {"masked": True}])
def test_every_node_has_the_very_same_answer(rng, options):
    boards = {**BOARDS, "e": board(0.6, 0.6), "f": board(5.4, 4.4, count=6), "g": board(5.4, 0.6)}
    sounds, listeners = record(rng, PLACES[:2], boards=boards), listeners_for(boards, step=0.2)
    (exact,), (answers,) = locate(sounds, listeners), locate(sounds, listeners, **options)
    assert all(np.array_equal(answer.x, answers["a"].x) for answer in answers.values())
    assert are_at(answers["a"].x, exact["a"].x[:, :2], within=0.02)


def test_a_window_owes_nothing_to_those_before(rng):
    first, second = record(rng, PLACES[1:]), record(rng, PLACES[:1])
    _, after = locate({name: np.vstack([first[name], second[name]]) for name in BOARDS})
    assert np.array_equal(after["a"].x, locate(second)[0]["a"].x)


def test_an_array_whose_sound_ends_is_left_out(rng):
    sounds = record(rng, PLACES[:1], seconds=3)
    sounds["a"] = sounds["a"][:RATE]
    windows = locate(sounds)
    assert [answers["b"].nodes for answers in windows] == [4, 3, 3]
    assert all(are_at(answers["b"].x, PLACES[:1]) for answers in windows)


def test_a_turned_array_says_that_it_disagrees(rng):
    sounds = record(rng, PLACES[:1], boards={**BOARDS, "d": board(0.5, 2.8, 110)})
    (answers,) = locate(sounds)
    assert are_at(answers["a"].x, PLACES[:1], within=0.5)
    assert [name for name, answer in answers.items() if answer.fit == "poor"] == ["d"]


def test_a_bearing_is_found_across_zero(rng):
    boards = {"a": board(1.0, 2.5), "b": board(1.1, 2.5, 45)}
    (answers,) = locate(record(rng, [(3.0, 2.48)], boards=boards), listeners_for(boards, area=None))
    assert abs((answers["a"].x[0, 0] + 180) % 360 - 180) < 4


def test_nodes_on_different_grids_are_refused(rng):
    listeners = {**listeners_for(), "d": listeners_for(height=1.31)["d"]}
    with pytest.raises((InputError, SetupError), match="same grid"):
        locate(record(rng, []), listeners)
