"""The search by response curves, against optima that are found by other means."""

import itertools
import math

import numpy as np
import pytest
from cases import QUIETLY, changed, exponential, run_on
from landscapes import series

from deo_dist import InputError, Study, resume, simulate, solve, verify
from deo_dist.runtime.local import InProcess

PRICES = (1, 2, 3, 1, 2, 3, 1, 2)


def stages_in_series(**keys):
    decisions = {f"x{j}": {"min": 1, "max": 9, "cost": price} for j, price in enumerate(PRICES)}
    return Study(simulator={"function": series}, decisions=decisions, **keys)


def least_times():
    """Return the least time of `series` for each cost, by dynamic programming."""
    best = {0: 0.0}
    for j, price in enumerate(PRICES):
        following = {}
        for (cost, time), x in itertools.product(best.items(), range(1, 10)):
            own = time + (j + 2) / x + 0.05 * (x % 2 == 0)
            following[cost + price * x] = min(own, following.get(cost + price * x, math.inf))
        best = following
    return best


@pytest.mark.parametrize("budget", [30, 55, 80])
def test_an_objective_under_a_budget_comes_within_a_percent_of_its_optimum(budget):
    study = stages_in_series(objective={"minimize": "time", "budget": budget})
    result = solve(study, max_simulations=150, **QUIETLY)
    assert result.status == "feasible" and result.cost <= budget
    assert result.value <= 1.01 * min(time for cost, time in least_times().items() if cost <= budget)


@pytest.mark.parametrize("limit", [8, 11, 18])
def test_the_least_cost_under_a_target_comes_within_a_unit_of_its_optimum(limit):
    study = stages_in_series(constraint=[{"metric": "time", "max": limit}])
    result = solve(study, max_simulations=150, **QUIETLY)
    assert series(result.design, 0)["time"] <= limit
    assert result.cost <= 1 + min(cost for cost, time in least_times().items() if time <= limit)


def test_proposals_keep_the_constraints_on_sums():
    study = changed(unreliable_line(), constraint=[{"sum": {"*.buffer_after": 1}, "min": 24, "max": 24}])
    design = solve(study, max_simulations=100, **QUIETLY).design
    assert sum(design[f"s{k}.buffer_after"] for k in (1, 2, 3)) == 24 and design["s3.servers"] == 2


def test_a_simulator_never_gets_a_design_that_breaks_a_sum():
    study = stages_in_series(objective={"minimize": "time"}, constraint=[{"sum": {"x*": 1}, "max": 20}])
    assert max(map(sum, run_on(InProcess(), study, max_simulations=60)[2].search.seen)) == 20


@pytest.mark.parametrize("simulations", [1, 2, 5])
def test_a_very_short_search_under_a_budget_still_has_an_answer(simulations):
    study = stages_in_series(objective={"minimize": "time", "budget": 40})
    result = solve(study, max_simulations=simulations, **QUIETLY)
    assert result.status == "feasible" and result.cost <= 40


def unreliable_line():
    machine = {
        "service": exponential(1),
        "servers": {"min": 1, "max": 2, "cost": 100, "owned": 1},
        "speed": {"min": 1, "max": 1.2, "step": 0.1, "cost": 250, "owned": 1},
    }
    stages = [machine | {"buffer_after": {"min": 5, "max": 25, "cost": 2, "owned": 5}} for _ in range(3)]
    stages[2]["failure"] = [{"uptime": exponential(4), "repair": exponential(3)}]
    objective = {"maximize": "throughput", "budget": 150}
    return Study(line={"stage": [*stages, machine]}, sample={"jobs": 2000}, objective=objective)


def test_it_gives_up_many_cheap_units_for_the_one_machine_that_matters():
    study = unreliable_line()
    obvious = simulate(study, servers=[1, 1, 2, 1], buffers=[13, 13, 13], **QUIETLY)
    result = solve(study, max_simulations=120, **QUIETLY)
    assert obvious.cost <= 150 and result.cost <= 150
    assert result.design["s3.servers"] == 2 and result.value >= obvious.metrics["throughput"]


def desk(each, *, patience=True, rates=(1, 3, 2, 0.5), most=12):
    source = {"arrivals": {"rates": list(rates), "period": 120}, "route": "desk"}
    shifts = [
        {"name": name, "start": start, "length": length, "servers": {"max": most, "cost": cost}}
        for name, start, length, cost in (("early", 0, 240, 4), ("late", 240, 240, 4), ("mid", 120, 240, 5))
    ]
    return Study(
        network={
            "cycle": 480,
            "source": [source | ({"patience": exponential(5)} if patience else {})],
            "station": [{"name": "desk", "service": exponential(2), "shift": shifts}],
        },
        sample={"horizon": 2400},
        constraint=[
            {"metric": "desk.wait_level", "within": 0.5, "min": 0.8} | ({"each": each} if each else {})
        ],
    )


@pytest.mark.parametrize("each", [120, 240, None])
def test_a_rota_is_close_to_the_optimum_of_enumeration_after_few_simulations(each):
    optimum = solve(desk(each), method="enumeration", **QUIETLY)
    result = solve(desk(each), max_simulations=25, **QUIETLY)
    assert optimum.simulations > 200
    assert result.feasible and optimum.cost <= result.cost <= optimum.cost + 1


@pytest.mark.slow
def test_a_provable_rota_has_a_good_design_long_before_its_proof():
    study = desk(120, patience=False, rates=(10, 30, 20, 5), most=200)
    early, proven = solve(study, max_simulations=20, **QUIETLY), solve(study, **QUIETLY)
    assert proven.status == "optimal" and verify(proven, workers=0).valid
    assert early.cost <= 1.03 * proven.cost


def test_a_rota_spends_a_budget_as_well_as_enumeration_does():
    objective = {"minimize": "abandoned_share", "budget": 44}
    study = changed(desk(None), constraint=[], objective=objective)
    optimum, result = (
        solve(study, method="enumeration", **QUIETLY),
        solve(study, max_simulations=40, **QUIETLY),
    )
    assert result.cost <= 44 and result.value <= 1.02 * optimum.value


@pytest.mark.parametrize("study", [unreliable_line(), desk(240)], ids=["line", "rota"])
def test_the_search_is_the_same_on_actors(pool, study):
    here, there = (run_on(each, study, max_simulations=60) for each in (InProcess(), pool))
    assert list(here[2].search.seen) == list(there[2].search.seen)
    assert here[0].design == there[0].design


@pytest.mark.parametrize("study", [unreliable_line(), desk(240)], ids=["line", "rota"])
def test_a_resumed_search_ends_where_an_uninterrupted_one_does(study):
    whole, first = (solve(study, max_simulations=most, **QUIETLY) for most in (60, 7))
    rest = resume(first.run_dir, max_simulations=53, **QUIETLY)
    assert (rest.design, rest.value, rest.reused) == (whole.design, whole.value, 7)


@pytest.mark.parametrize(
    ("target", "agents"),
    [
        # The tables for 10 erlangs and 3 minutes give 79.6% in 20 s with 13 agents, and 88.8% with 14.
        ({"metric": "desk.wait_level", "within": 1 / 3, "min": 0.8}, 14),
        ({"metric": "desk.wait_level", "within": 1 / 3, "min": 0.79}, 13),
        # The chance to wait is 0.449 with 12 agents and 0.285 with 13, so the mean waits are 0.67 and 0.29.
        ({"metric": "mean_wait", "max": 0.5}, 13),
        ({"metric": "desk.utilisation", "max": 0.7}, 15),
    ],
)
def test_erlang_c_gives_the_numbers_of_the_tables(target, agents):
    table = desk(None, rates=np.array([10, 10, 0, 0]) / 3, most=30).table()
    table["network"]["station"][0]["service"] = exponential(3)
    result = solve(table | {"constraint": [target]}, method="erlang-c", **QUIETLY)
    assert result.design == {"desk.early": agents, "desk.late": 0, "desk.mid": 0}
    assert result.status != "optimal" and result.simulations == 1


def test_erlang_c_uses_owned_people_first_and_says_when_a_range_is_too_small():
    table = desk(120, rates=(0, 5, 0, 0), most=9).table()
    table["network"]["station"][0]["shift"][2]["servers"]["owned"] = 6
    result = solve(table, method="erlang-c", **QUIETLY)  # 10 erlangs need 13 agents for 80% in 30 s of 2 min
    assert (result.design, result.cost) == ({"desk.early": 7, "desk.late": 0, "desk.mid": 6}, 28)
    notes = solve(desk(120, rates=(0, 5, 0, 0), most=6), method="erlang-c", **QUIETLY).notes
    assert any("more people at desk than" in note for note in notes)
    assert not any("too small" in note for note in notes)


def test_a_utilisation_that_rests_on_a_backlog_is_flagged():
    study = changed(desk(None, patience=False), constraint=[{"metric": "desk.utilisation", "max": 0.9}])
    study = study.with_sample(horizon=480)
    late, even = ({"desk.early": 8, "desk.late": people} for people in (0, 6))
    assert any("still queued" in note for note in simulate(study, late, **QUIETLY).notes)
    assert not any("still queued" in note for note in simulate(study, even, **QUIETLY).notes)


def test_erlang_c_is_refused_without_shifts():
    with pytest.raises(InputError, match="cheapest shifts"):
        solve(unreliable_line(), method="erlang-c", **QUIETLY)
