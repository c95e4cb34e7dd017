"""A network's demand and decided staffing in each slot of its cycle."""

import math
from fractions import Fraction

import numpy as np

from deo_dist.data.profile import Profile
from deo_dist.models.capabilities import Timetable
from deo_dist.models.network.demand import arrival_rates
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.traffic import Traffic
from deo_dist.study.network import Network
from deo_dist.study.sampling import Source
from deo_dist.study.schema import MOST_WINDOWS, Study


def count_slots(study: Study, staffing: Staffing, gaps: list[Source | None]) -> int:
    """Return the fewest equal slots within which no shift, window or rate changes, up to `MOST_WINDOWS`."""
    if not (cycle := study.network and study.network.cycle):
        return 1
    moments = [*staffing.edges, *(constraint.each for constraint in study.constraint if constraint.each)]
    for gap in gaps:
        moments += set(gap.time.lengths) if gap and isinstance(gap.time, Profile) else ()
    shares = (Fraction(moment / cycle).limit_denominator(MOST_WINDOWS) for moment in moments)
    return min(math.lcm(*(share.denominator for share in shares)), MOST_WINDOWS)


def timetable(
    network: Network, staffing: Staffing, traffic: Traffic, gaps: list[Source | None], slots: int
) -> Timetable:
    cycle = staffing.coverage.cycle
    edges = np.linspace(0, cycle, slots + 1)
    rows, fixed = staffing.rows_at((edges[:-1] + edges[1:]) / 2)
    pairs = zip(network.source, gaps, strict=True)
    arrivals = np.array([source.batch * arrival_rates(gap, cycle, edges) for source, gap in pairs])
    visits, work = traffic.demands()
    tables = np.zeros((3, *rows.shape))
    tables[:, : len(fixed)] = fixed, visits @ arrivals, work @ arrivals
    attendance = np.ones(len(rows))
    attendance[: len(fixed)] = [float(crew.attendance) for crew in network.crews]
    return Timetable([crew.name for crew in network.crews], rows, tables[0], tables[1], tables[2], attendance)
