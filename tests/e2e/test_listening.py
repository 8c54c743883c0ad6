"""`cbdsbl node --geometry` on real processes."""

import asyncio
import json

import numpy as np

from testbed.live_arrays import arrays, write_wav
from testbed.talkers import AREA, HEIGHT, PLACES, RATE, are_at, record

SEARCH = f"--area={','.join(map(str, AREA))}", f"--height={HEIGHT}", "--step=0.15"


def places_in(answer):
    return np.reshape([(each["x"], each["y"]) for each in answer["sources"]], (-1, 2))


def test_files_are_played_from_window_zero_to_their_end(rng):
    first, second = record(rng, PLACES[:1]), record(rng, PLACES[1:2], seconds=1.8)
    sounds = {site: np.vstack([first[site], second[site]]) for site in "abc"}
    sounds["b"][RATE:, 2] = 0
    sounds["c"] = sounds["c"][: 2 * RATE + 100]

    async def run():
        async with arrays("abc") as network:
            await network.hubs("--frame-timeout=30")
            for site, sound in sounds.items():
                write_wav(network.folder / f"{site}.wav", sound)
                await network.node(site, *SEARCH, f"--input={site}.wav", "--map")
            assert [await network.end(site) for site in sounds] == [0, 0, 0]
            summary, _ = await network.processes["coordinator"].communicate()
            return network.answers, network.log("node b"), summary.decode()

    answers, log, summary = asyncio.run(run())
    assert [(a["frame"], a["time"], a["nodes"]) for a in answers["a"]] == [
        (0, 0, 3), (1, 1, 3), (2, 2, 2)
    ]  # fmt: skip
    assert are_at(places_in(answers["a"][0]), PLACES[:1])
    assert are_at(places_in(answers["a"][1]), PLACES[1:2])
    assert [a["sources"] for a in answers["c"]] == [a["sources"] for a in answers["a"][:2]]
    assert [a["left_out"] for a in answers["b"]] == [[], [3], [3]] and "Channel 3" in log
    evidence = np.array(answers["a"][0]["map"])
    peak = np.unravel_index(evidence.argmax(), evidence.shape)
    assert evidence.shape == (28, 21) and are_at(1 + 0.15 * np.array([peak]), PLACES[:1])
    assert "3 nodes, 3 frames" in summary and "dB" not in summary


def test_live_arrays_go_on_without_a_dead_node_and_a_dead_bridge(rng):
    sounds = record(rng, PLACES[:1], seconds=2)

    async def run():
        async with arrays("abc") as network:
            heard = network.answers["a"]

            def comes(nodes, event=None):
                seen = len(heard)
                return network.until(
                    lambda: any(
                        a["nodes"] == nodes and event in (None, *a["events"]) for a in heard[seen:]
                    )
                )

            await network.hubs()
            for site, clock_error in zip("abc", (0, -0.05, 0.45), strict=True):  # c is early
                await network.node(
                    site, *SEARCH, "--input=-", "--window=0.5", clock_error=clock_error
                )
                network.play(site, sounds[site])
            await comes(3)
            network.processes["node c"].kill()
            await comes(2)
            network.processes[f"bridge {network.plan.bridges[0]}"].kill()
            await comes(2, "standby")
            assert [await network.end(site) for site in "ab"] == [0, 0]
            await network.processes["coordinator"].wait()
            return heard, json.loads((network.folder / "out" / "report.json").read_text())

    heard, report = asyncio.run(run())
    frames = [answer["frame"] for answer in heard]
    assert frames == sorted(set(frames))
    assert all(a["time"] == a["frame"] / 2 and a["time"] < a["arrived"] for a in heard)
    assert any(are_at(places_in(a), PLACES[:1]) for a in heard)
    assert report["nodes"]["c"]["status"] == "lost"
    assert sum(report["nodes"]["a"]["frames"].values()) >= len(frames)
