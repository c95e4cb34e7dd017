"""More problems with exact answers, in which prices, weekdays or rare outcomes can mislead a claim.

A family that needs a data file writes it into the current folder. Those with a declared rare event have a
tolerance, since the last units of their gaps take hundreds of thousands of replications.
"""

import heapq
import itertools
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from benchmarks.exact_families import NEVER, Family, exponential, over
from scipy import stats

from deo_dist import Study


def waits(arrivals, services, servers):
    """Return the waits of jobs that are served in the order of their arrival."""
    free, found = [0.0] * servers, []
    for arrival, service in zip(arrivals, np.broadcast_to(services, len(arrivals)), strict=True):
        start = max(arrival, free[0])
        heapq.heapreplace(free, start + service)
        found.append(start - arrival)
    return np.array(found)


def servers_for(study, true_value, limit, most, **keys):
    """Return the family of a study whose one decision is a number of servers."""
    values = {count: true_value(count) for count in range(1, most + 1)}
    return over(
        [(count,) for count in values], study, lambda x: x[0] if values[x[0]] <= limit else NEVER, **keys
    )


def resampled(name, values):
    Path(name).write_text("value\n" + "".join(f"{value}\n" for value in values))
    return {"file": name, "resample": True}


_OVENS, _MIXERS = (
    {"gas": (1.0, 0), "steam": (1.4, 18), "rotary": (1.45, 31)},
    {"hand": (1.0, 0), "spiral": (1.3, 26)},
)


def _loaves(oven, mixer, trays):
    return 100 * _OVENS[oven][0] * _MIXERS[mixer][0] + 4 * trays


def _bakery(design, seed):
    return {"loaves": _loaves(*design.values()) * np.random.default_rng(seed).uniform(0.7, 1.3)}


def priced_choices():
    """The cheapest design that meets the target is the cheapest priced choice, and is right at the limit."""
    decisions = {
        name: {"choices": list(kinds), "cost": [price for _, price in kinds.values()]}
        for name, kinds in (("oven", _OVENS), ("mixer", _MIXERS))
    }
    study = Study(
        simulator={"function": _bakery},
        decisions=decisions | {"trays": {"max": 3, "cost": 7}},
        constraint=[{"metric": "loaves", "min": 140}],
    )
    return over(
        itertools.product(_OVENS, _MIXERS, range(4)),
        study,
        lambda x: _OVENS[x[0]][1] + _MIXERS[x[1]][1] + 7 * x[2] if _loaves(*x) >= 140 else NEVER,
    )


def weekdays():
    """A log of three weeks begins on a quiet Saturday, and a run lasts two days."""
    gaps = [30, 30, 8, 10, 10, 8, 12] * 3  # minutes between the arrivals of each day, from 08:00 to 16:00
    days = [np.arange(480, 960, gap) for gap in gaps]
    first = datetime(2025, 3, 1)
    moments = [first + timedelta(days=k, minutes=int(m)) for k, day in enumerate(days) for m in day]
    Path("weeks.csv").write_text("arrived\n" + "".join(f"{moment}\n" for moment in moments))
    arrivals = {"file": "weeks.csv", "column": "arrived", "resample": "days"}
    study = Study(
        time_unit="minutes",
        network={
            "source": [{"arrivals": arrivals, "route": "desk"}],
            "station": [{"name": "desk", "service": 28, "servers": {"min": 1, "max": 8}}],
        },
        sample={"horizon": 2880, "replicates": 4},
        constraint=[{"metric": "mean_wait", "max": 3}],
    )
    # Every design with two servers or more ends its day before the next begins.
    return servers_for(study, lambda c: np.concatenate([waits(day, 28, c) for day in days]).mean(), 3, 8)


def _beds(patients, busyness, limit, most):
    """Patients come for an hour and stay for the day, so those beyond the beds are turned away."""
    ward = {"name": "ward", "service": 1000, "queue": 0, "servers": {"min": 1, "max": most}}
    source = {"arrivals": {"rates": [patients], "period": 1, "busyness": busyness}, "route": "ward"}
    network = {"source": [source], "station": [ward], "monotone": "mean"}
    return Study(network=network, sample={"horizon": 1}, constraint=[{"metric": "lost_share", "max": limit}])


def _lost_share(patients, factors, beds):
    counts = np.arange(400)
    chances = stats.poisson.pmf(counts[:, None], patients * np.asarray(factors)).mean(axis=1)
    return chances @ (counts - beds).clip(0) / (chances @ counts)


def rare_busy_day():
    """One day in 25 is four times as busy. Without it, 4 beds would do."""
    factors = [0.9, 1.0, 1.1] * 8 + [4.0]
    study = _beds(2, resampled("factors.csv", factors), 0.06, 14)
    return servers_for(study, lambda beds: _lost_share(2, factors, beds), 0.06, 14, tolerance=8)


def lognormal_busyness():
    spread = np.sqrt(np.log1p(0.25**2))
    factors = stats.lognorm(spread, scale=np.exp(-(spread**2) / 2)).ppf(np.arange(0.5, 4000) / 4000)
    study = _beds(20, {"dist": "lognormal", "mean": 1, "sd": 0.25}, 0.04, 60)
    return servers_for(study, lambda beds: _lost_share(20, factors, beds), 0.04, 60)


def first_set_up():
    """One morning in 25, the press takes 150 to set up. It then floods the station after it."""
    times = [1] * 24 + [150]
    stations = [
        {"name": "press", "service": 0.1, "setup": {"start": {"parts": resampled("set-ups.csv", times)}}},
        {"name": "trim", "service": 1.5, "servers": {"min": 1, "max": 8}},
    ]
    source = {"name": "parts", "arrivals": 2, "route": ["press", "trim"]}
    target = {"metric": "trim.mean_wait", "max": 0.2}
    study = Study(
        network={"source": [source], "station": stations}, sample={"jobs": 100}, constraint=[target]
    )

    def true_wait(servers):
        arrivals, found = 2.0 * np.arange(1, 101), []
        for time in times:
            services = np.append(time + 0.1, np.full(99, 0.1))
            found.append(waits(arrivals + waits(arrivals, services, 1) + services, 1.5, servers).mean())
        return np.mean(found)

    return servers_for(study, true_wait, 0.2, 8, tolerance=4)


def counted_outage():
    """An outage that can come only once stops one clerk for 120, in one run of 40."""
    events = [
        {"name": "arrive", "delay": 1, "change": {"queue": 1}},
        {"name": "start", "when": "queue >= 1 and busy + down < clerks", "change": {"queue": -1, "busy": 1}},
        {"name": "finish", "after": "start", "delay": 0.5, "change": {"busy": -1}},
        {"name": "fail", "delay": exponential(8000), "count": 1, "change": {"down": 1}},
        {"name": "repair", "after": "fail", "delay": 120, "change": {"down": -1}},
    ]
    metrics = {"wait": {"mean": {"start": 1, "arrive": -1}}}
    study = Study(
        events={"state": {"queue": 0, "busy": 0, "down": 0}, "event": events, "metrics": metrics},
        decisions={"clerks": {"min": 1, "max": 3}},
        sample={"horizon": 200},
        constraint=[{"metric": "wait", "max": 0.4}],
    )
    arrivals = np.arange(1.0, 201)

    def with_outage(at):
        held = np.where((at <= arrivals) & (arrivals < at + 120), at + 120, arrivals)
        return (held - arrivals + waits(held, 0.5, 1)).mean()

    alone = sum(stats.expon.pdf(at, scale=8000) * with_outage(at) for at in np.arange(0.75, 200))
    return servers_for(study, lambda clerks: alone if clerks == 1 else 0.0, 0.4, 3, tolerance=1)


def _venture(design, seed):
    rng = np.random.default_rng([seed, design["plan"]])
    return {
        "profit": rng.normal(50, 3) - design["plan"] + 400 * (design["plan"] == 9 and rng.random() < 0.06)
    }


def lucky_rival():
    """Plan 9 of 12 is usually among the worst, but a windfall in 6% of runs makes it the best."""
    study = Study(
        simulator={"function": _venture},
        decisions={"plan": {"max": 11, "cost": 0}},
        objective={"maximize": "profit"},
    )
    return over([(plan,) for plan in range(12)], study, lambda x: x[0] - 50 - 24 * (x[0] == 9))


def _spill(design, seed):
    rng = np.random.default_rng(seed)
    return {"damage": rng.uniform(4, 6) + 500 * (rng.random() < 0.06 / design["barriers"])}


def unseen_loss():
    """The damage is 5 + 30 / barriers, and nearly all runs show only the 5."""
    study = Study(
        simulator={"function": _spill, "monotone": True},
        decisions={"barriers": {"min": 1, "max": 20}},
        constraint=[{"metric": "damage", "max": 12}],
    )
    return servers_for(study, lambda barriers: 5 + 30 / barriers, 12, 20)


class Warned(Family):
    def wrong(self, result):
        """A design that misses in the long run is wrong unless the result warns of the start-up."""
        return self.score(tuple(result.design.values())) == NEVER and "start-up biases" not in repr(result)


def empty_start():
    """M/M/c with a load of 30. By Erlang's C formula it needs 36 servers, and 120 jobs never fill it."""
    stage = {"service": exponential(30), "servers": {"min": 1, "max": 50}}
    study = Study(
        line={"arrivals": exponential(1), "stage": [stage]},
        sample={"jobs": 120, "replicates": 10},
        constraint=[{"metric": "mean_wait", "max": 1.2}],
    )
    return Warned(study, lambda x: x[0] if x[0] >= 36 else NEVER, 36)


def _delay(design, seed):
    return {"delay": (8 / design["a"] + 5 / design["b"]) * np.random.default_rng(seed).uniform(0.9, 1.1)}


def weighted_with_a_limit():
    """The limit binds, so a bound that leaves it out is far too low."""
    study = Study(
        simulator={"function": _delay, "monotone": True},
        decisions={name: {"min": 1, "max": 10} for name in "ab"},
        constraint=[{"metric": "delay", "max": 2.05}],
        objective={"minimize": {"cost": 1, "delay": 1}},
    )
    designs = itertools.product(range(1, 11), repeat=2)
    return over(designs, study, lambda x: sum(x) + d if (d := 8 / x[0] + 5 / x[1]) <= 2.05 else NEVER)


RARE_FAMILIES = {
    each.__name__: each
    for each in (
        priced_choices,
        weekdays,
        rare_busy_day,
        first_set_up,
        counted_outage,
        lucky_rival,
        unseen_loss,
        empty_start,
        weighted_with_a_limit,
        lognormal_busyness,
    )
}
