"""The work that each class brings in each period, for a network in which stations share queues."""

import numpy as np

from deo_dist.data.profile import Profile
from deo_dist.models.capabilities import Workload
from deo_dist.models.network.blueprint import Blueprint
from deo_dist.models.network.staffing import Staffing
from deo_dist.numerics.arrays import Floats
from deo_dist.study.network import Network
from deo_dist.study.sampling import Source

_MOMENTS = 50  # points in each period at which a rate is sampled


def workload(network: Network, blueprint: Blueprint, staffing: Staffing) -> Workload:
    """Return the workload, with one demand for each step of a route, assuming that no job is lost."""
    steps, times, rates, means = blueprint.steps, blueprint.times.sources, [], []
    stations = int(blueprint.tables.inlet_of.shape[0])
    for source, gap, rows in zip(
        blueprint.sources, blueprint.gaps(), blueprint.tables.route_shares, strict=True
    ):
        for first in dict.fromkeys(steps["first"][list(rows)].tolist()) if gap else ():
            assert gap
            rates.append(source["batch"] * _rates(gap, staffing.edges))
            means.append(np.full(stations, np.inf))
            for option in steps[first : first + steps["options"][first]]:
                if option["service"] < len(times):
                    means[-1][option["station"]] = times[option["service"]].moment(1)

    attendance = np.array([[float(station.attendance)] for station in network.station])

    def duties(design: Floats) -> Floats:
        return np.asarray(staffing.scheduled(staffing.of(design))[0][:stations] * attendance)

    size = len(staffing.decisions)
    fixed, speeds = duties(np.zeros(size)), staffing.speeds(staffing.of(np.zeros(size)))
    each = np.stack([duties(unit) - fixed for unit in np.eye(size)], axis=-1)
    return Workload(
        np.reshape(rates, (-1, len(staffing.edges))), np.reshape(means, (-1, stations)) / speeds, fixed, each
    )


def _rates(gap: Source, edges: Floats) -> Floats:
    """Return the 90th percentile of the rate within each period, since a target may apply to every window."""
    if not isinstance(gap.time, Profile):
        return np.full(len(edges), 1 / (gap.moment(1) or np.inf))
    ends = np.cumsum(gap.time.lengths)
    # Without shifts, the one period stands for all time.
    starts, edges = (np.append(0, edges[:-1]), edges) if len(edges) > 1 else (np.zeros(1), ends[-1:])
    moments = np.linspace(starts, edges, _MOMENTS + 2)[1:-1] % ends[-1]
    rates = (gap.time.expected / gap.time.lengths)[np.searchsorted(ends, moments, "right")]
    return np.asarray(np.quantile(rates, 0.9, axis=0))
