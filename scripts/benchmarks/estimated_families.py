"""Systems with exact answers, and the studies that a user would fit to some observations of them."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from benchmarks.exact_families import NEVER, Family, erlang_c, exponential, over

from deo_dist import Study

SAMPLE = {"jobs": 10_500, "warmup": 500}


@dataclass(frozen=True)
class Truth:
    designs: list[tuple]
    score: Callable[[tuple], float]
    fitted: Callable[[np.random.Generator, int], Study]
    """Draws a number of observations of each input, and returns the study with the estimates."""

    def observed(self, count, seed) -> Family:
        study = self.fitted(np.random.default_rng([count, seed]), count).with_sample(seed=seed)
        return over(self.designs, study, self.score)


def estimated(mean, rng, count):
    return exponential(float(rng.exponential(mean, count).mean())) | {"estimated_from": count}


def mmc_wait(servers, load):
    """The mean wait of an M/M/c queue, in mean times between arrivals."""
    return erlang_c(servers, load) * load / (servers - load) if servers > load else math.inf


def desks(loads, costs, limit):
    """M/M/c desks in a row, which Jackson's theorem solves."""
    most = [math.ceil(2 * load) + 4 for load in loads]

    def score(design):
        stay = sum(mmc_wait(c, load) + load for c, load in zip(design, loads, strict=True))
        return float(np.dot(costs, design)) if stay <= limit else NEVER

    def fitted(rng, count):
        stages = [
            {"service": estimated(load, rng, count), "servers": {"min": 1, "max": top, "cost": cost}}
            for load, top, cost in zip(loads, most, costs, strict=True)
        ]
        return Study(
            line={"arrivals": estimated(1, rng, count), "stage": stages},
            sample=SAMPLE,
            constraint=[{"metric": "mean_system_time", "max": limit}],
        )

    return Truth(list(itertools.product(*(range(1, top + 1) for top in most))), score, fitted)


def three_desks():
    """Three stations, with a limit that the optimum meets with a little to spare."""
    return desks((4.0, 6.0, 3.0), (1.0, 1.3, 1.7), 16.0)


def just_over():
    """Two stations. The design (6, 5) misses the limit by 0.2%, and is cheaper than the optimum."""
    return desks((4.5, 3.2), (1.0, 1.2), (mmc_wait(6, 4.5) + mmc_wait(5, 3.2) + 7.7) / 1.002)


def two_phase_wait(servers, first, rates, onward, most=250):
    """The mean wait of an M/PH/c queue with arrival rate 1, from its Markov chain.

    A service starts in phase 0 with chance `first`, and goes on from there to phase 1 with chance `onward`.
    """
    from scipy.sparse import lil_array
    from scipy.sparse.linalg import spsolve

    states = [(n, k) for n in range(most) for k in range(min(n, servers) + 1)]  # present, and in phase 0
    index, flows = {state: i for i, state in enumerate(states)}, lil_array((len(states), len(states)))

    def move(state, rate, n, k, starts):
        for added, chance in ((1, first), (0, 1 - first)) if starts else ((0, 1),):
            if rate * chance and (n, k + added) in index:
                flows[index[n, k + added], index[state]] += rate * chance
                flows[index[state], index[state]] -= rate * chance

    for n, k in states:
        move((n, k), 1, n + 1, k, n < servers)
        move((n, k), k * rates[0] * onward, n, k - 1, False)
        move((n, k), k * rates[0] * (1 - onward), n - 1, k - 1, n > servers)
        move((n, k), (min(n, servers) - k) * rates[1], n - 1, k, n > servers)
    flows[0, :] = np.eye(1, len(states))
    weights = spsolve(flows.tocsr(), np.eye(1, len(states))[0])
    return float(weights @ [max(n - servers, 0) for n, _ in states] / weights.sum())


def long_tail():
    """An M/H2/c queue whose services vary by twice their mean. The study resamples the observed times.

    Eight servers miss the limit by 1%.
    """
    first, means = 0.9, (3.0, 23.0)
    waits = {c: two_phase_wait(c, first, [1 / mean for mean in means], 0) for c in range(7, 11)}
    limit = waits[8] / 1.01

    def fitted(rng, count):
        times = rng.exponential(np.where(rng.random(count) < first, *means))
        (file := Path("services.csv").absolute()).write_text("\n".join(["time", *map(repr, times.tolist())]))
        service = {"file": str(file), "resample": True, "estimated_from": count}
        stage = {"service": service, "servers": {"min": 1, "max": 24}}
        return Study(
            line={"arrivals": estimated(1, rng, count), "stage": [stage]},
            sample=SAMPLE,
            constraint=[{"metric": "mean_wait", "max": limit}],
        )

    return Truth([(c,) for c in range(1, 25)], lambda x: x[0] if x[0] > 8 else NEVER, fitted)


def rework():
    """A desk with lognormal services and a speed to decide, from which 30% go on to an unlimited repair.

    The mean stay follows from Pollaczek and Khinchine's formula. The optimum meets the limit by 0.1%.
    """
    mean, sd, share, repair = 0.7, 0.7, 0.3, 5.0

    def stay(speed):
        load = mean / speed
        return (mean**2 + sd**2) / speed**2 / (2 - 2 * load) + load + share * repair if load < 1 else math.inf

    limit, speeds = stay(1.2) * 1.001, [round(0.8 + 0.05 * k, 2) for k in range(85)]

    def fitted(rng, count):
        spread = math.log1p((sd / mean) ** 2)
        times = rng.lognormal(math.log(mean) - spread / 2, math.sqrt(spread), count)
        repaired = int(rng.binomial(count, share))
        desk = {
            "name": "desk",
            "service": {
                "dist": "lognormal",
                "mean": times.mean(),
                "sd": times.std(),
                "estimated_from": count,
            },
            "speed": {"min": 0.8, "max": 5, "step": 0.05},
            "to": {"repair": repaired / count},
            "to_estimated_from": count,
        }
        stations = [
            desk,
            {"name": "repair", "service": estimated(repair, rng, repaired), "servers": "unlimited"},
        ]
        return Study(
            network={
                "source": [{"arrivals": estimated(1, rng, count), "route": "desk"}],
                "station": stations,
            },
            sample=SAMPLE,
            constraint=[{"metric": "mean_system_time", "max": limit}],
        )

    return Truth([(speed,) for speed in speeds], lambda x: x[0] if stay(x[0]) <= limit else NEVER, fitted)


TRUTHS = {truth.__name__: truth for truth in (three_desks, just_over, long_tail, rework)}
