"""Constraints on sums, steps and simulated objectives, against trying every design in the test."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from cases import COSTS, QUIETLY, all_designs, changed, failing_line, random_servers
from landscapes import bumps, rising

from deo_dist import InputError, Study, frontier, simulate, solve, verify
from deo_dist.problem import Problem


def random_sums(rng, names, designs):
    """Return one or two constraints on sums, each satisfied by some design. Some are equalities."""
    sums = []
    for _ in range(rng.integers(1, 3)):
        weights = rng.choice([-1, 1, 1, 2], len(names))
        total = float(weights @ designs[rng.integers(len(designs))])
        sides = [["max"], ["min"], ["min", "max"]][rng.integers(3)]
        sums.append({"sum": dict(zip(names, weights.tolist(), strict=True))} | dict.fromkeys(sides, total))
    return sums


def best_of(table, names, designs, costs, metrics):
    goal, values = table.get("objective", {}), []
    for design, cost, found in zip(designs, costs, metrics, strict=True):
        kept = cost <= goal.get("budget", np.inf) + 1e-9
        for limit in table["constraint"]:
            if "sum" in limit:
                value = sum(limit["sum"][name] * x for name, x in zip(names, design, strict=True))
            else:
                value = found[limit["metric"]]
            kept &= limit.get("min", -np.inf) - 1e-12 <= value <= limit.get("max", np.inf) + 1e-12
        if kept:
            values.append(found[goal["minimize"]] if goal else cost)
    return min(values, default=None)


def check(result, expected):
    assert result.status == ("infeasible" if expected is None else "optimal")
    assert result.value == (None if expected is None else pytest.approx(expected))
    assert verify(result.run_dir, workers=0).valid


@pytest.mark.parametrize("method", ["deo", "enumeration"])
@pytest.mark.parametrize("seed", range(12))
def test_lines(seed, method):
    rng, study = np.random.default_rng(seed), random_servers(seed)
    problem = Problem(study)
    names, tried = [decision.name for decision in problem.decisions], all_designs(problem)
    table = study.table()
    table["constraint"] = [*table["constraint"], *random_sums(rng, names, tried[0])]
    if seed % 3:
        budget = {"budget": float(np.median(tried[1]))} if seed % 3 == 1 else {}
        table["objective"] = {"minimize": "mean_system_time"} | budget
    check(solve(Study(**table), method=method, **QUIETLY), best_of(table, names, *tried))


@pytest.mark.parametrize("function", [bumps, rising])
@pytest.mark.parametrize("seed", range(10))
def test_simulators_with_steps(seed, function):
    rng, names = np.random.default_rng(seed), ["a", "b", "c"]
    grids = [[0.5, 0.75, 1, 1.25, 1.5], [0, 1, 2, 3, 4], [2, 4.5, 7, 9.5]]
    decisions = {
        "a": {"min": 0.5, "max": 1.5, "step": 0.25, "cost": 3},
        "b": {"max": 4, "cost": 0.7},
        "c": {"min": 2, "max": 10, "step": 2.5},
    }
    designs = list(itertools.product(*grids))
    costs = [3 * a + 0.7 * b + c for a, b, c in designs]
    metrics = [function(dict(zip(names, design, strict=True)), 0) for design in designs]
    risk = {"metric": "risk", "max": float(np.quantile([each["risk"] for each in metrics], 0.61))}
    table = {
        "simulator": {"function": function, "monotone": function is rising},
        "decisions": decisions,
        "constraint": [risk, *random_sums(rng, names, designs)],
    } | ({"objective": {"minimize": "loss", "budget": 11}} if seed % 2 else {})
    expected = best_of(table, names, designs, costs, metrics)
    result = solve(Study(**table), **QUIETLY)
    check(result, expected)
    if result.design:
        assert tuple(result.design.values()) in designs
        again = simulate(Study(**table), result.design, **QUIETLY)
        assert (again.cost, again.metrics) == (result.cost, result.metrics)
    for method in ("aha-ps1", "optuna"):
        found = solve(Study(**table), method=method, max_simulations=15, **QUIETLY)
        if found.design:
            at = designs.index(tuple(found.design.values()))
            assert best_of(table, names, [designs[at]], [costs[at]], [metrics[at]]) == pytest.approx(
                found.value
            )


def with_sum(study, **sides):
    rule = {"sum": {"s1.servers": 1, "s2.servers": 1}} | sides
    return changed(study, constraint=[*study.table()["constraint"], rule])


@pytest.mark.parametrize("method", ["deo-paper", "benders-approx"])
def test_a_method_that_cannot_keep_a_sum_says_so(method):
    study = changed(random_servers(1), constraint=[{"metric": "mean_system_time", "max": 50}])
    with pytest.raises(InputError, match="sum"):
        solve(with_sum(study, max=9), method=method, **QUIETLY)


def test_a_certificate_does_not_hold_for_a_design_that_breaks_a_sum():
    study = changed(random_servers(1), constraint=[{"metric": "mean_system_time", "max": 1e6}])
    free, bound = solve(study, **QUIETLY), solve(with_sum(study, min=5), **QUIETLY)
    assert free.cost < bound.cost
    for name in ("certificate.json", "result.json"):
        Path(bound.run_dir, name).write_text(json.dumps(json.loads(Path(free.run_dir, name).read_text())))
    assert not verify(bound.run_dir, workers=0).valid


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"constraint": [{"sum": {"s9.servers": 1}, "max": 3}]}, "s9.servers"),
        ({"constraint": [{"sum": {"s1.servers": 1}, "metric": "throughput", "max": 3}]}, "sum"),
        ({"objective": {"minimize": "mean_wait", "maximize": "throughput"}}, "minimize"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        solve(changed(random_servers(1), **keys), **QUIETLY)


def test_reductions_take_no_sums():
    limits = [{"metric": "throughput_gain", "min": 0.01}, {"sum": {"s1.jam": 1}, "max": 0.5}]
    with pytest.raises(InputError, match="sum"):
        solve(changed(failing_line(COSTS["linear"]), constraint=limits), **QUIETLY)


def test_a_value_between_steps_is_refused():
    study = Study(
        simulator={"function": bumps, "metrics": ["loss"]}, decisions={"a": {"max": 1, "step": 0.25}}
    )
    with pytest.raises(InputError, match="step"):
        simulate(study, {"a": 0.3}, **QUIETLY)


def test_the_frontier_of_a_simulated_objective():
    study = Study(
        simulator={"function": bumps},
        decisions={"a": {"max": 6}, "b": {"max": 6}},
        objective={"minimize": "loss"},
        constraint=[{"metric": "risk", "max": 0}],
    )
    metrics = [bumps({"a": a, "b": b}, 0) for a in range(7) for b in range(7)]
    for point in frontier(study, targets=[-0.9, 0, 0.9], **QUIETLY).points:
        assert point["value"] == min(each["loss"] for each in metrics if each["risk"] <= point["target"])
