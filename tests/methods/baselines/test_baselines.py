import numpy as np
import pytest
from cases import QUIETLY, Memory, brute_force, changed, norm, random_servers, run_on

from deo_dist import InputError, Study, solve, verify
from deo_dist.runtime.local import InProcess

HEURISTICS = [
    ("benders-approx", {}),
    ("benders-approx", {"cut": "plane", "d": 2}),
    ("aha-ps1", {}),
    ("optuna", {"trials": 60}),
    ("optuna", {"trials": 120, "sampler": "nsga2", "batch": 4}),
]


@pytest.mark.parametrize("method", ["deo-paper", "enumeration"])
@pytest.mark.parametrize("seed", range(10))
def test_exact_methods_equal_brute_force(method, seed):
    study = random_servers(seed)
    result = solve(study, method=method, out="run", **QUIETLY)
    assert result.status == "optimal"
    assert result.cost == result.lower_bound == pytest.approx(brute_force(study))
    assert verify("run", workers=0).valid


@pytest.mark.parametrize(("method", "options"), HEURISTICS)
@pytest.mark.parametrize("seed", range(3))
def test_heuristics_claim_nothing(method, options, seed):
    study = random_servers(seed)
    result = solve(study, method=method, options=options, **QUIETLY)
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert result.cost >= brute_force(study) - 1e-9


@pytest.mark.parametrize(("method", "options"), HEURISTICS)
def test_heuristics_come_close_on_the_papers_line(method, options):
    study = norm(3, jobs=500)
    assert solve(study, method=method, options=options, **QUIETLY).cost <= brute_force(study) + 2


@pytest.mark.parametrize(("method", "options"), HEURISTICS)
def test_heuristics_never_claim_infeasibility(method, options):
    study = changed(random_servers(0), constraint=[{"metric": "mean_system_time", "max": 0.01}])
    assert solve(study, method=method, options=options, max_simulations=100, **QUIETLY).status == "unknown"


@pytest.mark.parametrize("method", ["deo", "deo-paper", "benders-approx", "enumeration", "aha-ps1", "optuna"])
def test_a_resumed_run_retraces_its_journal(method):
    study, journal = norm(6), Memory()
    whole, *_ = run_on(InProcess(), study, method, max_simulations=40)
    first, *_ = run_on(InProcess(), study, method, journal=journal, max_simulations=3)
    rest, *_ = run_on(InProcess(), study, method, journal=journal, max_simulations=37)
    assert (first.simulations, rest.reused, rest.simulations) == (3, 3, whole.simulations - 3)
    assert (rest.design, rest.status) == (whole.design, whole.status)


def test_enumeration_goes_in_order_of_cost(pool):
    result, _, run = run_on(pool, random_servers(4), "enumeration")
    costs = [run.search.problem.cost(design) for design in run.search.seen][2:]  # after the two extremes
    assert (np.diff(costs) >= 0).all() and costs[-1] == result.cost


def test_repeats_of_a_random_method_differ():
    paths = [
        list(run_on(InProcess(), norm(6), "aha-ps1", max_simulations=20, repeat=r)[2].search.seen)
        for r in (0, 0, 1)
    ]
    assert paths[0] == paths[1] != paths[2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "enumerate"}, "did you mean 'enumeration'"),
        ({"method": "aha-ps1", "options": {"sample": 3}}, "did you mean 'samples'"),
        ({"method": "benders-approx", "options": {"lower_bounds": [6]}}, "one value for each decision"),
        ({"method": "json:loads"}, "not a subclass"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_methods_and_options(keys, message):
    with pytest.raises(InputError, match=message):
        solve(norm(3), **keys, **QUIETLY)


def test_a_method_that_does_not_fit_names_those_that_do():
    study = changed(norm(3), constraint=[], objective={"maximize": "throughput", "budget": 20})
    with pytest.raises(InputError, match=r"only minimises cost. Methods that do: deo, enumeration"):
        solve(study, method="deo-paper", **QUIETLY)


def test_approximate_benders_starts_from_the_least_stable_design():
    table = norm(2).table() | {"constraint": [{"metric": "mean_system_time", "max": 1e9}]}
    table["line"]["stage"][0]["servers"]["min"] = 1
    result = solve(Study(**table), method="benders-approx", **QUIETLY)
    assert list(result.design.values()) == [6, 6]  # a load of 10 / 2
