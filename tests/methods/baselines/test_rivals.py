"""`greedy`, `random` and `nomad`."""

import itertools

import numpy as np
import pytest
from cases import QUIETLY, Memory, all_designs, brute_force, changed, norm, random_servers, run_on
from landscapes import bowl

from deo_dist import DeoError, InputError, Study, resume, solve
from deo_dist.problem import Problem
from deo_dist.runtime.local import InProcess


def bowl_study(**keys):
    decisions = {f"x{j}": {"max": 10_000} for j in range(3)}
    return Study(simulator={"function": bowl}, decisions=decisions, objective={"minimize": "loss"}, **keys)


@pytest.mark.parametrize("seed", range(10))
def test_greedy_ends_where_no_drop_or_swap_is_cheaper(seed):
    study = random_servers(seed)
    result, problem = solve(study, method="greedy", **QUIETLY), Problem(study)
    assert (result.status, result.lower_bound) == ("feasible", None)
    best = np.array(list(result.design.values()))
    for design, cost, metrics in zip(*all_designs(problem), strict=True):
        move = sorted(np.subtract(design, best)[design != best])
        if move in ([-1], [-1, 1]) and cost < result.cost - 1e-9:
            assert any(limit.excess(metrics[limit.metric]) > 0 for limit in problem.limits)


def test_a_gradient_saves_greedy_most_of_its_simulations():
    plain, guided = (
        solve(norm(10), method="greedy", options={"gradient": g}, **QUIETLY) for g in (False, True)
    )
    assert guided.cost <= plain.cost + 1 and guided.simulations < plain.simulations / 3
    with pytest.raises(InputError, match="needs a model that gives a gradient"):
        solve(bowl_study(), method="greedy", options={"gradient": True}, **QUIETLY)


@pytest.mark.parametrize(("method", "simulations"), [("greedy", 400), ("nomad", 150)])
def test_a_wide_range_is_crossed(method, simulations):
    result = solve(bowl_study(), method=method, max_simulations=simulations, **QUIETLY)
    assert list(result.design.values()) == pytest.approx([7123, 412, 3050], abs=2)


@pytest.mark.parametrize(("method", "simulations"), [("random", 2000), ("nomad", 40)])
def test_they_find_a_small_optimum_and_claim_nothing(method, simulations):
    study = changed(norm(3, jobs=300), constraint=[{"metric": "mean_system_time", "max": 31}])
    result = solve(study, method=method, max_simulations=simulations, **QUIETLY)
    assert (result.status, result.lower_bound, result.cost) == ("feasible", None, brute_force(study))


@pytest.mark.parametrize("method", ["greedy", "random", "nomad"])
def test_they_keep_a_sum(method):
    rule, journal = {"sum": {"x0": 1, "x1": 1}, "min": 900, "max": 900}, Memory()
    result, *_ = run_on(
        InProcess(), bowl_study(constraint=[rule]), method, journal=journal, max_simulations=40
    )
    designs = list(itertools.chain(*(record["designs"] for record in journal)))
    assert result.design and len(designs) > 20 and {x + y for x, y, _ in designs} == {900}


def test_nomad_stops_at_its_limit_and_resumes_on_its_track():
    whole = solve(bowl_study(), method="nomad", max_simulations=50, **QUIETLY)
    first = solve(bowl_study(), method="nomad", max_simulations=20, **QUIETLY)
    assert (first.simulations, first.stopped) == (20, "simulation limit")
    rest = resume(first.run_dir, max_simulations=30, **QUIETLY)
    assert (rest.reused, rest.design) == (20, whole.design)
    with pytest.raises(DeoError, match="NOMAD failed"):
        solve(bowl_study(), method="nomad", options={"parameters": ["NO_SUCH 1"]}, **QUIETLY)
