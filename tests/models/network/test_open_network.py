"""The faster way for an open network gives what the general kernel gives, and the plain simulator."""

import numpy as np
import pytest
from cases import changed
from networks import network, source, station
from random_networks import COUNT, CYCLE

from deo_dist import InputError
from deo_dist.models.network import open_network
from deo_dist.problem import Problem


def random_network(rng):
    """A fifth have whole-number times, whose ties it must leave to the general kernel."""

    def one_of(*options):
        return options[rng.integers(len(options))]

    def time(mean):
        if ties:
            return one_of(mean, rng.integers(0, 2 * mean + 1, 900).astype(float).tolist())
        return one_of({"dist": "exponential", "mean": mean}, {"dist": "lognormal", "mean": mean, "sd": mean})

    ties, names = rng.random() < 0.2, ["a", "b", "c", "d"][: rng.integers(2, 5)]
    route = one_of(["a"], ["a"], names, ["a", "b", "a"])
    stations = [
        station(
            name,
            time(one_of(1, 3)),
            servers=one_of({"min": 1, "max": 9}, {"min": 1, "max": 3}, "unlimited"),
            to={other: 0.2 for other in names if rng.random() < 0.5 and len(route) == 1},
            **one_of({}, {"speed": 1.5}),
        )
        for name in names
    ]
    rates = {"rates": [0.5, 0, 2], "period": 4, "busyness": {"dist": "gamma", "mean": 1, "sd": 0.5}}
    sample = one_of(
        {"jobs": 1}, {"jobs": 150}, {"horizon": 5}, {"horizon": 96}, {"horizon": 96, "warmup_time": 12}
    )
    limits = [
        {"metric": scope + kind, "within": 2, "min": 0.5} | one_of({}, {"each": 4})
        for scope in ("", "a.", "jobs.")
        for kind in ("wait_level", "service_level")
        if rng.random() < 0.4
    ]
    jobs = source("jobs", one_of(rates, time(1)), route)
    study = network([jobs], stations, sample | {"seed": int(rng.integers(1000))}, cycle=CYCLE)
    return changed(study, constraint=limits)


@pytest.mark.slow
def test_it_equals_both_other_simulators(monkeypatch):
    serve, served = open_network.serve, []
    monkeypatch.setattr(open_network, "serve", lambda run: served.append(serve(run)) or served[-1])
    for seed in range(COUNT or 250):
        rng = np.random.default_rng(seed)
        try:
            problem = Problem(random_network(rng))
        except InputError:
            continue
        designs = rng.uniform(problem.bottom, np.add(problem.top, 1), (3, len(problem.top))) // 1
        fast = problem.model.simulate(designs, 1)
        with monkeypatch.context() as without:
            without.setattr(open_network, "serve", lambda run: False)
            assert fast == pytest.approx(problem.model.simulate(designs, 1), rel=1e-11, abs=1e-11), seed
        assert not problem.model.compare(designs[0], 0, 1e5, staffing=False).difference, seed
    assert len(served) > 2.4 * (COUNT or 250) and 0.7 < np.mean(served) < 0.95


def test_its_gradient_is_that_of_the_kernel(monkeypatch):
    compared, metrics = 0, ["mean_system_time", "mean_wait", "a.mean_wait", "throughput"]
    for seed in range(COUNT or 150):
        rng = np.random.default_rng(seed)
        try:
            problem = Problem(changed(random_network(rng), constraint=[]))
        except InputError:
            continue
        if problem.has_gradient and problem.decisions:
            design = rng.uniform(problem.bottom, np.add(problem.top, 1)) // 1
            fast = problem.model.differentiate(design, 0, metrics)[1]
            with monkeypatch.context() as without:
                without.setattr(open_network, "serve", lambda run: False)
                assert fast == pytest.approx(problem.model.differentiate(design, 0, metrics)[1]), seed
            compared += fast.any()
    assert compared > 5
