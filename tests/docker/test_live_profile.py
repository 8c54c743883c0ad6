"""`docker compose --profile live up`."""

import http.client
import json
import time

from cbdsbl.deploy.example_sensor import events_at
from testbed.container_streams import free_port
from testbed.containers import Project, wait_for

# An index leaves by a test over frames, since one small value is no proof. Here each frame gives
# 4.3 - χ²/2 of the 6.7 that it takes, so six fail at a node about once in a million times.
FRAMES_TO_LEAVE = 5


def events_in(first, last):
    return {event for frame in range(first, last + 1) for event in events_at(frame, 50)}


def test_the_live_profile_streams_and_publishes_its_page_on_loopback(images, source):
    with Project(images, source / "compose.yaml") as project:
        project.options += ["--profile", "live"]
        project.environment["CBDSBL_WEB_PORT"] = str(port := free_port())
        project.compose("up", "--detach")

        def answers(site):
            lines = project.log(f"live-node-{site}").splitlines()
            return [json.loads(line) for line in lines if line.startswith("{")]

        def wait_for_frame(frame):
            for site in "01234":
                wait_for(
                    lambda site=site: any(each["frame"] >= frame for each in answers(site)),
                    f"frame {frame} at node {site}",
                    240,
                )

        wait_for_frame(0)
        wait_for_frame(caught_up := int(time.time()))  # a frame's number is its time
        settled = caught_up + 1 + FRAMES_TO_LEAVE
        wait_for_frame(settled + 5)
        found = [each for site in "01234" for each in answers(site)]
        first = min(each["frame"] for each in found)
        # The nodes start with backlogs of different lengths, so their rounds mix those frames.
        in_backlog = events_in(first, caught_up + 1)
        false = set()
        for each in found:
            frame, support = each["frame"], set(each["support"])
            allowed = events_in(frame - FRAMES_TO_LEAVE, frame)
            if frame <= settled:
                allowed |= in_backlog
            else:
                assert (each["status"], each["nodes"]) == ("complete", 5), each
            assert events_in(frame, frame) <= support, each
            false |= support - allowed
        # The noise is new in every run, and adds an index once in about 13,000 answers.
        assert len(false) <= 1 and not false & events_in(first, int(time.time())), false

        page = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        page.request("GET", "/")
        response = page.getresponse()
        assert response.status == 200 and b"<html" in response.read()
        page.close()
        published = [
            (name, binding["HostIp"])
            for name, each in project.containers().items()
            for bindings in (each["HostConfig"]["PortBindings"] or {}).values()
            for binding in bindings
        ]
        assert published == [("live-coordinator", "127.0.0.1")]
