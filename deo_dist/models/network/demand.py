"""When in the cycle a network's jobs arrive, and checks of that against the cycle and the shifts."""

from collections.abc import Iterator

import numpy as np

from deo_dist.data.profile import Days, Profile
from deo_dist.models.network.staffing import Staffing
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.study.metric_names import MetricName
from deo_dist.study.network import Network
from deo_dist.study.sampling import Source
from deo_dist.study.schema import Study

_MOST_CYCLES = 400  # cycles searched for arrivals; rates that fit the cycle repeat much sooner


def arrival_rates(gap: Source | None, cycle: float, edges: Floats) -> Floats:
    """Return a source's mean rate between each two `edges` of the cycle. It is 0 for a closed loop."""
    if gap is None or not gap.moment(1):
        return np.zeros(len(edges) - 1)
    if isinstance(gap.time, Profile):
        times, counts = (np.append(0, np.cumsum(each)) for each in (gap.time.lengths, gap.time.expected))
        cycles = int(min(np.ceil(times[-1] / cycle - 1e-9), _MOST_CYCLES))
        rounds, rest = np.divmod(cycle * np.arange(cycles)[:, None] + edges, times[-1])
        expected = np.diff(rounds * counts[-1] + np.interp(rest, times, counts)).mean(axis=0)
    elif isinstance(gap.time, Days) or gap.rows:
        moments = _moments(gap)
        expected = np.histogram(moments % cycle, edges)[0] / max(np.ceil(moments.max() / cycle), 1)
    else:
        expected = np.diff(edges) / gap.moment(1)
    return np.asarray(expected / np.diff(edges))


def _moments(gap: Source) -> Floats:
    """Return the arrival times of a log's consecutive days, or of gaps that are not random."""
    if isinstance(gap.time, Days):
        return np.concatenate([k * gap.time.length + day for k, day in enumerate(gap.time.days)])
    return np.cumsum(gap.draw(gap.rows or 10_000, 0, 0))


def arrives(gap: Source | None, study: Study, cycle: float, start: float, end: float) -> bool:
    """Whether the source can have an arrival in this window of some cycle. False for a closed loop."""
    horizon = study.sample.horizon or np.inf
    if gap is None or start >= horizon:
        return False
    if isinstance(gap.time, Profile):
        edges = np.cumsum(gap.time.lengths)
        cycles = cycle * np.arange(min(np.ceil(edges[-1] / cycle - 1e-9), _MOST_CYCLES))[:, None]
        moments: Floats = (cycles + np.linspace(start, min(end, horizon), 101)[1:-1]).ravel()
        periods = np.searchsorted(edges, moments[moments < horizon] % edges[-1], "right")
        return bool(gap.time.expected[periods].any())
    if isinstance(gap.time, Days):
        moments = _moments(gap)
    elif gap.random:
        return True
    else:
        moments = _moments(gap)
        moments = moments[moments <= horizon]
    return bool(((start <= moments % cycle) & (moments % cycle < end)).any())


def misfitting_rates(network: Network, gaps: list[Source | None]) -> Iterator[str]:
    """Yield notes on rates that repeat out of step with the cycle, as when one of 24 is missing."""
    for gap in gaps:
        if (
            network.cycle
            and gap
            and isinstance(gap.time, Profile)
            and np.ptp(gap.time.expected / gap.time.lengths)
        ):
            length = float(gap.time.lengths.sum())
            times = max(length, network.cycle) / min(length, network.cycle)
            if abs(times - round(times)) > 1e-6 * times:
                yield (
                    f"The {len(gap.time.lengths)} rates of {gap.name} repeat every {length:g}, which does "
                    f"not fit the cycle of {network.cycle:g}, so demand drifts against the shifts and "
                    "windows. Check for a missing or an extra rate."
                )


def unstaffed_window(
    network: Network, study: Study, gaps: list[Source | None], staffing: Staffing, duties: Ints
) -> str | None:
    """Describe a window that has a target and arrivals but nobody on duty, if there is one."""
    index = {name: k for k, name in enumerate(network.stations)}
    for k, limit in enumerate(study.constraint):
        if limit.within is None or not limit.min:
            continue
        place = MetricName.parse(limit.metric or "").place
        for source, gap in zip(network.source, gaps, strict=True):
            if not (entries := source.route[0].stations):
                continue
            first, own = " or ".join(entries), duties[[index[name] for name in entries]]
            for start, end in study.windows(k).values() if place in ("", source.name, first) else ():
                closed = not staffing.on_duty(own, start, end).any()
                opens_in_time = staffing.on_duty(own, start, end + limit.within).any()
                hopeless = not opens_in_time or (closed and limit.within < limit.min * (end - start))
                if hopeless and arrives(gap, study, staffing.coverage.cycle, start, end):
                    return (
                        f"constraint[{k + 1}]: nobody is on duty at {first} from {start:g} to {end:g}, "
                        f"when {source.name} can arrive; add a shift that covers it, or a rate of 0"
                    )
    return None
