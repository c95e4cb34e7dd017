"""Problems whose true values are known exactly, on which to count the wrong claims of --confidence.

The queues run long enough, after a warm-up, to be in their steady state.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deo_dist import Study

NEVER = math.inf


@dataclass(frozen=True)
class Family:
    study: Study
    score: Callable[[tuple], float]
    """A design's true cost, or its objective if less is better, or else that negated. NEVER if it misses."""
    best: float
    tolerance: float | None = None

    def is_best(self, result):
        return bool(result.design) and self.score(tuple(result.design.values())) <= self.best + 1e-9

    def wrong(self, result):
        """Whether the design misses its target, the bound passes the optimum, or the gap is too small."""
        claim, sign = result.confirmation, -1 if result.sense == "maximize" else 1
        score = self.score(tuple(result.design.values())) if result.design else None
        past = claim["bound"] is not None and sign * claim["bound"] > self.best + 1e-9
        short = claim["gap"] is not None and score > self.best + claim["gap"] + 1e-9
        return bool(score == NEVER or past or short)


def over(designs, study, score, **keys):
    return Family(study, score, min(map(score, designs)), **keys)


def exponential(mean):
    return {"dist": "exponential", "mean": mean}


def erlang_c(servers, load):
    tail = load**servers / math.factorial(servers) * servers / (servers - load)
    return tail / (sum(load**k / math.factorial(k) for k in range(servers)) + tail)


def own_noise(design, seed):
    """Streams that differ by design, so that common seeds cancel nothing."""
    return np.random.default_rng([seed, *design.values()])


def desks():
    """Three M/M/c desks in a row, which Jackson's theorem solves. The optimum is exactly at the limit."""
    loads, costs = (1.5, 2.4, 0.8), (1.0, 1.3, 1.7)

    def wait(design):
        return sum(erlang_c(c, a) * a / (c - a) for c, a in zip(design, loads, strict=True))

    limit = wait((3, 4, 2))
    stations = [
        {"service": exponential(a), "servers": {"min": int(a) + 1, "max": 7, "cost": cost}}
        for a, cost in zip(loads, costs, strict=True)
    ]
    stages = [station | {"buffer_after": 10_000} for station in stations[:-1]] + stations[-1:]
    study = Study(
        line={"arrivals": exponential(1), "stage": stages},
        sample={"jobs": 1200, "warmup": 200},
        constraint=[{"metric": "mean_system_time", "max": limit + sum(loads)}],
    )
    designs = itertools.product(*(range(int(a) + 1, 8) for a in loads))
    return over(designs, study, lambda x: np.dot(costs, x) if wait(x) <= limit else NEVER)


def windows():
    """M/M/c, with a service level in each of six windows. The optimum is at the limit in all of them."""
    load, within = 3, 0.3

    def level(servers):
        return 1 - erlang_c(servers, load) * math.exp(-(servers - load) * within)

    network = {
        "cycle": 600,
        "source": [{"arrivals": exponential(1 / load), "route": "desk"}],
        "station": [{"name": "desk", "service": exponential(1), "servers": {"min": 4, "max": 10}}],
    }
    study = Study(
        network=network,
        sample={"horizon": 700, "warmup_time": 100},
        constraint=[{"metric": "desk.wait_level", "within": within, "min": level(5), "each": 100}],
    )
    return Family(study, lambda x: x[0] if x[0] >= 5 else NEVER, 5)


def _gain(design, seed):
    return {"gain": np.random.default_rng(seed).lognormal(-0.5, 1.0) * (design["a"] + 1.5 * design["b"])}


def skewed():
    """A lognormal gain, of skewness 6.2, so that most samples make the optimum seem to miss its limit."""
    study = Study(
        simulator={"function": _gain, "monotone": True},
        decisions={"a": {"min": 1, "max": 12}, "b": {"min": 1, "max": 3, "cost": 1.25}},
        constraint=[{"metric": "gain", "min": 7.5}],
    )
    designs = itertools.product(range(1, 13), range(1, 4))
    return over(designs, study, lambda x: x[0] + 1.25 * x[1] if x[0] + 1.5 * x[1] >= 7.5 else NEVER)


def _chance(a, b):
    return 0.7**a + 0.6**b


def _late(design, seed):
    return {"late": float(own_noise(design, seed).random() < _chance(*design.values()))}


def zero_or_one():
    """A chance that is monotone only in the mean, with the optimum at its limit."""
    limit = _chance(7, 6)
    study = Study(
        simulator={"function": _late, "monotone": "mean"},
        decisions={"a": {"min": 2, "max": 14}, "b": {"min": 2, "max": 14, "cost": 1.1}},
        sample={"replicates": 20},
        constraint=[{"metric": "late", "max": limit}],
    )
    designs = itertools.product(range(2, 15), repeat=2)
    return over(designs, study, lambda x: x[0] + 1.1 * x[1] if _chance(*x) <= limit else NEVER)


def _plateau(design):
    return 1.0 if design == (7, 2) else 0.79 - 0.1 * abs(design[0] - 3)


def _yield(design, seed):
    return {"yield": _plateau(tuple(design.values())) + own_noise(design, seed).normal(0, 0.5)}


def slippage():
    """No structure: one design of 40 is better than the next five by just over the tolerance."""
    study = Study(
        simulator={"function": _yield},
        decisions={"a": {"min": 1, "max": 8}, "b": {"min": 1, "max": 5}},
        sample={"replicates": 4},
        objective={"maximize": "yield"},
    )
    return Family(study, lambda x: -_plateau(x), -1.0, tolerance=0.2)


_WEIGHTS = np.array([1.0, 1.1, 1.25])


def _output(design, seed):
    luck = np.random.default_rng(seed).uniform(0.2, 1.8, 3)
    return {"output": float((luck * _WEIGHTS) @ np.log1p(list(design.values())))}


def shared_out():
    """An objective under a sum, on a monotone sample, with several designs close to the best."""
    study = Study(
        simulator={"function": _output, "monotone": True},
        decisions={name: {"min": 0, "max": 9, "cost": 0} for name in "abc"},
        objective={"maximize": "output"},
        constraint=[{"sum": dict.fromkeys("abc", 1), "max": 10}],
    )
    designs = (x for x in itertools.product(range(10), repeat=3) if sum(x) <= 10)
    return over(designs, study, lambda x: -float(_WEIGHTS @ np.log1p(x)))


def repairs():
    """One machine, which by renewal theory makes 1 / (1 + 0.25 (1 - x)) if repairs are shortened by x."""
    failure = {
        "uptime": exponential(10),
        "repair": exponential(2.5),
        "reduce": {"kind": "scale", "max": 0.9, "unit_cost": 100},
    }
    study = Study(
        line={"stage": [{"service": 1, "failure": [failure]}]},
        sample={"jobs": 4000},
        constraint=[{"metric": "throughput", "min": 1 / 1.15}],
    )
    return Family(study, lambda x: 100 * x[0] if x[0] >= 0.4 else NEVER, 40.0)


FAMILIES = {
    each.__name__: each for each in (desks, windows, skewed, zero_or_one, slippage, shared_out, repairs)
}
