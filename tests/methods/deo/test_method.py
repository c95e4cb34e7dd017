from contextlib import closing

import numpy as np
import pytest
from cases import (
    QUIETLY,
    STUDIES,
    Memory,
    all_designs,
    brute_force,
    changed,
    norm,
    random_servers,
    run_on,
    until,
)

from deo_dist import load_study, solve
from deo_dist.methods.deo.background_master import BackgroundMaster
from deo_dist.methods.deo.method import algorithm_for
from deo_dist.methods.master import Master, undominated
from deo_dist.methods.search import Search
from deo_dist.problem import Problem
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.pools import open_pool


@pytest.mark.parametrize("seed", range(30))
def test_equals_brute_force(pool, seed):
    study = random_servers(seed)
    result, *_ = run_on(pool, study)
    assert result.status == "optimal"
    assert result.cost == result.lower_bound == pytest.approx(brute_force(study))


def test_the_search_is_the_same_on_any_workers(pool):
    result, certificate, _ = run_on(pool, norm(8, replicates=2))
    with open_pool(0, None) as alone:
        expected, expected_certificate, _ = run_on(alone, norm(8, replicates=2))
    assert (result.design, result.metrics, result.simulations) == (
        expected.design,
        expected.metrics,
        expected.simulations,
    )
    assert certificate == expected_certificate


def test_no_design_is_simulated_twice(pool):
    journal = Memory()
    result, *_ = run_on(pool, norm(8), journal=journal)
    designs = [design for record in journal for design in record["designs"]]
    assert len(designs) == len(set(designs)) == result.simulations


@pytest.mark.parametrize(
    ("name", "published"), [("norm-5", 32), ("exp-8", 62), ("norm-9", 63), ("norm-10", 71)]
)
def test_proves_the_published_optima(name, published):
    result = solve(STUDIES / "servers" / f"{name}.toml", **QUIETLY)
    assert result.status == "optimal" and abs(result.cost - published) <= 1


def test_an_unreachable_target_names_the_best_value():
    study = changed(random_servers(1), constraint=[{"metric": "mean_system_time", "max": 0.1}])
    best = min(metrics["mean_system_time"] for metrics in all_designs(Problem(study))[2])
    result = solve(study, **QUIETLY)
    assert (result.status, result.design, result.cost) == ("infeasible", None, None)
    assert f"best reachable is {best:.6g}" in result.notes[0]


@pytest.mark.parametrize("limit", [1, 2, 5, 40, 300])
def test_a_stopped_run_keeps_to_its_budget_with_valid_bounds(pool, limit):
    optimum = run_on(pool, norm(10))[0].cost
    result, certificate, _ = run_on(pool, norm(10), max_simulations=limit)
    assert (result.simulations, result.stopped) == (limit, "simulation limit")
    assert (certificate["status"], certificate["bound"]) == (result.status, result.lower_bound)
    assert result.status == ("unknown" if limit == 1 else "feasible")
    assert result.lower_bound <= optimum <= (result.cost or np.inf)
    assert result.lower_bound > 60 or limit < 300


@pytest.mark.parametrize("seed", range(8))
def test_a_gap_is_honoured_and_is_not_called_optimal(seed):
    study = random_servers(seed)
    result = solve(study, gap=0.2, **QUIETLY)
    assert result.lower_bound - 1e-9 <= brute_force(study) <= result.cost + 1e-9
    assert result.cost - result.lower_bound <= 0.2 * result.cost
    assert (result.status == "optimal") == (result.cost == result.lower_bound)


def test_free_and_pinned_decisions():
    table = random_servers(3).table()
    table["line"]["stage"][0]["servers"]["cost"] = 0
    table["line"]["stage"][1]["servers"] |= {"min": 4, "max": 4}
    study = changed(random_servers(3), line=table["line"])
    assert solve(study, **QUIETLY).cost == pytest.approx(brute_force(study))


def test_a_limit_that_more_servers_can_break_is_proven_only_by_trying_all():
    study = random_servers(2)
    limit = study.constraint[0].max
    study = changed(study, constraint=[{"metric": "mean_system_time", "max": limit, "min": 0.1}])
    result, certificate, _ = run_on(InProcess(), study)
    assert (result.status, result.cost) == ("optimal", pytest.approx(brute_force(study)))
    assert not certificate["infeasible"] and all(low == high for low, high in certificate["boxes"])
    stopped = solve(study, max_simulations=8, **QUIETLY)
    assert stopped.status != "optimal" and stopped.notes[0].startswith("No proof")


@pytest.mark.parametrize("seed", range(6))
def test_the_master_on_all_exact_cuts_gives_the_optimum(seed):
    study = random_servers(seed)
    problem = Problem(study)
    designs, _, metrics = all_designs(problem)
    limits = problem.limits
    infeasible = [
        d for d, m in zip(designs, metrics, strict=True) if any(x.excess(m[x.metric]) > 0 for x in limits)
    ]
    master = Master(problem)
    for corner in undominated(np.array(infeasible)).tolist():
        master.exclude_below(corner)
    proposal = master.solve()
    assert problem.cost(proposal.design) == pytest.approx(brute_force(study))
    assert 0 <= problem.cost(proposal.design) - proposal.bound < 1e-3


def test_the_background_master_merges_cuts_as_they_arrive():
    """Each wave of cuts is the infeasible designs of the next cost, so each must raise the bound by one."""
    problem, pool = Problem(norm(4, jobs=300)), InProcess()
    pool.load(problem.model)
    search = Search(Evaluator(problem, pool))
    (designs, costs, _), optimum = all_designs(problem), brute_force(problem.study)
    assert optimum >= min(costs) + 2
    with closing(BackgroundMaster(search, share=1)) as master:
        for cost in np.arange(min(costs), optimum):
            master.merge([design for design, each in zip(designs, costs, strict=True) if each == cost])
            until(lambda cost=cost: master.merge([]) or (search.bound or 0) > cost)
            assert search.bound == search.certificate.bound == cost + 1
    assert search.master_seconds > 0


@pytest.mark.parametrize(
    ("study", "algorithm"),
    [
        ("quickstart", "branch_and_bound"),
        ("downtime/bowl", "_benders"),
        ("networks/call-centre-shifts", "_cuts_on_staffing"),
        ("networks/call-centre-abandonment", "_curves_by_period"),
        ("networks/repair-shop", "_curves_by_decision"),
        ("networks/skills-12", "_cutting_planes"),
    ],
)
def test_the_table_of_algorithms(study, algorithm):
    assert algorithm_for(Problem(load_study(STUDIES / f"{study}.toml"))).__name__ == algorithm
