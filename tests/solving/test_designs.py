"""Starts, named designs, owned units, shared budgets and closest misses."""

import itertools
import math

import numpy as np
import pytest
from cases import QUIETLY, TRIANGLE, changed, deo, exponential, mlflow_client, save
from landscapes import bumps, series

from deo_dist import InputError, Study, bottleneck, frontier, resume, simulate, solve, verify


def shop(owned=(None, None), **keys):
    stages = [
        {
            "name": name,
            "service": exponential(mean),
            "servers": {"min": 1, "max": 7, "cost": cost} | ({} if have is None else {"owned": have}),
        }
        for name, mean, cost, have in zip(("cut", "weld"), (2, 3), (3, 5), owned, strict=True)
    ]
    usual = {"sample": {"jobs": 1000}, "constraint": [{"metric": "mean_system_time", "max": 6.5}]}
    return Study(line={"arrivals": exponential(1), "stage": stages}, **usual | keys)


def shop_times():
    grid = itertools.product(range(1, 8), repeat=2)
    return {x: simulate(shop(), servers=x, **QUIETLY).metrics["mean_system_time"] for x in grid}


def test_only_units_above_those_owned_are_charged_and_the_proof_holds():
    times = shop_times()
    for owned in (2, 3), (6, 0), (9, 9), (1, 5):
        price = {x: 3 * max(x[0] - owned[0], 0) + 5 * max(x[1] - owned[1], 0) for x in times}
        for method in ("deo", "enumeration"):
            result = solve(shop(owned), method=method, **QUIETLY)
            assert (result.status, result.cost) == (
                "optimal",
                min(price[x] for x in times if times[x] <= 6.5),
            )
            assert verify(result, workers=0).valid
        result = solve(
            shop(owned, constraint=[], objective={"minimize": "mean_system_time", "budget": 8}), **QUIETLY
        )
        assert result.value == min(times[x] for x in times if price[x] <= 8)


def test_a_limit_on_a_sum_can_leave_owned_units_unused():
    times, limits = (
        shop_times(),
        [*shop().table()["constraint"], {"sum": {"cut.servers": 1, "weld.servers": 1}, "max": 9}],
    )
    result = solve(shop((7, 2), constraint=limits), **QUIETLY)
    assert result.cost == min(5 * max(x[1] - 2, 0) for x in times if times[x] <= 6.5 and sum(x) <= 9)
    assert result.design["cut.servers"] < 7 and verify(result, workers=0).valid


def buffered(**places):
    stage = {"count": 3, "service": exponential(1), "buffer_after": {"max": 6} | places}
    return Study(line={"stage": [stage]}, sample={"jobs": 60})


def test_a_gain_is_measured_from_what_is_owned():
    study = changed(buffered(owned=2), objective={"maximize": "throughput_gain", "budget": 0})
    assert solve(study, **QUIETLY).value == 0


@pytest.mark.parametrize("method", ["milp", "benders-approx"])
def test_a_baseline_treats_owned_units_as_a_higher_minimum(method):
    reached = simulate(buffered(), buffers=[3, 4], **QUIETLY).metrics["throughput"]
    target = {"constraint": [{"metric": "throughput", "min": reached * (1 - 1e-6)}]}
    owning, raised = (
        solve(changed(buffered(**{key: 2}), **target), method=method, **QUIETLY) for key in ("owned", "min")
    )
    assert (owning.cost + 4, owning.simulations, owning.notes) == (
        raised.cost,
        raised.simulations,
        raised.notes,
    )


def test_a_budget_that_is_too_small_gives_the_best_use_of_it_as_the_closest_miss():
    times = shop_times()
    result = solve(shop(objective={"minimize": "mean_wait", "budget": 29}), **QUIETLY)
    best = min(time for x, time in times.items() if 3 * x[0] + 5 * x[1] <= 29)
    assert result.status == "infeasible"
    assert result.closest_miss["misses"] == {"mean_system_time": pytest.approx(best - 6.5)}


def test_a_run_with_an_equality_ends_at_its_limit():
    study = changed(
        unreachable(14), constraint=[{"metric": "time", "max": 99}, {"sum": {"x*": 1}, "min": 70, "max": 70}]
    )
    assert "every_design_tried" not in solve(study, method="random", max_simulations=5, **QUIETLY).details
    assert solve(unreachable(1), method="random", max_simulations=9, **QUIETLY).simulations == 9


def test_bottleneck_names_a_key_that_it_cannot_take():
    study = Study(line={"stage": [jamming(None, speed={"min": 1, "max": 2, "step": 1})]})
    with pytest.raises(InputError, match="does not take speed"):
        bottleneck(study, **QUIETLY)


def test_a_design_below_what_is_owned_can_still_be_simulated():
    found = simulate(shop((4, 4)), {"cut.servers": 3}, **QUIETLY)
    assert (found.design, found.cost) == ({"cut.servers": 3, "weld.servers": 4}, 0)
    assert found.metrics == simulate(shop(), servers=[3, 4], **QUIETLY).metrics


@pytest.mark.slow
def test_a_named_design_is_at_what_is_owned_wherever_it_says_nothing():
    designs = [{"name": "today"}, {"name": "more", "values": {"weld.servers": 6}}]
    path = save(shop((3, None), design=designs))
    flags = "--workers", 0, "--no-track", "--json"
    today, more = (deo("simulate", path, "--design", name, *flags).json for name in ("today", "more"))
    assert (today["design"], today["cost"]) == ({"cut.servers": 3, "weld.servers": 1}, 5)
    assert (more["design"], more["cost"]) == ({"cut.servers": 3, "weld.servers": 6}, 30)
    assert "did you mean 'today'" in deo("solve", path, "--start", "todya", code=2).stderr


def rugged(**keys):
    decisions = {f"x{j}": {"max": 40} for j in range(3)}
    return Study(simulator={"function": bumps}, decisions=decisions, objective={"minimize": "loss"}, **keys)


@pytest.mark.parametrize("method", ["deo", "random", "greedy", "aha-ps1", "enumeration"])
def test_no_method_ends_worse_than_its_start(method):
    grid = (
        dict(zip(("x0", "x1", "x2"), x, strict=True)) for x in itertools.product(range(0, 41, 2), repeat=3)
    )
    best = min(grid, key=lambda design: bumps(design, 0)["loss"])
    result = solve(rugged(), start=best, method=method, max_simulations=5, **QUIETLY)
    assert result.value <= bumps(best, 0)["loss"]


def test_a_start_can_be_a_result_or_its_folder_and_is_kept_by_resume():
    first = solve(rugged(), max_simulations=40, **QUIETLY)
    for start in (first, first.run_dir):
        again = solve(rugged(), start=start, max_simulations=1, **QUIETLY)
        assert again.design == first.design
    assert resume(again.run_dir, max_simulations=3, **QUIETLY).value <= first.value


@pytest.mark.slow
def test_a_start_is_tracked_and_leaves_proofs_and_claims_valid():
    start = {"cut.servers": 7, "weld.servers": 6}
    result = solve(shop(), start=start, workers=0)
    assert (result.status, result.cost) == ("optimal", solve(shop(), **QUIETLY).cost)
    assert any("start" in key for key in mlflow_client().get_run(result.mlflow_run_id).data.params)
    confirmed = solve(shop(), start=start, confidence=0.9, **QUIETLY)
    assert confirmed.cost <= 51 and verify(confirmed, workers=0).valid


@pytest.mark.parametrize(
    ("start", "message"), [({"cut.server": 2}, "no decision 'cut.server'"), ({"cut.servers": 8}, "outside")]
)
def test_a_wrong_start_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        solve(shop(), start=start, **QUIETLY)


def jamming(reduce, **stage):
    failure = {"name": "jam", "uptime": exponential(10), "repair": TRIANGLE, "reduce": reduce}
    return {"service": 1, "failure": [failure]} | stage


@pytest.mark.parametrize(
    ("reduce", "x", "repair"),
    [
        ({"max": 0.8}, 0.4, 1 + 3 * 0.6),
        ({"kind": "shift", "max": 1}, 0.5, 3.5),
        ({"kind": "combination", "max": 0.8}, 0.4, 1 + 3 * 0.6 - 0.4),
    ],
)
def test_a_reduction_in_steps_gives_the_availability_of_its_formula(reduce, x, repair):
    study = Study(line={"stage": [jamming(reduce | {"step": 0.1})]}, sample={"jobs": 200_000})
    found = simulate(study, {"s1.jam": x}, **QUIETLY)
    assert found.metrics["throughput"] == pytest.approx(10 / (10 + repair), rel=0.005)


def test_repairs_buffers_and_machines_share_one_budget():
    stages = [
        jamming(
            {"max": 0.8, "unit_cost": 50, "fixed_cost": 5, "step": 0.4}, buffer_after={"max": 3, "cost": 6}
        ),
        {"service": exponential(0.9), "servers": {"min": 1, "max": 2, "cost": 20, "owned": 1}},
    ]
    study = Study(
        line={"stage": stages}, sample={"jobs": 500}, objective={"maximize": "throughput", "budget": 52}
    )
    affordable = [
        {"s1.jam": x, "s1.buffer_after": places, "s2.servers": machines}
        for x, places, machines in itertools.product((0, 0.4, 0.8), range(4), (1, 2))
        if 50 * x + 5 * (x > 0) + 6 * places + 20 * (machines - 1) <= 52
    ]
    result = solve(study, **QUIETLY)
    assert result.value == max(simulate(study, x, **QUIETLY).metrics["throughput"] for x in affordable)
    verdict = verify(result, workers=0)
    assert result.design["s1.jam"] > 0 and verdict.valid and verdict.compared


def unreachable(size):
    return Study(
        simulator={"function": series},
        decisions={f"x{j}": {"min": 1, "max": 9} for j in range(size)},
        constraint=[{"metric": "time", "max": 0.1}],
    )


def test_without_a_feasible_design_the_result_gives_the_closest_miss_and_the_limit():
    result = solve(unreachable(8), max_simulations=40, **QUIETLY)
    assert (result.status, result.design) == ("unknown", None)
    assert result.closest_miss["design"] == {f"x{j}": 9 for j in range(8)}
    assert result.closest_miss["misses"] == {"time": pytest.approx(44 / 9 - 0.1)}
    assert "before the search reached its simulation limit" in str(result)
    assert not any("enumeration" in note for note in result.notes)


def test_a_frontier_has_no_point_that_another_beats():
    study = changed(unreachable(8), constraint=[{"metric": "time", "max": 10}])
    points = frontier(
        study, targets=[9, 9.2, 9.4, 9.6, 12], method="random", max_simulations=6, **QUIETLY
    ).points
    for point, other in itertools.permutations(points, 2):
        if other["design"] and other["reached"] <= point["target"]:
            assert point["cost"] <= other["cost"]
    assert all(series(point["design"], 0)["time"] == point["reached"] for point in points if point["design"])


def test_a_frontier_can_vary_a_constraint_under_a_budget():
    study = shop(objective={"minimize": "mean_wait", "budget": 37})
    found = frontier(study, constraint=1, targets=[1, 50], **QUIETLY)
    assert {point["target"]: point["status"] for point in found.points} == {1: "infeasible", 50: "optimal"}


@pytest.mark.parametrize(
    "decision", [{"min": 0, "max": 1e300, "real": True}, {"max": math.inf, "start": 10**18}]
)
def test_an_absurd_range_is_refused_by_name(decision):
    with pytest.raises(InputError, match=r"width.*largest size allowed"):
        solve({"simulator": {"function": bumps}, "decisions": {"width": decision}}, **QUIETLY)


@pytest.mark.parametrize(
    "decision", [{"min": -1e50, "max": 1e50, "real": True}, {"max": math.inf, "start": 10**15}]
)
def test_the_largest_ranges_allowed_can_be_searched(decision):
    study = changed(rugged(), decisions={"x0": decision, "x1": {"max": 3}})
    assert np.isfinite(solve(study, max_simulations=60, **QUIETLY).value)
