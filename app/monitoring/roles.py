"""One page of metrics for the two agents of a site."""

from collections.abc import Iterable, Mapping

from prometheus_client import Metric


def by_role(metrics: Mapping[str, Iterable[Metric]]) -> list[Metric]:
    """Each family once, with the label `role` on every sample."""
    families: dict[str, Metric] = {}
    for role, own in metrics.items():
        for each in own:
            family = families.setdefault(
                each.name, Metric(each.name, each.documentation, each.type)
            )
            family.samples += [s._replace(labels={**s.labels, "role": role}) for s in each.samples]
    return list(families.values())
