"""The faster way for a single queue gives what the general kernel gives, and the plain simulator."""

import numpy as np
import pytest
from cases import QUIETLY, changed, exponential
from networks import network, source, station
from random_networks import COUNT, CYCLE

from deo_dist import InputError, solve, verify
from deo_dist.models.network import one_queue
from deo_dist.problem import Problem


def random_queue(rng):
    """Half have whole-number times, so that arrivals, ends and changes of shift often tie."""

    def one_of(*options):
        return options[rng.integers(len(options))]

    def time(mean):
        if ties:
            return one_of(mean, rng.integers(0, 2 * mean + 1, 400).astype(float).tolist())
        return one_of({"dist": "exponential", "mean": mean}, {"dist": "lognormal", "mean": mean, "sd": mean})

    ties = rng.random() < 0.5
    rates = {"rates": [0.5, 0, 2], "period": 4} | one_of(
        {}, {"busyness": {"dist": "gamma", "mean": 1, "sd": 0.5}}
    )
    most = one_of(3, 3, 40, 400)  # with many, it passes over the idle ones
    shifts = [
        {"name": f"w{k}", "start": one_of(0, 4, 9), "length": one_of(1, 4, CYCLE), "servers": {"max": most}}
        for k in range(rng.integers(1, 4))
    ]
    crew = one_of({"shift": shifts}, {"shift": shifts}, {"servers": {"min": 1, "max": 2 * most}})
    crew |= one_of({}, {}, {"shrinkage": 0.3})
    shifts[0] |= {"length": 6, "breaks": [{"after": 2, "length": 1}]} if rng.random() < 0.3 else {}
    sample = one_of(
        {"jobs": 1}, {"jobs": 150}, {"horizon": 5}, {"horizon": 96}, {"horizon": 96, "warmup_time": 12}
    )
    limits = [
        {"metric": scope + kind, "within": 2, "min": 0.5} | one_of({}, {"each": 4})
        for scope in ("", "desk.", "calls.")
        for kind in ("wait_level", "service_level")
        if rng.random() < 0.4
    ]
    limits += [{"metric": "desk.overtime", "max": 1}] * ("shift" in crew)
    limits += [
        {"metric": name, "percent": 70, "max": 3}
        for name in ("wait_percentile", "desk.system_time_percentile")
        if rng.random() < 0.3
    ]
    study = network(
        [source("calls", one_of(rates, time(1)), "desk", patience=one_of(None, time(2)))],
        [station("desk", time(one_of(1, 3, 30)), **crew)],
        sample | {"seed": int(rng.integers(1000))},
        cycle=CYCLE,
    )
    return changed(study, constraint=limits)


@pytest.mark.slow
def test_it_equals_both_other_simulators(monkeypatch):
    compared = 0
    for seed in range(COUNT or 300):
        rng = np.random.default_rng(seed)
        try:
            problem = Problem(study := random_queue(rng))
        except InputError:
            continue
        model = problem.model
        assert one_queue.is_one_queue(study.network, study.sample)
        designs = rng.integers(problem.bottom, np.add(problem.top, 1), (4, len(problem.top))).astype(float)
        for replicate in (0, 1, 0):
            fast = model.simulate(designs, replicate)
            with monkeypatch.context() as without:
                without.setattr(one_queue, "serve", lambda run, jobs: None)
                assert fast == pytest.approx(model.simulate(designs, replicate), rel=1e-11, abs=1e-11), seed
        assert not model.compare(designs[0], 0, 1e5, staffing=False).difference, seed
        compared += 1
    assert compared > 0.8 * (COUNT or 300)


def test_data_that_runs_out_is_still_an_error():
    study = network([source("calls", 1, "desk")], [station("desk", [1.0, 2.0])], {"horizon": 9})
    with pytest.raises(InputError, match="the data has 2 rows"):
        Problem(study).model.simulate(np.empty((1, 0)), 0)


def test_verify_notices_if_it_is_consistently_wrong(monkeypatch):
    serve = one_queue.serve
    monkeypatch.setattr(
        one_queue, "serve", lambda run, jobs: serve(run, jobs._replace(services=0.9 * jobs.services))
    )
    study = network(
        [source("calls", 1, "desk")], [station("desk", exponential(3), servers={"max": 9})], {"jobs": 300}
    )
    result = solve(changed(study, constraint=[{"metric": "mean_wait", "max": 1}]), **QUIETLY)
    verdict = verify(result.run_dir, workers=0)
    assert not verdict.valid and "two simulators disagree" in verdict.reason
