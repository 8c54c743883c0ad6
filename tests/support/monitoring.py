"""What a process serves with `--metrics`."""

import re
from contextlib import closing
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

METRICS = "--metrics", "127.0.0.1:0"


def port_of(process):
    process.says("/healthz")
    return int(re.search(r":(\d+)/metrics", process.log)[1])


def get(process, path):
    with closing(HTTPConnection("127.0.0.1", port_of(process), timeout=30)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def samples(process):
    """By name, less its prefix, and the values of the labels."""
    families = text_string_to_metric_families(get(process, "/metrics")[1])
    return {
        " ".join([each.name.removeprefix("cbdsbl_"), *each.labels.values()]): each.value
        for family in families
        for each in family.samples
    }
