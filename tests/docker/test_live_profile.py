"""`docker compose --profile live up`."""

import http.client
import json

from cbdsbl.deploy.example_sensor import events_at
from testbed.container_streams import free_port
from testbed.containers import Project, wait_for


def test_the_live_profile_streams_and_publishes_its_page_on_loopback(images, source):
    with Project(images, source / "compose.yaml") as project:
        project.options += ["--profile", "live"]
        project.environment["CBDSBL_WEB_PORT"] = str(port := free_port())
        project.compose("up", "--detach")

        def solved(site):
            lines = project.log(f"live-node-{site}").splitlines()
            return {
                each["frame"]
                for each in (json.loads(line) for line in lines if line.startswith("{"))
                if (each["status"], each["nodes"]) == ("complete", 5)
                and each["support"] == events_at(each["frame"], 50)
            }

        def keeps_up():
            """After the backlog of the start, in which events that have ended can linger."""
            frames = set.intersection(*map(solved, "01234"))
            return any(frames >= set(range(first, first + 5)) for first in frames)

        wait_for(keeps_up, "five frames in a row that every node has right", 240)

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
