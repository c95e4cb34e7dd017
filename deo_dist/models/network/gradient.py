"""A network's gradient from one run, as for lines, but carried forwards so that nothing need be stored.

Every event counts how often the chain of events that led to it waited for a server, or for room, at each
station. One more server or place would move each such wait's origin one departure earlier.
"""

import numpy as np

from deo_dist.models.network.layout import Keys, unlisted
from deo_dist.models.network.metrics import Metrics, ratio
from deo_dist.models.network.state import SERVED, Run
from deo_dist.numerics.arrays import Floats
from deo_dist.study.network import Breakdown, JobSource, Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step
from deo_dist.study.schema import Study

_LENDERS = {"service_level": "mean_system_time", "wait_level": "mean_wait"}
_TIMING: Keys = {
    Network: {"cycle", "monotone", "source", "station"},
    JobSource: {"name", "arrivals", "route", "batch", "priority"},
    Rates: {"rates", "period", "busyness", "busyness_every"},
    Step: {"station", "service"},
    Station: {"name", "service", "servers", "queue", "to", "failure"},
    Breakdown: {"name", "uptime", "repair"},
}
"""With only these keys, more resources change when events happen, but not whether they happen."""


def has_gradient(network: Network, study: Study, metrics: Metrics) -> bool:
    stations = network.stations
    loses = any(
        stations[name].queue is not None for each in network.source for name in each.route[0].stations
    )
    kinds = {metrics.named[target].kind for target in study.targets if target in metrics.named}
    timed = kinds <= {"mean_system_time", "mean_wait", "throughput", *_LENDERS}
    windows = any(limit.each for limit in study.constraint)
    return timed and not (loses or windows or any(unlisted(network, _TIMING)))


def slopes_of(network: Network, metrics: Metrics, run: Run, name: str, decisions: list[str]) -> Floats:
    metric, stations = metrics.named[name], metrics.stations
    scope, kind = metric.probe.scope, _LENDERS.get(metric.kind, metric.kind)
    if kind == "throughput":
        arcs = -run.arc_sums[-1] * metrics.throughputs(run)[scope] / (metrics.end(run) or 1)
    else:
        total = run.arc_sums[stations:-1].sum(axis=0) if scope == metrics.system else run.arc_sums[scope]
        arcs = total / max(run.cells[scope, SERVED], 1)
    if kind != metric.kind:  # a share has no slope, so it uses the slope of the corresponding mean
        share = float(ratio(run.cells[metrics.probes.cell[metric.probe]], metric.kind))
        arcs = -arcs * max(share * (1 - share), 0.01) / (float(ratio(run.cells[scope], kind)) or 1)
    gaps = run.clock["last_exit"][0] / np.maximum(run.stations["visits"][:stations], 1)
    for_servers, for_room = -gaps * np.append(arcs, np.zeros(2 * stations - len(arcs))).reshape(2, stations)
    slopes: dict[str, float] = {}
    for k, station in enumerate(network.station):
        slopes |= {
            f"{station.name}.servers": for_servers[k] + for_room[k],
            f"{station.name}.queue": for_room[k],
        }
    return np.nan_to_num([slopes[decision] for decision in decisions], posinf=0.0, neginf=0.0)
